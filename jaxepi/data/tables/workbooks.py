"""The rows of each sheet of a workbook."""

import collections
import functools
import io
import itertools
import re
import zipfile

from jaxepi.core.errors import unknown_name
from jaxepi.data.cells.text import as_text
from jaxepi.data.log import Log
from jaxepi.data.names import listed, matches
from jaxepi.data.tables.decoding import check_size
from jaxepi.data.tables.splitting import Row

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _OLD_EXCEL)
MAX_CELLS = 25_000_000

_CELL = re.compile(
    rb"""(?s)<((?:\w+:)?c)\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,7})["'][^>]*(?<!/)>.*?(?:</\1>|\Z)"""
)


def sheet_rows(data: bytes, log: Log, sheet: str | None) -> dict[str, list[Row]]:
    """The rows of every sheet, or of the one named, by its title."""
    import python_calamine

    try:
        data = _trimmed(data, log) if data.startswith(_ZIP) else data
        book = python_calamine.load_workbook(io.BytesIO(data))
        titles, sheets = book.sheet_names, {}
        if sheet is not None and not (titles := [titles[i] for i in matches(sheet, titles)[:1]]):
            raise unknown_name("sheet", sheet, book.sheet_names)
        for title in titles:
            page = book.get_sheet_by_name(title)
            grid = page.to_python(skip_empty_area=False)
            # A region or date merged down several rows belongs to each of them.
            for (top, left), (bottom, _) in page.merged_cell_ranges or ():
                for cells in grid[top + 1 : bottom + 1]:
                    if left < len(cells) and not as_text(grid[top][left]).isdecimal():
                        cells[left] = grid[top][left]
            rows = (Row(line, list(map(as_text, cells))) for line, cells in enumerate(grid, 1))
            sheets[title] = [row for row in rows if any(row.cells)]
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise log.error(
            f"this cannot be opened as a workbook ({error}). Unpack it if it is an archive, "
            "or save it again as xlsx or CSV, without a password."
        ) from None
    return sheets


def _trimmed(data: bytes, log: Log) -> bytes:
    """An xlsx file without the few cells that were typed far from everything else.

    Calamine sets aside memory for the whole rectangle round a sheet's cells, so one letter in the
    last row takes gigabytes, and one in the last corner ends the process.
    """
    archive, trimmed = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    check_size(sum(part.file_size for part in archive.infolist()), log.place)
    with zipfile.ZipFile(trimmed, "w") as copy:
        for name in archive.namelist():
            xml = archive.read(name)
            copy.writestr(name, _without_strays(xml, log) if name.endswith(".xml") else xml)
    return trimmed.getvalue()


def _without_strays(xml: bytes, log: Log) -> bytes:
    rows, columns = collections.Counter([0]), collections.Counter([0])
    for cell in _CELL.finditer(xml):
        rows[int(cell[3])] += 1
        columns[_column(cell[2])] += 1
    if max(rows) * max(columns) < MAX_CELLS / 25:
        return xml
    height, width = _extent(rows, gap=1000), _extent(columns, gap=100)
    if height * width > MAX_CELLS:
        raise log.error(
            f"a sheet spans {height:,} rows and {width:,} columns, and the limit is {MAX_CELLS:,} "
            "cells. Delete whatever lies outside the table, or save it as CSV."
        )
    strays = []

    def kept(cell: re.Match[bytes]) -> bytes:
        if int(cell[3]) <= height and _column(cell[2]) <= width:
            return cell[0]
        strays.append((cell[2] + cell[3]).decode())
        return b""

    xml = _CELL.sub(kept, xml)
    if strays:
        log.note(f"Passed over, as far from the rest: cell {listed(strays)}.", assumed=True)
    return xml


@functools.cache
def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("@"), letters, 0)


def _extent(cells: collections.Counter[int], gap: int) -> int:
    """The last row or column before a wide gap, if no more than a few cells lie beyond it."""
    beyond = cells.total()
    for near, far in itertools.pairwise(sorted(cells)):
        beyond -= cells[near]
        if far - near > gap and beyond <= min(20, cells.total() / 3):
            return near
    return max(cells)
