"""How a series is reported, read from its own past: weekday factors, and counting noise."""

import numpy as np
from jaxtyping import Float

from jaxepi.forecasting.extended_kalman import HALF

Table = Float[np.ndarray, "period region"]

_WEEKS_OF_WEEKDAYS = 4.0
# Before the data say otherwise: 10% of noise on a large count, and one and a half times Poisson's.
_USUAL = (0.01, 1.5)
_FLOOR = (0.0004, 1.0)
_PRIOR_PERIODS = 3.0
# One outlier counts as this many variances at most.
_MOST_SQUARE = 9.0


def fading_sum(values: np.ndarray, memory: float) -> np.ndarray:
    """Running sums along the first axis, in which a term fades by 1/e in `memory` steps."""
    sums, keep = np.array(values, float), np.exp(-1 / memory)
    for i in range(1, len(sums)):
        sums[i] += keep * sums[i - 1]
    return sums


def weekday_factors(counts: Table, ahead: int) -> Table:
    """Each day's usual multiple of its week's mean, for daily `counts` and the days `ahead`.

    Each day is compared with the seven days round it. Recent weeks count most, and so do weeks
    with many cases. A day's factor comes from earlier weeks alone, but for the very first ones.
    """
    days, regions = counts.shape
    padded = np.pad(counts, ((3, 3), (0, 0)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 7, axis=0)
    is_whole = ~np.isnan(counts) & (np.isfinite(windows).sum(axis=-1) >= 5)
    is_whole[:3] = is_whole[-3:] = False
    mean = np.nansum(windows, axis=-1) / np.maximum(np.isfinite(windows).sum(axis=-1), 1)
    weight = np.where(is_whole, mean / (mean + 20), 0)
    ratio = np.where(weight > 0, counts / np.where(mean > 0, mean, 1), 0)
    before = -days % 7
    weeks = np.pad([weight * ratio, weight], ((0, 0), (before, 0), (0, 0)))
    sums = fading_sum(weeks.reshape(2, -1, 7, regions).swapaxes(0, 1), _WEEKS_OF_WEEKDAYS)
    factors = (sums[:, 0] + 0.2) / (sums[:, 1] + 0.2)
    factors /= factors.mean(axis=1, keepdims=True)
    rows = np.arange(before, before + days + ahead)
    week = np.minimum(np.maximum(rows // 7 - 1, 2), len(factors) - 1)
    return factors[week, rows % 7]


def count_noise(counts: Table, shares: Table, memory: float) -> tuple[Table, Table]:
    """a and b in the variance a + b / mean of a count's logarithm, as they stood at each period.

    The third difference of the logarithms is nearly free of the epidemic's own course, and has 20
    times the variance of one. a and b are each rescaled until the squared differences of about the
    last `memory` periods have that mean. `shares` are the factors by which reports are multiplied.
    """
    weights = np.array([-1, 3, -3, 1.0])

    def windows(table: np.ndarray) -> np.ndarray:
        padded = np.pad(table, ((3, 0), (0, 0)), constant_values=np.nan)
        return np.lib.stride_tricks.sliding_window_view(padded, 4, axis=0)

    # A day on which little is ever reported says little of the others.
    counts = np.where(shares > 0.25, counts, np.nan)
    mean = windows(counts).mean(axis=-1)
    square = (windows(np.log(counts / shares + HALF)) @ weights) ** 2 / (weights @ weights)
    known, mean = mean > 0, np.where(mean > 0, mean, 1)
    square = np.where(known, square * (1 + HALF / mean) ** 2, 0)
    scales = np.stack([np.ones_like(mean), 1 / mean], axis=1)
    usual, floor = (np.array(x)[:, None] for x in (_USUAL, _FLOOR))
    found = np.broadcast_to(usual, scales.shape)
    for _ in range(4):
        parts = found * scales
        variance = parts.sum(axis=1, keepdims=True)
        weight = known[:, None] * (parts / variance) ** 2
        implied = found * np.minimum(square[:, None] / variance, _MOST_SQUARE)
        sums = fading_sum(np.stack([weight * implied, weight], axis=1), memory)
        found = (sums[:, 0] + _PRIOR_PERIODS * usual) / (sums[:, 1] + _PRIOR_PERIODS)
        found = np.maximum(found, floor)
    return found[:, 0], found[:, 1]
