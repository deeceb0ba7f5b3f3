"""A file or DataFrame as named columns of text."""

import collections
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.cells import numbers
from jaxepi.data.cells.text import is_value, mostly
from jaxepi.data.log import Log
from jaxepi.data.names import listed, matches
from jaxepi.data.tables.splitting import Row


class RawTable:
    """Cells of text under a header.

    Attributes:
        cells: the text, of shape (row, column). `lines` has each row's line in the file.
        across: the columns whose names are times, if any are. `others` are the rest.
        decimal: the decimal mark, if the user gave it.
    """

    def __init__(
        self,
        log: Log,
        names: Sequence[str],
        rows: Sequence[Row],
        across: list[int],
        separator: str | None = None,
    ) -> None:
        self.log, self.across, self.separator = log, across, separator
        self.decimal: str | None = None
        self.names = [" ".join(name.split()) for name in names]
        self.others = sorted(set(range(len(names))) - set(across))
        counts = collections.Counter(self.names)
        for i in self.others:
            if not self.names[i]:
                self.names[i] = f"column{i + 1}"
            elif counts[self.names[i]] > 1:
                self.names[i] += f" (column {i + 1})"
        self.lines = np.array([row.line for row in rows])
        self.cells = np.full((len(rows), len(names)), "", dtype=object)
        for cells, row in zip(self.cells, rows, strict=True):
            cells[: len(row.cells)] = row.cells[: len(names)]
        # Footnotes are no sample of a column, and in a short table they outnumber the data.
        values = [sum(map(is_value, cells)) for cells in self.cells[::-1][:30, :40]]
        self._end = len(rows) - next(i for i, n in enumerate(values) if n >= min(2, max(values)))
        self._samples: dict[int, list[str]] = {}
        self._marks: dict[int, str] = {}

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.names[column]!r}"

    def column(self, index: int) -> list[str]:
        return self.cells[:, index].tolist()

    def sample(self, index: int) -> list[str]:
        """Filled cells from the whole length of a column, enough to tell what it holds."""
        if index not in self._samples:
            cells = self.cells[: self._end, index]
            filled = [c for c in cells[:: 1 + len(cells) // 200] if not numbers.is_blank(c)]
            if len(cells) >= 200 and len(set(filled)) < 2:  # sparse, or the stride met a cycle
                filled += [cell for cell in dict.fromkeys(cells) if not numbers.is_blank(cell)][:20]
            self._samples[index] = filled
        return self._samples[index]

    def is_numeric(self, index: int) -> bool:
        shown = [cell for cell in self.sample(index) if not numbers.is_suppressed(cell)]
        return mostly(numbers.is_number, shown)

    def find(self, name: str) -> int | None:
        """The column of this name, allowing for case, accents and spacing."""
        found = [self.others[i] for i in matches(name, [self.names[i] for i in self.others])]
        if len(found) > 1:
            choices = listed(repr(self.names[i]) for i in found)
            raise self.log.error(f"there are several columns like {name!r}. Choose: {choices}.")
        return found[0] if found else None

    def require(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise self.unknown("column", name, [self.names[i] for i in self.others])
        return index

    def unknown(self, kind: str, name: str, known: Sequence[str]) -> InputError:
        guessed = [note for note in self.log.notes if re.match("Encoding.*guess", note)]
        return self.log.error(" ".join([str(unknown_name(kind, name, known)), *guessed]))

    def numbers(self, rows: np.ndarray, columns: Sequence[int], log: Log) -> np.ndarray:
        """These cells as floats, of shape (row, column), with NaN for blanks."""
        cells = self.cells[rows[:, None], columns].ravel().tolist()

        def place(cell: str) -> str:
            row, column = divmod(cells.index(cell), len(columns))
            return self.place(rows[row], columns[column])

        distinct = dict.fromkeys(cells)
        odd = [cell for cell in distinct if not (cell.isdecimal() and len(cell) < 300)]
        hidden = [cell for cell in odd if numbers.is_suppressed(cell)]
        value = dict.fromkeys([*filter(numbers.is_blank, odd), *hidden], math.nan)
        filled = [cell for cell in distinct if cell not in value] if len(odd) > len(value) else []
        for cell, bare in zip(filled, numbers.without_unit(filled), strict=True):
            options = numbers.readings(bare)
            if len(set(options.values())) > 1:
                options = {"": options[self._decimal_mark(columns[0], bare)]}
            elif list(options) == [","]:
                self.log.note("Decimal mark: comma.")
            if not options or (self.decimal == "." and list(options) == [","]):
                raise self.log.error(
                    f"{place(cell)}: {cell[:60]!r} is not a number"
                    f"{' with a decimal point' if options else ''}. "
                    "Correct it, or leave the cell blank."
                )
            value[cell] = next(iter(options.values()))
        if hidden:
            log.warn(
                f"{sum(map(set(hidden).__contains__, cells))} suppressed value(s), such as "
                f"{hidden[0]!r} in {place(hidden[0])}, were read as blank. A fit then sees only "
                "the counts that were published, which may bias it."
            )
        flat = [value[cell] if cell in value else float(cell) for cell in cells]
        return np.array(flat, dtype=float).reshape(len(rows), len(columns))

    def _decimal_mark(self, column: int, example: str) -> str:
        """Whether 1.234 is about one or about a thousand, from the column and then the file."""
        if mark := self.decimal or self._marks.get(column):
            return mark
        own = numbers.without_unit(list(set(self.cells[:, self.across or [column]].flat)))
        proved = numbers.marks_shown(own)
        implied = None if proved else numbers.mark_implied(own, self.separator)
        is_thousands = implied is not None and implied not in example
        if not proved and not is_thousands:
            proved = numbers.marks_shown(self.cells[:2000].flat)
        mark = proved.pop() if len(proved) == 1 else None
        cell = repr(example) + ("" if self.across else f" in column {self.names[column]!r}")
        remedy = "with --decimal . or --decimal , (decimal= in Python)"
        if mark is None and implied is None:
            low, high = sorted(numbers.readings(example).values(), key=abs)
            raise self.log.error(f"{cell} may be {low:g} or {high:g}. Name the mark {remedy}.")
        if mark is None and not is_thousands:
            self.log.warn(f"{cell} was read as a decimal, not thousands. Settle it {remedy}.")
        mark = self._marks[column] = mark or implied or "."
        thousands = "" if mark in example else f", so {example} is {re.sub('[.,]', '', example)}"
        name = "point" if mark == "." else "comma"
        self.log.note(f"Decimal mark: {name}{thousands}.", assumed=is_thousands)
        return mark
