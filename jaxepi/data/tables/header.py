"""Finding the header among titles, comments and export details."""

import itertools
from collections.abc import Sequence

from jaxepi.data.cells.dates import counted_time, written_date
from jaxepi.data.cells.headings import time_role
from jaxepi.data.cells.numbers import is_blank, is_number, is_suppressed, whole_number
from jaxepi.data.cells.text import is_comment, is_value, is_word, mostly
from jaxepi.data.names import matches
from jaxepi.data.tables.splitting import Row

_SEARCHED_ROWS = 300


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int | None, list[int]]:
    """The row that names the columns, if one does, and which of its cells are times."""
    grid = [row.cells for row in rows[:_SEARCHED_ROWS]]
    if wide := _wide_header(grid):
        return wide
    named = _long_header(grid, wanted)
    return _counted_header(grid, named) or (named, [])


def dated_cells(cells: Sequence[str]) -> list[int]:
    return [index for index, cell in enumerate(cells) if written_date(cell)]


def counted_cells(cells: Sequence[str]) -> list[int]:
    """Cells that count off time in even steps, as 1, 2, 3 or "week 1", "week 2", "week 3" do."""
    numbers = {i: counted_time(cell) for i, cell in enumerate(cells)}
    numbers = {i: number for i, number in numbers.items() if number is not None}
    steps = [b - a for a, b in itertools.pairwise(numbers.values())]
    is_even = len(steps) > 1 and len(set(steps)) == 1 and steps[0] != 0
    is_serial = len(steps) > 1 and all(0 < abs(step) <= 31 for step in steps)
    is_serial = is_serial and all((whole_number(cells[i]) or 0) > 30_000 for i in numbers)
    return list(numbers) if is_even or is_serial else []


def _wide_header(rows: list[list[str]]) -> tuple[int, list[int]] | None:
    """The row with dates across it, and which of its cells they are."""
    for index, cells in enumerate(rows[:-1]):
        dated, under = dated_cells(cells), rows[index + 1 :][:20]
        if len(dated) < 2 or any(map(str.isdecimal, cells)):
            continue
        below = [r[i] for r in under for i in dated[:9] if i < len(r) and not is_blank(r[i])]
        is_widest = max(map(len, under)) <= 2 * len(cells)
        # Under export details such as "Period, 2020-01-01, 2020-03-01" lies another header.
        has_words = not all(map(is_value, filter(None, under[0][dated[0] :][:2])))
        is_detail = has_words and any(map(time_role, under[0]))
        if is_widest and mostly(is_value, below) and not dated_cells(below) and not is_detail:
            return index, dated
    return None


def _long_header(rows: list[list[str]], wanted: Sequence[str]) -> int | None:
    """The row that names the columns, or None if the table starts without one."""
    numeric = _value_columns(rows)
    is_lone = all(len(cells) == 1 for cells in rows)

    def has_text(cells: list[str]) -> bool:
        return any(is_word(cells[i]) for i in numeric if i < len(cells))

    def is_data(cells: list[str]) -> bool:
        return not has_text(cells) and sum(map(is_value, cells)) >= 2

    data = list(map(is_data, rows))
    run = next((i for i in range(len(rows)) if all(data[i : i + 3])), None)
    end = run if run is not None else data.index(True) if any(data) else len(rows)

    def merit(index: int) -> tuple[float, ...]:
        cells = [cell for cell in rows[index] if cell]
        names = [cell for cell in cells if not cell.startswith(("(", "["))]  # not units
        return (
            len(set(names)) - 0.6 * sum(map(is_value, names)) >= len(numeric) / 2,
            sum(bool(matches(name, names)) for name in wanted),
            any(map(time_role, names)) and not dated_cells(cells),
            not is_comment(cells[0]),
            len(set(names)) - 0.6 * sum(map(is_value, names)),
            index,
        )

    def is_candidate(cells: list[str]) -> bool:
        named = sum(map(bool, cells)) >= 2 or (len(cells) == 2 and not cells[0]) or is_lone
        named = named or (
            len(cells) == 1 and len(rows[-1]) == 2 and bool(matches(cells[0], wanted))
        )
        is_text = has_text(cells) or not any(map(is_value, cells))
        return named and is_text and not dated_cells(cells)

    best = max((i for i in range(end) if is_candidate(rows[i])), key=merit, default=None)
    # A header that repeats, as after joining files, starts at its first appearance.
    return None if best is None else rows.index(rows[best])


def _value_columns(rows: list[list[str]]) -> list[int]:
    """The columns that hold mostly numbers or dates."""
    body = [row for row in rows if any(is_value(c) and not is_suppressed(c) for c in row)][-60:]
    columns = itertools.zip_longest(*body, fillvalue="")
    filled = ([cell for cell in column if not is_blank(cell)] for column in columns)
    return [i for i, cells in enumerate(filled) if mostly(is_value, cells)]


def _counted_header(rows: list[list[str]], named: int | None) -> tuple[int, list[int]] | None:
    """The header of a table with day numbers, week numbers or serial dates across it."""
    first = next((i for i, row in enumerate(rows) if sum(map(is_value, row)) > 2), None)
    if first is None:
        return None
    if named is not None and sum(map(bool, rows[named])) > len(rows[first]) / 2:
        first = named
    cells, below = rows[first], rows[first + 1 :]
    counted = counted_cells(cells)
    labels = [i for i, cell in enumerate(cells) if cell and i not in counted]
    if not below or not counted or (first != named and not labels):
        return None
    # In "week, 2018, 2019, 2020" time still runs down the first column.
    down = [row[i] for row in below[:5] for i in labels if i < len(row)]
    has_text = any(cell and not is_number(cell) for cell in down)
    runs_down = any(map(written_date, down)) or any(
        time_role(cells[i]) and i < len(below[0]) and is_value(below[0][i]) for i in labels
    )
    is_wide = has_text and not runs_down and all(not is_value(cells[i]) for i in labels)
    return (first, counted) if is_wide else None
