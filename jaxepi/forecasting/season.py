"""Seasonality, as the drift that earlier years had at the same time of year."""

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.forecasting import defaults
from jaxepi.forecasting.defaults import YEAR


def seasonal_drift(
    drift: Float[np.ndarray, "past hypothesis region"],
    seen: Bool[np.ndarray, "past region"],
    ahead: int,
    weeks: float,
) -> Float[np.ndarray, "ahead hypothesis region"]:
    """The season in the periods that follow the past `drift`. Each lasts `weeks`.

    It is a Gaussian-kernel mean of the drift round the same date in earlier years, less the mean
    of those whole years. With n years behind it, it is shrunk by n / (n + 1), so it is 0 in the
    first year and grows as the data show more. Regions pool theirs, in so far as they keep step.
    """
    age = (len(drift) + np.arange(ahead)[:, None] - np.arange(len(drift))) * weeks
    span = age[:, seen.any(axis=1)].max(axis=1, keepdims=True, initial=0)
    if span.max() < YEAR:
        return np.zeros((ahead, *drift.shape[1:]))
    fading, width = np.exp(-age / defaults.SEASON_MEMORY), max(defaults.SEASON_WIDTH, weeks / 2)
    off = (age + YEAR / 2) % YEAR - YEAR / 2
    kernel = np.exp(-((off / width) ** 2) / 2) * weeks / (width * np.sqrt(2 * np.pi))
    whole_years = age <= np.maximum(span // YEAR, 1) * YEAR
    weights = np.stack([kernel * (age > YEAR / 2), whole_years]) * fading
    sums, (years, periods) = np.tensordot(weights, drift * seen[:, None], 1), weights @ seen
    years = years[:, None]
    excess = sums[0] - years * sums[1] / np.maximum(periods[:, None], 1e-9)
    whole = np.sum(years + (years > 0), axis=-1, keepdims=True)
    pooled = excess.sum(axis=-1, keepdims=True) / np.maximum(whole, 1e-9)
    return defaults.SEASON_POOLED * pooled + (1 - defaults.SEASON_POOLED) * excess / (years + 1)
