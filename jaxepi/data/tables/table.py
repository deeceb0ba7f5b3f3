"""A file or DataFrame as named columns of text."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.data.cells import numbers
from jaxepi.data.names import listed, matches
from jaxepi.data.tables.splitting import Row, is_value


@dataclasses.dataclass
class Table:
    """Rows under a header. `across` lists the columns whose names are times, if there are any."""

    label: str
    names: list[str]
    rows: list[Row]
    across: list[int]
    notes: list[str]
    separator: str | None = None
    decimal: str | None = None
    _samples: dict[int, list[str]] = dataclasses.field(default_factory=dict)
    _marks: dict[int, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.names = [" ".join(name.split()) for name in self.names]
        across, counts = set(self.across), collections.Counter(self.names)
        self.others = [i for i in range(len(self.names)) if i not in across]
        for i in self.others:
            if not self.names[i]:
                self.names[i] = f"column{i + 1}"
            elif counts[self.names[i]] > 1:
                self.names[i] += f" (column {i + 1})"
        for row in self.rows:
            row.cells.extend([""] * (len(self.names) - len(row.cells)))

    @functools.cached_property
    def _last_full_row(self) -> int:
        """Where the footnotes start, which in a short table could outnumber the data."""
        counts = [sum(map(is_value, row.cells[:40])) for row in self.rows[-30:]]
        enough = min(2, max(counts, default=0))
        return len(self.rows) - next((i for i, n in enumerate(counts[::-1]) if n >= enough), 0)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, row: Row, column: int) -> str:
        return f"{self.label}, line {row.line}, column {self.names[column]!r}"

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def sample(self, index: int) -> list[str]:
        """Filled cells from the whole length of a column, enough to tell what it holds."""
        if index not in self._samples:
            self._samples[index] = self._sample(index)
        return self._samples[index]

    def _sample(self, index: int) -> list[str]:
        cells = self.column(index)[: self._last_full_row]
        spread = cells[:: 1 + len(cells) // 200]
        filled = [cell for cell in spread if not numbers.is_blank(cell)]
        if len(spread) < len(cells) and len(set(filled)) < 2:  # sparse, or the stride met a cycle
            filled += [cell for cell in dict.fromkeys(cells) if not numbers.is_blank(cell)][:20]
        return filled

    def is_numeric(self, index: int) -> bool:
        cells = self.sample(index)
        return sum(map(numbers.is_number, cells)) > len(cells) / 2

    def find(self, name: str) -> int | None:
        """The column of this name, allowing for case, accents and spacing."""
        found = [self.others[i] for i in matches(name, [self.names[i] for i in self.others])]
        if len(found) > 1:
            choices = listed(repr(self.names[i]) for i in found)
            raise InputError(f"{self.label} has several columns like {name!r}. Choose: {choices}.")
        return found[0] if found else None

    def require(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise self.unknown("column", name, [self.names[i] for i in self.others])
        return index

    def unknown(self, kind: str, name: str, known: Sequence[str]) -> InputError:
        guessed = [note for note in self.notes if note.startswith("Encoding") and "guess" in note]
        return InputError(" ".join([f"{self.label}: {unknown_name(kind, name, known)}", *guessed]))

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        """These cells as floats, of shape (row, column), with NaN for blanks."""
        cells = [row.cells[column] for row in rows for column in columns]
        distinct = list(dict.fromkeys(cells))
        odd = [cell for cell in distinct if not (cell.isdecimal() and len(cell) < 300)]
        value = {cell: math.nan for cell in odd if numbers.is_blank(cell)}
        odd = [cell for cell in odd if cell not in value]
        filled = [cell for cell in distinct if cell not in value] if odd else []
        for cell, bare in zip(filled, numbers.without_unit(filled), strict=True):
            options = numbers.readings(bare)
            if len(set(options.values())) > 1:
                options = {"": options[self._decimal_mark(columns, bare)]}
            elif list(options) == [","]:
                self.note("Decimal mark: comma.")
            if not options or (self.decimal == "." and list(options) == [","]):
                row, column = divmod(cells.index(cell), len(columns))
                raise InputError(
                    f"{self.place(rows[row], columns[column])}: {cell[:60]!r} is not a number"
                    f"{' with a decimal point' if options else ''}. "
                    "Correct it, or leave the cell blank."
                )
            value[cell] = next(iter(options.values()))
        flat = [value[cell] if cell in value else float(cell) for cell in cells]
        return np.array(flat, dtype=float).reshape(len(rows), len(columns))

    def _decimal_mark(self, columns: Sequence[int], example: str) -> str:
        """Whether 1.234 is about one or about a thousand, from the column and then the file."""
        if self.decimal:
            return self.decimal
        if columns[0] in self._marks:
            return self._marks[columns[0]]
        own = {row.cells[i] for row in self.rows for i in self.across or columns}
        own = set(numbers.without_unit(list(own)))
        proved = numbers.marks_shown(own)
        implied = None if proved else numbers.mark_implied(own, self.separator)
        is_thousands = implied is not None and implied not in example
        if not proved and not is_thousands:
            proved = numbers.marks_shown(cell for row in self.rows[:2000] for cell in row.cells)
        mark = proved.pop() if len(proved) == 1 else None
        place = self.label if self.across else f"{self.label}, column {self.names[columns[0]]!r}"
        remedy = "with --decimal . or --decimal , (decimal= in Python)"
        if mark is None and implied is None:
            low, high = sorted(numbers.readings(example).values(), key=abs)
            raise InputError(
                f"{place}: {example!r} may be {low:g} or {high:g}. Name the decimal mark {remedy}."
            )
        if mark is None and not is_thousands:
            warn(f"{place}: {example!r} was read as a decimal, not thousands. Settle it {remedy}.")
        mark = self._marks[columns[0]] = mark or implied or "."
        thousands = "" if mark in example else f", so {example} is {re.sub('[.,]', '', example)}"
        self.note(f"Decimal mark: {'point' if mark == '.' else 'comma'}{thousands}.")
        return mark
