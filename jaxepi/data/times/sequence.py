"""Noticing dates that are valid, but break the file's own sequence. Sorting would hide them."""

import datetime
import itertools
from collections.abc import Sequence

import numpy as np

from jaxepi.data.log import Log
from jaxepi.data.names import listed

_LEAST_LEAP = 20


def _steps(days: Sequence[datetime.date]) -> tuple[np.ndarray, int]:
    """The days from each date to the next, and the step that most of them take (else 0)."""
    steps = np.diff([day.toordinal() for day in days])
    sizes, counts = np.unique(steps, return_counts=True)
    return steps, int(sizes[counts.argmax()]) if counts.max() > len(steps) / 2 else 0


def unwrapped(times: np.ndarray, kind: str, log: Log) -> np.ndarray:
    """Weeks 51, 52, 1, 2 are one season. Sorting them would put its end before its start."""
    lengths = {"numbers of weeks": (52, 53), "numbers of months": (12,)}.get(kind, ())
    order = list(dict.fromkeys(times)) if lengths else []
    for run in (order, order[::-1]) if len(order) > 2 else ():
        falls = [(a, b) for a, b in itertools.pairwise(run) if b < a]
        if len(falls) == 1 and falls[0][0] in lengths and run[-1] < run[0]:
            last, first = falls[0]
            log.warn(
                f"the times start again after {last:g}, so {first:g} was read as "
                f"{first + last:g} and so on. Add a column of years to have dates."
            )
            return np.where(times <= run[-1], times + last, times)
    return times


def warn_of_strays(times: np.ndarray, log: Log) -> None:
    """`times` are in the order of the file."""
    days = [time for time, _ in itertools.groupby(times)]
    if len(days) < 4 or not all(isinstance(day, datetime.date) for day in days):
        return
    swapped = [day.replace(month=day.day, day=day.month) if day.day <= 12 else day for day in days]
    (steps, usual), (mended, pace) = _steps(days), _steps(swapped)
    if np.sum(mended == pace) > np.sum(steps == pace) and (
        np.sum(mended * pace < 0) < min(np.sum(steps > 0), np.sum(steps < 0)) and pace
    ):
        day, meant = next(pair for pair in zip(days, swapped, strict=True) if pair[0] != pair[1])
        log.warn(
            "some dates fall in order only with day and month swapped, as a spreadsheet "
            f"may have left them. {day} was read as it stands, but may mean {meant}. Check them."
        )
    elif usual:
        leaps = np.abs(steps[:-1]) > max(_LEAST_LEAP, 5 * abs(usual))
        returns = steps[:-1] + steps[1:] == 2 * usual
        if strays := [days[i + 1] for i in np.flatnonzero(leaps & returns)]:
            log.warn(f"{listed(strays)} is far from the dates on either side. Check it.")
