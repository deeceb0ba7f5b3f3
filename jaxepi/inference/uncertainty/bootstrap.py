"""The parametric bootstrap: refits to reports that are simulated from the fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.core.errors import SolveError, warn
from jaxepi.inference.optimize.refit import Starts, refit
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.uncertainty import cox_reid

_BATCH = 4096


def spreads(estimate: Estimate, u: Float[np.ndarray, "draw unknown"]) -> list[np.ndarray | float]:
    """Each series' standard deviation, or its dispersion at each draw as a column."""
    layout, sds = estimate.posterior.layout, cox_reid.noise_sds(estimate)
    return [
        np.exp(u[:, layout.names.index(one.spread), None])
        if one.spread
        else sds.get(one.noise_sd or "", 1.0)
        for one in layout.series
    ]


def simulated(
    posterior: Posterior,
    means: Float[np.ndarray, "draw row series"],
    spreads: Sequence[np.ndarray | float],
    random: np.random.Generator,
    *,
    pointwise: bool = False,
) -> Float[np.ndarray, "draw row series"]:
    """Noisy reports about `means`, with each series' spread."""
    pairs = enumerate(zip(posterior.layout.series, spreads, strict=True))
    columns = [
        one.likelihood.sample(means[..., i], spread, random, pointwise=pointwise)
        for i, (one, spread) in pairs
    ]
    return np.stack(columns, axis=-1)


def refits(
    estimate: Estimate, n: int, random: np.random.Generator
) -> Float[np.ndarray, "draw unknown"]:
    """The coordinates of `n` refits. Data whose refit fails are drawn again."""
    posterior, u = estimate.posterior, estimate.point.u[None]
    mean = np.where(np.isnan(posterior.data.values), np.nan, posterior.expected(u))
    # What has run off to a bound would not find its way back for data that want it.
    start = np.where(np.abs(u - posterior.unknowns.guess) > 10, posterior.unknowns.guess, u)
    kept, tried = np.empty((0, u.size)), 0
    while (size := min(n - len(kept), _BATCH)) > 0:
        if tried >= 20 and len(kept) < tried / 2:
            raise SolveError(
                f"Only {len(kept)} of {tried} bootstrap fits converged. Free fewer values, or "
                "give bounds or priors."
            )
        data = simulated(posterior, np.repeat(mean, size, axis=0), spreads(estimate, u), random)
        found = refit(posterior, Starts.of(posterior, np.repeat(start, size, axis=0), data))
        kept, tried = np.concatenate([kept, found.point.u[found.converged]]), tried + size
    if tried - n > 0.01 * n:
        warn(f"{tried - n} of {tried} bootstrap fits failed, so the spread may be too narrow.")
    return kept
