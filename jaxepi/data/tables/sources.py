"""Opening text files, workbooks and DataFrames as tables."""

import datetime
import io
import numbers
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.data.cells.numbers import is_ambiguous
from jaxepi.data.names import listed, matches
from jaxepi.data.tables import decoding, header
from jaxepi.data.tables.alignment import aligned, has_row_names
from jaxepi.data.tables.splitting import SEPARATORS, Row, is_comment, is_value, split_rows
from jaxepi.data.tables.table import Table
from jaxepi.data.times.parsing import time_role

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def as_text(value: Any) -> str:
    """A typed value as text that reads back one way only."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        text = repr(float(value)).removesuffix(".0")
        return "" if text == "nan" else text + "0" if is_ambiguous(text) else text
    if hasattr(value, "end_time"):  # a pandas Period
        value = value.end_time
    text = "" if value is None else str(value)
    if isinstance(value, datetime.date) or type(value).__name__ == "datetime64":
        text = text[:10]
    return "" if text in ("NaT", "<NA>") else text


def open_file(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Table:
    """Read a file by what it holds, whatever its ending. `wanted` names help find the header."""
    data = decoding.file_bytes(path)
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return _open_workbook(data, path.name, wanted, sheet)
    text, encoding = decoding.decode(data, path.name, encoding, wanted)
    if re.match(r'\s*(<[!?a-zA-Z]|\{\s*"|\[\s*[{\[])', text):
        raise InputError(
            f"{path.name} holds a web page, XML or JSON, not a table. Download or save it as CSV."
        )
    rows, separator = split_rows(text, path.name)
    notes = [f"Encoding: {encoding}.", f"Separator: {SEPARATORS.get(separator, separator)}."]
    return _under_header(rows, path.name, wanted, notes, separator)


def open_frame(frame: Any, label: str) -> Table:
    """A DataFrame or Series. Its index is a column like any other."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    names = [
        " ".join(map(as_text, name)) if isinstance(name, tuple) else as_text(name)
        for name in frame.columns
    ]
    columns = [frame.iloc[:, i].tolist() for i in range(len(names))]
    across = header.dated_cells(names)
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        # Unnamed row numbers are the time only of a lone series.
        is_numbering = name is None and index.dtype.kind in "iu" and len(frame.columns) > 1
        if not is_numbering and as_text(name) not in set(names) - {""}:
            names.append("index" if name is None else as_text(name))
            columns.append(index.tolist())
    rows = [Row(i, list(map(as_text, row))) for i, row in enumerate(zip(*columns, strict=True), 1)]
    if not rows:
        raise InputError(f"{label} has no rows. Check how it was made.")
    return Table(label, names, rows, across if len(across) > 1 else [], [])


def _open_workbook(data: bytes, label: str, wanted: Sequence[str], sheet: str | None) -> Table:
    import python_calamine

    try:
        if data.startswith(_ZIP):
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            if sum(part.file_size for part in parts) > decoding.MAX_BYTES:
                raise decoding.too_large(label)
        book = python_calamine.load_workbook(io.BytesIO(data))
        titles = book.sheet_names
        if sheet is not None:
            if not (found := matches(sheet, titles)):
                raise unknown_name("sheet", sheet, titles)
            titles = [titles[found[0]]]
        sheets = {title: _sheet_rows(book.get_sheet_by_name(title)) for title in titles}
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{label} cannot be opened as a workbook ({error}). Unpack it if it is an archive, "
            "or save it again as xlsx or CSV, without a password."
        ) from None
    tables, errors = {}, []
    for title, rows in sheets.items():
        try:
            tables[title] = _under_header(rows, label, wanted, [f"Sheet: {title}."], None)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]

    def merit(table: Table) -> tuple[int, bool]:
        named = sum(bool(matches(name, table.names)) for name in wanted)
        return named, bool(table.across) or any(map(time_role, table.names))

    best = max(map(merit, tables.values()))
    first, *rivals = (title for title, table in tables.items() if merit(table) == best)
    if rivals:
        warn(
            f"{label}: sheet {first!r} was read, but {listed(map(repr, rivals))} would also do. "
            "Choose with --sheet (sheet= in Python)."
        )
    return tables[first]


def _sheet_rows(sheet: Any) -> list[Row]:
    grid = [list(map(as_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    # A region or date merged down several rows belongs to each of them.
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        for cells in grid[top + 1 : bottom + 1]:
            if left < len(cells) and not grid[top][left].isdecimal():
                cells[left] = grid[top][left]
    return [Row(line, cells) for line, cells in enumerate(grid, 1) if any(cells)]


def _under_header(
    rows: list[Row], label: str, wanted: Sequence[str], notes: list[str], separator: str | None
) -> Table:
    if rows and all(len(row.cells) == 1 for row in rows) and not is_value(rows[-1].cells[0]):
        # A spreadsheet that opened a CSV file with the wrong separator has each line in one cell.
        cells = {row.line: row.cells[0].replace("\n", " ") for row in rows}
        lines = (cells.get(line, "") for line in range(1, rows[-1].line + 1))
        rows, separator = split_rows("\n".join(lines), label)
    if len(rows) < 2 or not any(is_value(cell) for row in rows[:1000] for cell in row.cells):
        problem = "has no rows of numbers" if rows else "is empty"
        raise InputError(f"{label} {problem}. Check that it was saved or downloaded in full.")
    index, across = header.wide_header(rows) or (header.long_header(rows, wanted), [])
    if not across:
        index, across = header.counted_header(rows, index) or (index, [])
    if index is None:
        body = [row for row in rows if any(map(is_value, row.cells))]
        body = [row for row in body if not is_comment(row.cells[0])] or body
        widths = sorted(len(row.cells) for row in body)
        names = [""] * widths[len(widths) // 2]
        notes.append("Header: none, so the columns are named column1, column2 and so on.")
    else:
        names = list(rows[index].cells)
        body = [r for r in rows[index + 1 :] if r.cells != names and not is_comment(r.cells[0])]
        if is_comment(names[0]) and not matches(names[0], [n for n in wanted if "#" in n]):
            names[0] = names[0].lstrip("#/ ")
        if index and not across and rows[index - 1].line == rows[index].line - 1:
            # In a header of two rows, a name may stand in the upper one alone.
            for i, upper in enumerate(rows[index - 1].cells[: len(names)]):
                names[i] = names[i] or (upper if time_role(upper) else "")
        notes.append(f"Header: line {rows[index].line}.")
    if body and separator in (" ", "\t") and has_row_names(body, names):
        names.insert(0, "")
        across = [i + 1 for i in across]
    if not (body := aligned(body, len(names), label, separator)):
        raise InputError(f"{label} has a header and no rows. Check that it was saved in full.")
    return Table(label, names, body, across, notes, separator)
