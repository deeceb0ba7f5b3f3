"""The result of reading case data."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.formulas import evaluate, parse_formula
from jaxepi.data.names import listed, matches
from jaxepi.data.times.parsing import as_time

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """Counts over time, as the source has them. `cases["deaths"]` is one column.

    Attributes:
        times: ascending; `datetime64[D]` for dates, and floats otherwise. They repeat only if
            there are replicates, and then the k-th row of each time belongs to the k-th replicate.
        values: floats of shape (time, column), with NaN for a blank.
        columns: the names or expressions that were asked for.
        notes: what was understood, a sentence each.
        warnings: what the reader warned of. A fit to these cases carries them on.
        assumptions: those of the notes that bear on the numbers, such as what was summed.
    """

    times: np.ndarray
    values: np.ndarray
    columns: tuple[str, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        is_dated = np.asarray(self.times).dtype.kind in "MOU"
        for name, dtype in (("times", "datetime64[D]" if is_dated else float), ("values", float)):
            array = np.array(getattr(self, name), dtype=dtype)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if self.values.shape != (len(self.times), len(self.columns)):
            raise InputError("Cases needs a row of values for each time, and a name per column.")
        if not np.all(self.times[1:] >= self.times[:-1]):
            raise InputError("Cases needs ascending times. read_cases sorts them for you.")

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates and not plain numbers."""
        return self.times.dtype.kind == "M"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, column: str) -> np.ndarray:
        if column in self.columns:
            return self.values[:, self.columns.index(column)]
        if len(found := matches(str(column), self.columns)) != 1 or not column.isidentifier():
            raise unknown_name("column", column, self.columns)
        return self.values[:, found[0]]

    def select(self, columns: Sequence[str]) -> "Cases":
        """Some of the columns, or formulas of them such as `"cases - deaths"`, with all notes."""
        columns = (columns,) if isinstance(columns, str) else tuple(columns)
        formulas = [
            parse_formula(c, self.columns, lambda n: matches(n, self.columns)) for c in columns
        ]
        known = {}
        for name in (name for formula in formulas for name in formula.names):
            if len(found := matches(name, self.columns)) != 1:
                raise unknown_name("column", name, self.columns)
            known[name] = self.values[:, found[0]]
        return dataclasses.replace(self, values=evaluate(formulas, known), columns=columns)

    def split_replicates(self) -> "tuple[Cases, ...]":
        """Each replicate by itself, with distinct times. Plain data are one replicate."""
        return tuple(
            dataclasses.replace(self, times=self.times[rows], values=self.values[rows])
            for rows in replicate_rows(self.times)
        )

    def model_time(self, origin: object = None) -> np.ndarray:
        """The times as floats: days since the date `origin`, which defaults to the first date.

        Times that are plain numbers stay as they are, less `origin` if it is given.
        """
        if origin is None:
            return (self.times - self.times[0] if self.is_dated else self.times).astype(float)
        zero = np.array(as_time(origin, self.is_dated, "the origin"), dtype=self.times.dtype)
        return (self.times - zero).astype(float)

    def to_pandas(self) -> "pd.DataFrame":
        """A copy as a DataFrame, indexed by "date" or "time"."""
        import pandas as pd

        index = pd.Index(self.times, name="date" if self.is_dated else "time")
        return pd.DataFrame(self.values, index=index, columns=pd.Index(self.columns), copy=True)

    def __repr__(self) -> str:
        times = plain_times(self.times)
        span = f" from {times[0]} to {times[-1]}" if times else ""
        blanks = int(np.isnan(self.values).sum())
        return f"Cases({listed(map(repr, self.columns))}; {len(self)} times{span}; {blanks} blank)"

    def _repr_html_(self) -> str:
        return shown_by("cases", "html")(self)


def replicate_rows(times: np.ndarray) -> list[np.ndarray]:
    """The rows of each replicate, among ascending times that may repeat."""
    rank = np.arange(len(times)) - np.searchsorted(times, times)
    return [np.flatnonzero(rank == k) for k in range(rank.max(initial=0) + 1)]


def plain_times(times: np.ndarray) -> list[str | float]:
    """Times for a message or for JSON: ISO dates, or numbers without a needless ".0"."""
    if times.dtype.kind == "M":
        return [str(time) for time in times]
    return [int(time) if time.is_integer() else time for time in times.tolist()]
