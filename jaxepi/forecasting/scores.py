"""Scores of forecasts that are given as quantiles, and the flat baseline that they are held to."""

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxepi.core.errors import InputError

# The 23 levels of the forecast hubs.
LEVELS = (0.01, 0.025, *(i / 20 for i in range(1, 20)), 0.975, 0.99)
_WALKS = 2000


def weighted_interval_score(
    quantiles: Float[ArrayLike, "*task level"],
    observed: Float[ArrayLike, " *task"],
    levels: Float[ArrayLike, " level"] | tuple[float, ...] = LEVELS,
) -> Float[np.ndarray, " *task"]:
    """The weighted interval score (WIS): twice the mean pinball loss. Lower is better.

    The quantile q at the level p loses p (y - q) if the count y is above it, and (1 - p) (q - y) if
    not. So WIS is in the unit of the counts, and is the absolute error if all quantiles agree.

    Args:
        quantiles: each forecast's quantiles, along the last axis.
        observed: what came to pass.
        levels: the quantiles' levels. The default is the hubs' 23, from 0.01 to 0.99.

    >>> float(weighted_interval_score([8, 10, 12], 13, [0.25, 0.5, 0.75]))
    2.3333333333333335
    """
    q, p = np.asarray(quantiles, float), np.asarray(levels, float)
    if q.shape[-1:] != p.shape:
        raise InputError(
            f"The quantiles have shape {q.shape}. The last axis must be {p.size} long."
        )
    error = np.asarray(observed, float)[..., None] - q
    return 2 * np.maximum(p * error, (p - 1) * error).mean(axis=-1)


def is_covered(
    quantiles: Float[np.ndarray, "*task level"], observed: Float[np.ndarray, " *task"], percent: int
) -> Bool[np.ndarray, " *task"]:
    """Whether the central band of the hubs' `LEVELS` holds the count. Its ends belong to it."""
    low = LEVELS.index((100 - percent) / 200)
    return (quantiles[..., low] <= observed) & (observed <= quantiles[..., -1 - low])


def flat_baseline(
    counts: Float[ArrayLike, " period"], periods: int
) -> Float[np.ndarray, "ahead level"]:
    """The hubs' baseline, at their 23 levels: the last count, plus a random walk, cut at zero.

    The walk's steps are drawn from the past changes between neighbouring counts and their
    negatives, so the median stays at the last count.

    Args:
        counts: one for each period so far, with NaN for a gap. After a gap at the end, the walk
            starts from the last count there is.
        periods: how many to forecast.

    >>> flat_baseline([10, 14, 10], 1)[0, [0, 11, 22]].tolist()
    [6.0, 10.0, 14.0]
    """
    counts = np.asarray(counts, float)
    if not (known := np.flatnonzero(~np.isnan(counts))).size:
        return np.full((periods, len(LEVELS)), np.nan)
    changes = np.diff(counts)
    changes = changes[~np.isnan(changes)]
    # Evenly spaced quantiles, shuffled, make the first step exact and the later ones nearly so.
    both = np.concatenate([changes, -changes]) if changes.size else np.zeros(1)
    steps = np.sort(both)[((np.arange(_WALKS) + 0.5) * len(both) / _WALKS).astype(int)]
    steps = np.tile(steps, (len(counts) - 1 - known[-1] + periods, 1))
    walks = np.random.default_rng(0).permuted(steps, axis=1).cumsum(axis=0)[-periods:]
    spread = np.quantile(np.sort(np.hstack([walks, -walks])), LEVELS, axis=1).T
    return np.maximum(counts[known[-1]] + spread, 0)
