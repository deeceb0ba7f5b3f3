"""Choosing rows by their labels and by whether they have a time."""

from collections.abc import Iterable

import numpy as np

from jaxepi.data.cells.numbers import is_blank, is_count
from jaxepi.data.log import Log
from jaxepi.data.names import is_total, label_key, listed
from jaxepi.data.tables.table import RawTable
from jaxepi.data.times.timeline import Timeline


def matching(table: RawTable, rows: np.ndarray, column: int, wanted: Iterable[str]) -> np.ndarray:
    """The rows whose cell in `column` is one of the wanted labels."""
    cells, chosen = table.cells[rows, column], set()
    keys = {cell: label_key(cell) for cell in dict.fromkeys(cells)}
    for label in wanted:
        if not (found := [cell for cell, key in keys.items() if key == label_key(label)]):
            kind = table.names[column] + " among the rows chosen:" * (len(rows) < len(table.cells))
            raise table.unknown(kind, label, [cell for cell in keys if cell])
        chosen.update(found)
    kept = rows[[cell in chosen for cell in cells]]
    below = kept[-1] + 1
    if not table.across and len(kept) == len(chosen) and "" in table.cells[below:, column][:1]:
        table.log.warn(
            f"{table.place(below, column)} is blank, so the row was not chosen. If a label "
            "stands for the rows below it too, fill it down."
        )
    return kept


def timed(
    table: RawTable, timeline: Timeline, rows: np.ndarray, count: int | None, log: Log
) -> np.ndarray:
    """The rows that have a time. Others are footnotes and totals, or else mistakes.

    `count` is the column of counts, or None in a line list.
    """
    last = np.flatnonzero(timeline.known).max(initial=-1)
    passed, undated = [], []
    for i in rows[~timeline.known[rows]]:
        cells = table.cells[i]
        written = " ".join(cells[timeline.columns]).strip()
        has_digit = any(map(str.isdecimal, written))
        if count is None:
            is_note = i > last and (sum(map(bool, cells)) < 2 or is_total(cells[0]))
        else:
            is_note = not is_count(cells[count]) or any(map(is_total, cells))
        is_footer = i > last and written[:1].isalpha()
        if is_note or (is_footer and not has_digit and count is not None):
            passed.append(table.lines[i])
        elif has_digit and not is_footer and not is_blank(written):
            raise table.log.error(
                f"{table.place(i, timeline.columns[0])}: {written[:60]!r} is not a time like the "
                f"others ({timeline.kind}). Correct it, or check --time, --date-order and --weeks."
            )
        else:
            undated.append(table.lines[i])
    if passed:
        log.note(f"Passed over as notes or totals: line {listed(passed)}.")
    if undated:
        what = "a case" if count is None else "a count"
        log.warn(f"line {listed(undated)} has {what} but no time, and was left out.")
    return rows[timeline.known[rows]]
