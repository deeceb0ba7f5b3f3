"""Opening text files, workbooks and DataFrames as tables."""

import functools
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.core.errors import InputError
from jaxepi.data.cells.dates import written_date
from jaxepi.data.cells.headings import time_role
from jaxepi.data.cells.text import as_text, is_comment, is_value, mostly
from jaxepi.data.log import Log, option
from jaxepi.data.names import label_key, listed, matches
from jaxepi.data.tables import decoding, header, workbooks
from jaxepi.data.tables.alignment import aligned, has_row_names
from jaxepi.data.tables.splitting import SEPARATORS, Row, split_rows
from jaxepi.data.tables.table import RawTable

if TYPE_CHECKING:
    import pandas as pd

Where = Mapping[str, Sequence[str]]
HEAD_ROWS = 20_000


def open_file(
    path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None, where: Where
) -> RawTable:
    """Read a file by what it holds, whatever its ending. `wanted` names help find the header.

    Of a long text file, most rows that `where` would not choose are never stored.
    """
    data, log = decoding.file_bytes(path), Log(path.name)
    if data.startswith(workbooks.SIGNATURES):
        return _best_sheet(workbooks.sheet_rows(data, log, sheet), log, wanted)
    rows, separator = split_rows(decoding.decode(data, log, encoding, wanted), log)
    log.note(f"Separator: {SEPARATORS.get(separator, separator)}.")
    if len(head := list(itertools.islice(rows, HEAD_ROWS))) == HEAD_ROWS and where:
        rows = _thinned(rows, _under_header(head, Log(log.place), wanted, separator), where)
    return _under_header([*head, *rows], log, wanted, separator)


def _thinned(rows: Iterator[Row], head: RawTable, where: Where) -> Iterator[Row]:
    """The rows that may be chosen, and those that bear on how they are read.

    That is the first row with each label or date, since the order of day and month comes from
    the whole file; the row below a chosen one; and every row that does not fit the header.
    """
    found = {head.find(name): set(map(label_key, labels)) for name, labels in where.items()}
    wanted = {column: keys for column, keys in found.items() if column is not None}
    if not wanted:
        yield from rows
        return
    width, seen, was_chosen = len(head.names), set(), True
    labels_of = operator.itemgetter(*wanted, *wanted)  # twice, to get a tuple from one column
    times_of = operator.itemgetter(*(_time_like(head) or wanted))

    @functools.lru_cache(maxsize=65536)
    def is_chosen(labels: tuple[str, ...]) -> bool:
        return all(map(operator.contains, wanted.values(), map(label_key, labels)))

    for row in rows:
        if len(cells := row.cells) < width or any(cells[width:]):
            yield row
            continue
        labels, times = labels_of(cells), times_of(cells)
        if is_new := (labels not in seen or times not in seen) and len(seen) < 100_000:
            seen.update((labels, times))
        if (chosen := is_chosen(labels)) or was_chosen or is_new:
            yield row
        was_chosen = chosen


def _time_like(table: RawTable) -> list[int]:
    return [
        i
        for i in table.others
        if time_role(table.names[i]) or mostly(written_date, table.sample(i))
    ]


def open_frame(frame: "pd.DataFrame | pd.Series", label: str) -> RawTable:
    """A DataFrame or Series. Its index is a column like any other."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    names = [" ".join(map(as_text, n if isinstance(n, tuple) else [n])) for n in frame.columns]
    columns = [column.tolist() for _, column in frame.items()]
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
    return RawTable(Log(label), names, rows, across if len(across) > 1 else [])


def _best_sheet(sheets: Mapping[str, list[Row]], log: Log, wanted: Sequence[str]) -> RawTable:
    """The sheet with most of the names wanted, and then one with times."""
    tables, errors = {}, []
    for title, rows in sheets.items():
        try:
            own = Log(log.place, {f"Sheet: {title}.": len(sheets) > 1} | log.notes)
            tables[title] = _under_header(rows, own, wanted, None)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]

    def merit(table: RawTable) -> tuple[int, bool]:
        # By length, so that a whole name outweighs the pieces that it would have as a formula.
        named = sum(len(name) for name in set(wanted) if matches(name, table.names))
        return named, bool(table.across or _time_like(table))

    best = max(map(merit, tables.values()))
    first, *rivals = (title for title, table in tables.items() if merit(table) == best)
    if rivals:
        tables[first].log.warn(
            f"sheet {first!r} was read, but {listed(map(repr, rivals))} would also do. "
            f"Choose with {option('sheet')}."
        )
    return tables[first]


def _under_header(
    rows: list[Row], log: Log, wanted: Sequence[str], separator: str | None
) -> RawTable:
    if rows and all(len(row.cells) == 1 for row in rows) and not is_value(rows[-1].cells[0]):
        # A spreadsheet that opened a CSV file with the wrong separator has each line in one cell.
        cells = {row.line: row.cells[0].replace("\n", " ") for row in rows}
        split, separator = split_rows((cells.get(i + 1, "") for i in range(rows[-1].line)), log)
        rows = list(split)
    if len(rows) < 2 or not any(is_value(cell) for row in rows[:1000] for cell in row.cells):
        problem = "has no rows of numbers" if rows else "is empty"
        raise InputError(f"{log.place} {problem}. Check that it was saved or downloaded in full.")
    index, across = header.find_header(rows, wanted)
    if index is None:
        body = [row for row in rows if any(map(is_value, row.cells))]
        body = [row for row in body if not is_comment(row.cells[0])] or body
        names = [""] * sorted(len(row.cells) for row in body)[len(body) // 2]
        log.note("Header: none, so the columns are named column1, column2 and so on.", assumed=True)
    else:
        names = list(rows[index].cells)
        body = [r for r in rows[index + 1 :] if r.cells != names and not is_comment(r.cells[0])]
        if is_comment(names[0]) and not matches(names[0], [n for n in wanted if "#" in n]):
            names[0] = names[0].lstrip("#/ ")
        if index and not across and rows[index - 1].line == rows[index].line - 1:
            # In a header of two rows, a name may stand in the upper one alone.
            for i, upper in enumerate(rows[index - 1].cells[: len(names)]):
                names[i] = names[i] or (upper if time_role(upper) else "")
        log.note(f"Header: line {rows[index].line}.")
    if body and has_row_names(body, names, separator):
        names.insert(0, "")
        across = [i + 1 for i in across]
        log.note("The first cell of each row has no heading, and is column1.", assumed=True)
        if separator == "," and written_date(body[0].cells[0]):
            log.warn(
                "each row has a cell more than the header, so its date was taken for a row name. "
                "If a number holds a comma instead, put quotes round it."
            )
    if not (body := aligned(body, len(names), log, separator)):
        raise InputError(f"{log.place} has a header and no rows. Check that it was saved in full.")
    return RawTable(log, names, body, across, separator)
