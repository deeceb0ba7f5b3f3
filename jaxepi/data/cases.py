"""The result of reading case data."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.names import listed, matches
from jaxepi.data.selection.rows import as_time

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """Counts over time, as the source has them. `cases["deaths"]` is one column.

    Attributes:
        times: ascending and distinct; `datetime64[D]` for dates, and floats otherwise.
        values: floats of shape (time, column), with NaN for a blank.
        columns: the names or expressions that were asked for.
        notes: what was understood, a sentence each.
    """

    times: np.ndarray
    values: np.ndarray
    columns: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        is_dated = np.asarray(self.times).dtype.kind in "MOU"
        for name, dtype in (("times", "datetime64[D]" if is_dated else float), ("values", float)):
            array = np.array(getattr(self, name), dtype=dtype)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if self.values.shape != (len(self.times), len(self.columns)):
            raise InputError(
                "Cases needs a row of values for each time, and a name for each column."
            )
        if not np.all(self.times[1:] > self.times[:-1]):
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

    def model_time(self, origin: Any = None) -> np.ndarray:
        """The times as floats: days since the date `origin`, which defaults to the first date.

        Times that are plain numbers stay as they are, less `origin` if it is given.
        """
        zero = None if origin is None else as_time(origin, self.is_dated, "the origin")
        if not self.is_dated:
            return self.times - np.float64(0 if zero is None else zero)  # type: ignore[arg-type]
        return (self.times - (self.times[0] if zero is None else np.datetime64(str(zero)))).astype(
            float
        )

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


def plain_times(times: np.ndarray) -> list[str | float]:
    """Times for a message or for JSON: ISO dates, or numbers without a needless ".0"."""
    if times.dtype.kind == "M":
        return [str(time) for time in times]
    return [int(time) if time.is_integer() else time for time in times.tolist()]
