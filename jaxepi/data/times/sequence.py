"""Noticing dates that are valid, but break the file's own sequence. Sorting would hide them."""

import datetime
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxepi.core.errors import warn
from jaxepi.data.names import listed

_LEAST_LEAP = 20


def _steps(days: Sequence[datetime.date]) -> tuple[np.ndarray, int]:
    """The days from each date to the next, and the step that most of them take (else 0)."""
    steps = np.diff([day.toordinal() for day in days])
    sizes, counts = np.unique(steps, return_counts=True)
    return steps, int(sizes[counts.argmax()]) if counts.max() > len(steps) / 2 else 0


def warn_of_strays(times: Sequence[Any], place: str) -> None:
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
        warn(
            f"{place}: some dates fall in order only with day and month swapped, as a spreadsheet "
            f"may have left them. {day} was read as it stands, but may mean {meant}. Check them."
        )
    elif usual:
        leaps = np.abs(steps[:-1]) > max(_LEAST_LEAP, 5 * abs(usual))
        returns = steps[:-1] + steps[1:] == 2 * usual
        if strays := [days[i + 1] for i in np.flatnonzero(leaps & returns)]:
            warn(f"{place}: {listed(strays)} is far from the dates on either side. Check it.")
