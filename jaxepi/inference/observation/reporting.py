"""How one series is reported."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.values import as_numbers, one_number
from jaxepi.inference.observation import delays, likelihoods
from jaxepi.inference.observation.delays import Delay
from jaxepi.inference.observation.likelihoods import Likelihood
from jaxepi.inference.transforms import Values

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
# The others are fitted as ratios to Wednesday, which is seldom a day without reports.
REFERENCE_DAY = 2
OTHER_DAYS = WEEKDAYS[:REFERENCE_DAY] + WEEKDAYS[REFERENCE_DAY + 1 :]
_SHARES = ("fitted", "drifting")


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Reporting:
    """How a column reports a quantity. It takes the column's place in `fit(observe=...)`.

    With X the quantity, the report at time t is drawn from the `likelihood`, with the mean

        share * weekday(t) * completeness(t) * sum over lags s of P(delay = s) X(t - s).

    - `column`: its name, or arithmetic on columns. A list names replicates: several observations
      of the same thing at each time.
    - `likelihood`: this series' own, with its own noise. By default it is the fit's.
    - `delay`: from the event to the report: `"gamma(mean, sd)"`, `"lognormal(mean, sd)"`, or the
      shares that are reported 0, 1, 2, ... units of time later. Nothing happens before time 0.
    - `weekday`: whether to fit a factor for each day of the week. The seven average 1.
      `"drifting"` lets them change as random walks.
    - `share`: how much is ever reported: a number, `"fitted"`, or `"drifting"` for a random walk.
    - `completeness`: how much of the latest counts is in so far. `[0.9, 0.6]` makes the last row
      60% complete and the one before it 90%. A delay such as `"gamma(3, 2)"` gives each row the
      share that has arrived by the end of the data.

    >>> Reporting("deaths", delay="gamma(14, 6)", weekday=True, likelihood="robust").delay.mean
    14.0
    """

    _columns: tuple[str, ...]
    likelihood: Likelihood | None
    delay: Delay | None
    weekday: bool | str
    share: float | str | None
    completeness: Delay | tuple[float, ...]

    def __init__(
        self,
        column: str | Sequence[str],
        *,
        likelihood: str | Likelihood | None = None,
        delay: Delay | str | Sequence[float] | np.ndarray | None = None,
        weekday: bool | str = False,
        share: float | str | None = None,
        completeness: str | Sequence[float] | np.ndarray = (),
    ) -> None:
        columns = tuple(column) if isinstance(column, list | tuple) else (column,)
        if not columns or not all(isinstance(name, str) for name in columns):
            raise InputError('observe must map quantities to columns, as in {"I": "infected"}.')
        if not isinstance(weekday, bool) and weekday != "drifting":
            raise InputError(f'weekday is {weekday!r:.60}, but must be true, false or "drifting".')
        fields = {
            "_columns": columns,
            "likelihood": None if likelihood is None else likelihoods.named(likelihood),
            "delay": None if delay is None else delays.as_delay(delay),
            "weekday": weekday,
            "share": _share(share),
            "completeness": _completeness(completeness),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"Reporting({', '.join(f'{k}={v!r}' for k, v in self._written().items())})"

    def __str__(self) -> str:
        return ", ".join(self._columns)

    @property
    def column(self) -> str:
        """The column, or the first of the replicates."""
        return self._columns[0]

    def _completeness_at(
        self, times: Float[np.ndarray, " row"], opens: Float[np.ndarray, " row"] | None = None
    ) -> Float[np.ndarray, " row"]:
        """The share of each row that is in by the last of `times`. Rows count from `opens`."""
        if isinstance(self.completeness, Delay):
            lengths = np.zeros(len(times)) if opens is None else times - opens
            ages = (times[-1] - times)[:, None] + lengths[:, None] * (np.arange(28) + 0.5) / 28
            return self.completeness.cdf(ages).mean(axis=1)
        distinct, which = np.unique(times, return_inverse=True)
        return np.array([1.0] * len(distinct) + list(self.completeness))[-len(distinct) :][which]

    def _written(self) -> dict[str, object]:
        """The arguments that rebuild it, as plain values. Those at their defaults are left out."""
        late = self.completeness
        arguments = {
            "column": list(self._columns) if len(self._columns) > 1 else self.column,
            "likelihood": self.likelihood and self.likelihood.name,
            "delay": self.delay and self.delay.written(),
            "weekday": self.weekday,
            "share": self.share,
            "completeness": late.written() if isinstance(late, Delay) else list(late),
        }
        return {name: value for name, value in arguments.items() if value or name == "column"}


def weekday_factors(ratios: Sequence[Values | float] | Values) -> list[Values | float]:
    """The factors of Monday to Sunday, of mean 1, from the `OTHER_DAYS`' ratios to Wednesday."""
    every = [*ratios[:REFERENCE_DAY], 1.0, *ratios[REFERENCE_DAY:]]
    mean = sum(every) / len(every)
    return [ratio / mean for ratio in every]


def _share(share: float | str | None) -> float | str | None:
    if isinstance(share, str) and share not in _SHARES:
        raise unknown_name("share", share, (*_SHARES, "a number"))
    if share is None or isinstance(share, str):
        return share
    if not (number := one_number("The reporting share", share, (0, 1))):
        raise InputError("The reporting share is 0, so nothing would be reported.")
    return number


def _completeness(given: str | Sequence[float] | np.ndarray) -> Delay | tuple[float, ...]:
    if isinstance(given, str):
        return delays.as_delay(given)
    shares = np.atleast_1d(as_numbers("completeness", given))
    if shares.ndim != 1 or not ((shares > 0) & (shares <= 1)).all() or (np.diff(shares) > 0).any():
        raise InputError(
            f"completeness is {given!r:.60}. List the share that is in for each of the last rows, "
            "oldest first, as in [0.9, 0.6]: above 0, at most 1, and never rising."
        )
    return tuple(shares.tolist())
