"""Finding the header among titles, comments and export details."""

import itertools
from collections.abc import Sequence

from jaxepi.data.cells.dates import written_date
from jaxepi.data.cells.numbers import is_blank, whole_number
from jaxepi.data.names import matches
from jaxepi.data.tables.splitting import Row, is_comment, is_value
from jaxepi.data.times.parsing import counted_time, time_role

_SEARCHED_ROWS = 300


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


def wide_header(rows: Sequence[Row]) -> tuple[int, list[int]] | None:
    """The row with dates across it, and which of its cells they are."""
    rows = rows[:_SEARCHED_ROWS]
    for index, row in enumerate(rows[:-1]):
        dated = dated_cells(row.cells)
        if len(dated) < 2 or any(map(str.isdecimal, row.cells)):
            continue
        below = [r.cells[i] for r in rows[index + 1 :][:20] for i in dated[:9] if i < len(r.cells)]
        below = [cell for cell in below if not is_blank(cell)]
        is_widest = all(len(r.cells) <= 2 * len(row.cells) for r in rows[index + 1 :][:20])
        if any(map(written_date, below)):
            continue
        if is_widest and sum(map(is_value, below)) > len(below) / 2:
            # Under export details such as "Period, 2020-01-01, 2020-03-01" lies another header.
            if not all(map(is_value, filter(None, rows[index + 1].cells[dated[0] :][:2]))):
                after = [c for c in rows[index + 1].cells if not is_blank(c)]
                if any(map(time_role, after)):
                    continue
            return index, dated
    return None


def long_header(rows: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """The row that names the columns, or None if the table starts without one."""
    rows = rows[:_SEARCHED_ROWS]
    numeric = _value_columns(rows)
    is_lone = all(len(row.cells) == 1 for row in rows)

    def has_text(cells: list[str]) -> bool:
        held = (cells[i] for i in numeric if i < len(cells))
        return any(not is_value(cell) and not is_blank(cell) for cell in held)

    def is_data(cells: list[str]) -> bool:
        return not has_text(cells) and sum(map(is_value, cells)) >= 2

    data = [is_data(row.cells) for row in rows]
    run = next((i for i in range(len(rows)) if all(data[i : i + 3])), None)
    end = run if run is not None else data.index(True) if any(data) else len(rows)

    def merit(index: int) -> tuple[float, ...]:
        cells = [cell for cell in rows[index].cells if cell]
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
        return (
            named and not dated_cells(cells) and (has_text(cells) or not any(map(is_value, cells)))
        )

    best = max((i for i in range(end) if is_candidate(rows[i].cells)), key=merit, default=None)
    # A header that repeats, as after joining files, starts at its first appearance.
    return None if best is None else [row.cells for row in rows].index(rows[best].cells)


def _value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that hold mostly numbers or dates."""
    body = [row.cells for row in rows if any(map(is_value, row.cells))][-60:]
    columns = itertools.zip_longest(*body, fillvalue="")
    filled = ([cell for cell in column if not is_blank(cell)] for column in columns)
    return [i for i, cells in enumerate(filled) if sum(map(is_value, cells)) > len(cells) / 2]


def counted_header(rows: Sequence[Row], named: int | None) -> tuple[int, list[int]] | None:
    """The header of a table with day numbers, week numbers or serial dates across it."""
    first = next((i for i, row in enumerate(rows) if sum(map(is_value, row.cells)) > 2), None)
    if first is None:
        return None
    if named is not None and sum(map(bool, rows[named].cells)) > len(rows[first].cells) / 2:
        first = named
    cells, below = rows[first].cells, rows[first + 1 :]
    counted = counted_cells(cells)
    labels = [i for i, cell in enumerate(cells) if cell and i not in counted]
    if not below or not counted or (first != named and not labels):
        return None
    # In "week, 2018, 2019, 2020" time still runs down the first column.
    down = [row.cells[i] for row in below[:5] for i in labels if i < len(row.cells)]
    has_text = any(cell and not is_value(cell) for cell in down)
    runs_down = any(map(written_date, down)) or any(
        time_role(cells[i]) and i < len(below[0].cells) and is_value(below[0].cells[i])
        for i in labels
    )
    is_wide = has_text and not runs_down and all(not is_value(cells[i]) for i in labels)
    return (first, counted) if is_wide else None
