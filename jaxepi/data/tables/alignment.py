"""Rows with more or fewer cells than the header, whose values may be in the wrong columns."""

import itertools
from collections.abc import Sequence

from jaxepi.data.cells.dates import CLOCK, written_date
from jaxepi.data.cells.headings import TIME_ROLES, time_role
from jaxepi.data.cells.numbers import is_blank
from jaxepi.data.cells.text import is_value, is_word
from jaxepi.data.log import Log
from jaxepi.data.names import is_total
from jaxepi.data.tables.header import counted_cells
from jaxepi.data.tables.splitting import Row


def has_row_names(body: Sequence[Row], names: Sequence[str], separator: str | None) -> bool:
    """Whether each row starts with a name that has no heading, as R writes tables."""
    rows = [row.cells for row in body[:50]]
    if any(len(cells) != len(names) + 1 for cells in rows):
        return False
    (first, *columns), top = zip(*rows, strict=True), rows[0]
    if len(set(first)) < len(first) or all(map(is_blank, columns[-1])):
        return False  # rather, each line ends in a separator
    if all(map(written_date, first)):
        is_split = separator == " " and CLOCK.match(top[1])  # a date and its hour
        is_headed = time_role(names[0]) in (("date",) if separator != "," else TIME_ROLES)
        return is_value(top[-1]) and not is_headed and not is_split
    has_phrase = separator == " " and any(map(all, itertools.pairwise(map(is_word, top))))
    if has_phrase and not top[0].isdecimal():
        return False  # more likely "New York"
    for name, cell, moved in zip(names, top, top[1:], strict=False):
        gains_a_date = written_date(moved) and not written_date(cell)
        if time_role(name) and (gains_a_date or (is_word(cell) and is_value(moved))):
            return True
    if written_date(names[-1]) and counted_cells(first):
        return True
    if has_phrase or separator not in (" ", "\t") or not all(map(str.isdecimal, first)):
        return False
    return any(all(map(written_date, cells)) or counted_cells(cells[:4]) for cells in columns[:2])


def aligned(body: Sequence[Row], width: int, log: Log, separator: str | None) -> list[Row]:
    """The rows of the table without its footnotes. One that may have slipped is refused."""
    if separator == " ":
        body = _rejoined(body, width)
    whole = [row for row in body if len(row.cells) == width]
    usual = whole[0].cells if whole else None
    kept, short = [], []
    for row in body:
        cells = row.cells
        is_long = len(cells) > width and not all(map(is_blank, cells[width:]))
        if not is_long and (len(cells) >= width or len(cells) == 1):
            kept.append(row)
            continue
        values = sum(map(is_value, cells))
        is_prose = separator == " " and values < len(cells) / 2 and not written_date(cells[0])
        is_remark = separator != " " and not any(map(is_value, cells[width:]))
        is_amid = separator == " " and is_value(cells[0]) and whole and row.line < whole[-1].line
        if (values < 2 or is_prose or is_total(cells[0])) and not is_amid:
            has_time = is_value(cells[0]) or any(map(written_date, cells))
            if written_date(cells[0]) or (separator != " " and has_time):
                kept.append(row)  # a time whose count is blank or at fault
        elif is_remark and not is_long:
            kept.append(row)
            short.append(row.line)
        elif is_remark and usual and is_value(cells[width - 1]) == is_value(usual[-1]):
            kept.append(row)
        else:
            raise log.error(
                f"line {row.line} has {len(cells)} cells where the header has {width}. "
                "Put quotes round any cell that holds the separator, and write NA for a blank."
            )
    # Some programs leave off every blank at the end of a row. A single short row is a fault.
    if len(short) == 1:
        log.warn(f"line {short[0]} has fewer cells than the others. Check that it is whole.")
    return kept


def _rejoined(body: Sequence[Row], width: int) -> list[Row]:
    """Put together what spaces took apart: "1 Mar 2020", "2020-03-01 18:00" and "New York"."""
    whole = [row.cells for row in body if len(row.cells) == width and is_value(row.cells[-1])]
    has_labels = not whole or any(map(is_word, whole[0]))
    rows = []
    for line, cells in body:
        joined, i = list(cells), 0
        while i < len(joined) and len(joined) > width:
            if not written_date(joined[i]) and len(three := joined[i : i + 3]) == 3:
                date = written_date(" ".join(three))
                if date and date.form == "ymd" and any(map(is_word, three)):
                    joined[i : i + 3] = [" ".join(three)]
            if written_date(joined[i]) and CLOCK.match("".join(joined[i + 1 : i + 2])):
                del joined[i + 1]
            i += 1
        if len(joined) > width and has_labels and sum(map(is_value, joined)) > 1:
            runs = ((is_text, list(run)) for is_text, run in itertools.groupby(joined, is_word))
            joined = [c for is_text, run in runs for c in ([" ".join(run)] if is_text else run)]
        rows.append(Row(line, joined if len(joined) == width else cells))
    return rows
