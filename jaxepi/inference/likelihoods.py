"""The noise between a model's expected values and the counts.

Arrays have the axes (row, series, lane). A missing count is NaN, and weighs nothing.
"""

import math
import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core.errors import InputError, unknown_name

LIKELIHOODS = ("normal", "lognormal", "poisson", "negative_binomial")
# These have one standard deviation, whose best value is known in closed form.
GAUSSIAN = ("normal", "lognormal")

# The least variance, as a share of the data's mean square: below it lies the solver's own error.
_LEAST_VARIANCE = 1e-12
_LEAST_COUNT = 1e-10
_SHIFT = 8


def checked(name: Any) -> str:
    spellings = {known.replace("_", ""): known for known in LIKELIHOODS}
    spellings["negbin"] = "negative_binomial"
    if (key := re.sub(r"[-_ ]", "", str(name).lower())) not in spellings:
        raise unknown_name("likelihood", name, LIKELIHOODS)
    return spellings[key]


def check_counts(likelihood: str, column: str, values: np.ndarray) -> None:
    """Refuse values that the likelihood could never give."""
    values = values[~np.isnan(values)]
    if np.isinf(values).any():
        raise InputError(f"{column!r} holds an infinite value. Make it a blank (NaN).")
    if likelihood == "lognormal" and (values <= 0).any():
        raise InputError(
            f"{column!r} holds {values.min():g}, and the log-normal likelihood needs positive "
            "values. Use negative_binomial for counts with zeros, or choose a later start."
        )
    if likelihood in GAUSSIAN or not values.size:
        return
    if values.min() < 0:
        raise InputError(
            f"{column!r} holds {values.min():g}, and the {likelihood} likelihood needs counts of "
            "0 or more. Blank the negative values, or use the normal likelihood."
        )
    if values.max() <= 1 and (values % 1).any():
        raise InputError(
            f"{column!r} looks like proportions, and the {likelihood} likelihood needs counts. "
            "Multiply by the population, or use normal or lognormal."
        )


def _log_rising(y: Array, k: Array) -> Array:
    """log(Gamma(y + k) / Gamma(k) / k^y), by Stirling's series.

    A difference of `gammaln` loses its digits as k grows, and its second derivative is slow.
    """

    def tail(x: Array) -> Array:
        r = 1 / (x * x)
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x

    shifted = k + _SHIFT
    skipped = math.prod((1 + y / (k + i) for i in range(_SHIFT)), start=jnp.ones(()))
    main = (y + shifted - 0.5) * jnp.log1p(y / shifted) - y + y * jnp.log1p(_SHIFT / k)
    return main + tail(y + shifted) - tail(shifted) - jnp.log(skipped)


def _prepared(likelihood: str, mean: Array, y: Array) -> tuple[Array, Array, Array]:
    """Where there are counts, then the means and counts made safe for logarithms."""
    seen = ~jnp.isnan(y)
    mean, y = jnp.where(seen, mean, 1), jnp.where(seen, y, 1)
    if likelihood == "normal":
        return seen, mean, y
    least = _LEAST_COUNT * (y if likelihood == "lognormal" else 1)
    return seen, jnp.where(mean < 0, 0, mean) + least, y


def _total(seen: Array, terms: Array) -> Array:
    return jnp.where(seen, terms, 0).sum(axis=(0, 1))


def sum_of_squares(likelihood: str, mean: Array, y: Array) -> Array:
    seen, mean, y = _prepared(likelihood, mean, y)
    return _total(seen, (jnp.log(mean / y) if likelihood == "lognormal" else mean - y) ** 2)


def _variance(likelihood: str, mean: Array, y: Array) -> tuple[Array, Array, Array]:
    """The number of counts, the best variance, and the square of the data's own scale."""
    seen = ~jnp.isnan(y)
    n = seen.sum(axis=(0, 1)).astype(mean.dtype)
    size = _total(seen, y * y) / n if likelihood == "normal" else jnp.ones_like(n)
    size = jnp.where(size > 0, size, 1)
    return n, sum_of_squares(likelihood, mean, y) / n + _LEAST_VARIANCE * size, size


def misfit(likelihood: str, mean: Array, y: Array, dispersion: Array) -> Array:
    """Each lane's negative log-likelihood, plus `offset`. A Gaussian's variance is at its best."""
    if likelihood in GAUSSIAN:
        n, variance, size = _variance(likelihood, mean, y)
        return n / 2 * jnp.log(variance / size)
    seen, mean, y = _prepared(likelihood, mean, y)
    shared = -y - y * jnp.log(mean / jnp.where(y > 0, y, 1))
    if likelihood == "poisson":
        return _total(seen, shared + mean)
    k = dispersion[None]
    return _total(seen, shared + (k + y) * jnp.log1p(mean / k) - _log_rising(y, k))


def offset(likelihood: str, y: np.ndarray) -> float:
    """The log-likelihood is `offset - misfit`."""
    y = y[~np.isnan(y)]
    if likelihood == "normal":
        return -len(y) / 2 * (1 + math.log(2 * math.pi * (np.mean(y * y) or 1)))
    if likelihood == "lognormal":
        return -len(y) / 2 * (1 + math.log(2 * math.pi)) - float(np.log(y).sum())
    return sum(count * math.log(count or 1) - count - math.lgamma(count + 1) for count in y)


def weights(likelihood: str, mean: Array, y: Array, dispersion: Array) -> Array:
    """The Fisher information of each count about its mean: one over its variance."""
    seen, safe, _ = _prepared(likelihood, mean, y)
    if likelihood in GAUSSIAN:
        variance = _variance(likelihood, mean, y)[1][None, None]
        variance = variance * safe**2 if likelihood == "lognormal" else variance
    else:
        variance = safe if likelihood == "poisson" else safe + safe**2 / dispersion[None]
    return jnp.where(seen, 1 / variance, 0)


def simulate(
    likelihood: str,
    mean: np.ndarray,
    spread: Any,
    random: np.random.Generator,
    *,
    pointwise: bool = False,
) -> np.ndarray:
    """Noisy counts. `spread` is the standard deviation or the dispersion.

    Here the axes are (draw, row, series). Where only `pointwise` quantiles are wanted, the rows
    share their normal noise, which keeps a band smooth.
    """
    if likelihood in GAUSSIAN:
        noise = spread * random.standard_normal((len(mean), 1, 1) if pointwise else mean.shape)
        return mean + noise if likelihood == "normal" else mean * np.exp(noise)
    rate = np.clip(np.nan_to_num(mean), 0, 1e15)
    if likelihood == "negative_binomial":
        rate = np.minimum(random.gamma(spread, rate / spread), 1e18)
    return np.where(np.isnan(mean), np.nan, random.poisson(rate))


def standardised(likelihood: str, mean: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
    """Pearson's residuals: each difference over its standard deviation."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if likelihood in GAUSSIAN:
            return (y - mean if likelihood == "normal" else np.log(y / mean)) / spread
        mean = np.maximum(mean, _LEAST_COUNT)
        return (y - mean) / np.sqrt(mean if likelihood == "poisson" else mean + mean**2 / spread)
