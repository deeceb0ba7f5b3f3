"""The noise between a model's expected values and the reports.

Every method works entry by entry, on NumPy or JAX arrays that broadcast together. `y` is the report
and `mean` its expected value. A missing report is NaN, and weighs nothing.
"""

import abc
import dataclasses
import math
import re
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.inference.transforms import Values, library

Spread = Values | float

_LEAST_MEAN = 1e-10
_STIRLING_SHIFT = 8


@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A family p(y | mean, spread) of distributions for one report.

    Attributes:
        name: what `fit(likelihood=...)` calls it.
        spread: the name of its second parameter, or None if it has only a mean.
    """

    name: ClassVar[str]
    spread: ClassVar[str | None]

    def log_density(self, y: Values, mean: Values, spread: Spread = 1.0) -> Values:
        """log p(y | mean, spread), with every constant."""
        return self.constant(y) - self.misfit(y, mean, spread)

    def constant(self, y: Values) -> Values:
        """The part of the log density that depends on `y` alone."""
        xp = library(y)
        return xp.where(xp.isnan(y), 0, self._constant(xp.where(xp.isnan(y), 1, y)))

    def misfit(self, y: Values, mean: Values, spread: Spread = 1.0) -> Values:
        """`constant(y) - log_density(y, mean, spread)`: all that an optimiser needs."""
        xp = library(y, mean, spread)
        return xp.where(xp.isnan(y), 0, self._misfit(*self._safe(y, mean), spread))

    def score(self, y: Values, mean: Values, spread: Spread = 1.0) -> Array:
        """The derivative of the log density in the mean."""
        mean = jnp.asarray(mean, float)
        return -jax.jvp(lambda m: self.misfit(y, m, spread), (mean,), (jnp.ones_like(mean),))[1]

    def weight(self, y: Values, mean: Values, spread: Spread = 1.0) -> Values:
        """The Fisher information in the mean, E[score^2], which is one over the `variance`."""
        xp = library(y, mean, spread)
        return xp.where(xp.isnan(y), 0, self._weight(*self._safe(y, mean), spread))

    def errors(self, y: Values, mean: Values) -> Values:
        """y - mean, or the difference of their logs if that is what is normal; 0 where missing."""
        xp = library(y, mean)
        return xp.where(xp.isnan(y), 0, self._errors(*self._safe(y, mean)))

    def residuals(self, y: np.ndarray, mean: np.ndarray, spread: Spread = 1.0) -> np.ndarray:
        """Pearson's residuals, (y - mean) / sqrt(variance)."""
        return (y - mean) / np.sqrt(self.variance(self._safe(y, mean)[1], spread))

    @abc.abstractmethod
    def variance(self, mean: Values, spread: Spread = 1.0) -> Values:
        """The variance of an ordinary report."""

    @abc.abstractmethod
    def sample(
        self,
        mean: np.ndarray,
        spread: Spread,
        random: np.random.Generator,
        *,
        pointwise: bool = False,
    ) -> np.ndarray:
        """One report for each entry of `mean`, whose first axis counts the draws.

        If only `pointwise` quantiles are wanted, the entries of a draw may share their noise,
        which keeps a band smooth.
        """

    def check(self, column: str, y: np.ndarray) -> None:
        """Refuse reports that this family could never give. `column` names them."""
        if np.isinf(y).any():
            raise InputError(f"{column!r} holds an infinite value. Make it a blank (NaN).")

    @abc.abstractmethod
    def _constant(self, y: Values) -> Spread: ...

    @abc.abstractmethod
    def _misfit(self, y: Values, mean: Values, spread: Spread) -> Values: ...

    def _errors(self, y: Values, mean: Values) -> Values:
        return y - mean

    def _weight(self, y: Values, mean: Values, spread: Spread) -> Values:
        return 1 / self.variance(mean, spread)

    def _floored(self, y: Values, mean: Values) -> Values:
        """A mean that is safe in a logarithm, and keeps its slope at zero."""
        return library(mean).where(mean < 0, 0, mean) + _LEAST_MEAN

    def _safe(self, y: Values, mean: Values) -> tuple[Values, Values]:
        """Ones in place of what is missing, whose NaN would otherwise reach the gradient."""
        xp = library(y, mean)
        y, mean = xp.where(xp.isnan(y), 1, y), xp.where(xp.isnan(y), 1, mean)
        return y, self._floored(y, mean)


class AbstractGaussian(Likelihood):
    """Normal `errors` with the standard deviation `noise_sd`, whose estimate has a closed form."""

    spread = "noise_sd"

    def residuals(self, y: np.ndarray, mean: np.ndarray, spread: Spread = 1.0) -> np.ndarray:
        return np.where(np.isnan(y), np.nan, self.errors(y, mean)) / spread

    def sample(
        self,
        mean: np.ndarray,
        spread: Spread,
        random: np.random.Generator,
        *,
        pointwise: bool = False,
    ) -> np.ndarray:
        shape = (len(mean), *(1,) * (mean.ndim - 1)) if pointwise else mean.shape
        return self._with_errors(mean, np.asarray(spread) * random.standard_normal(shape))

    def _misfit(self, y: Values, mean: Values, spread: Spread) -> Values:
        return library(spread).log(spread) + (self._errors(y, mean) / spread) ** 2 / 2

    @abc.abstractmethod
    def _with_errors(self, mean: np.ndarray, errors: np.ndarray) -> np.ndarray: ...


@final
class Normal(AbstractGaussian):
    """y ~ Normal(mean, noise_sd^2). Its maximum is the least-squares fit."""

    name = "normal"

    def variance(self, mean: Values, spread: Spread = 1.0) -> Values:
        return spread**2 * library(mean).ones_like(mean)

    def _constant(self, y: Values) -> Spread:
        return -math.log(2 * math.pi) / 2

    def _with_errors(self, mean: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return mean + errors

    def _floored(self, y: Values, mean: Values) -> Values:
        return mean


@final
class LogNormal(AbstractGaussian):
    """log y ~ Normal(log mean, noise_sd^2), so that `mean` is in truth the median."""

    name = "lognormal"

    def variance(self, mean: Values, spread: Spread = 1.0) -> Values:
        """To first order in `spread`, which is what the Fisher information needs."""
        return (spread * mean) ** 2

    def check(self, column: str, y: np.ndarray) -> None:
        super().check(column, y)
        if (y <= 0).any():
            raise InputError(
                f"{column!r} holds {np.nanmin(y):g}, and the log-normal likelihood needs positive "
                "values. Use negative_binomial for counts with zeros, or choose a later start."
            )

    def _constant(self, y: Values) -> Spread:
        return -math.log(2 * math.pi) / 2 - library(y).log(y)

    def _errors(self, y: Values, mean: Values) -> Values:
        return library(y, mean).log(y / mean)

    def _with_errors(self, mean: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return mean * np.exp(errors)

    def _floored(self, y: Values, mean: Values) -> Values:
        return library(mean).where(mean < 0, 0, mean) + _LEAST_MEAN * y


def _log_rising(y: Values, k: Spread) -> Values:
    """log(Gamma(y + k) / Gamma(k) / k^y), by Stirling's series.

    A difference of `gammaln` loses its digits as k grows, and its second derivative is slow.
    """

    def tail(x: Spread) -> Spread:
        r = 1 / (x * x)
        return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x

    xp, shifted = library(y, k), k + _STIRLING_SHIFT
    skipped = math.prod((1 + y / (k + i) for i in range(_STIRLING_SHIFT)), start=xp.ones(()))
    main = (y + shifted - 0.5) * xp.log1p(y / shifted) - y + y * xp.log1p(_STIRLING_SHIFT / k)
    return main + tail(y + shifted) - tail(shifted) - xp.log(skipped)


class AbstractCounts(Likelihood):
    """Poisson counts, whose rate may itself be random.

    The `constant` is log Poisson(y | y), so the misfit keeps its digits however large y is.
    """

    def sample(
        self,
        mean: np.ndarray,
        spread: Spread,
        random: np.random.Generator,
        *,
        pointwise: bool = False,
    ) -> np.ndarray:
        rate = self._rates(np.clip(np.nan_to_num(mean), 0, 1e15), np.asarray(spread), random)
        return np.where(np.isnan(mean), np.nan, random.poisson(np.minimum(rate, 1e18)))

    def check(self, column: str, y: np.ndarray) -> None:
        super().check(column, y)
        y = y[~np.isnan(y)]
        if (y < 0).any():
            raise InputError(
                f"{column!r} holds {y.min():g}, and the {self.name} likelihood needs counts of "
                "0 or more. Blank the negative values, or use the normal likelihood."
            )
        if (y <= 1).all() and (y % 1).any():
            raise InputError(
                f"{column!r} looks like proportions, and the {self.name} likelihood needs counts. "
                "Multiply by the population, or use normal or lognormal."
            )

    def _constant(self, y: Values) -> Spread:
        xp = library(y)
        return y * xp.log(xp.where(y > 0, y, 1)) - y - _log_rising(y, 1.0)

    def _log_ratio(self, y: Values, mean: Values) -> Values:
        """y log(y / mean) - y."""
        xp = library(y, mean)
        return -y - y * xp.log(mean / xp.where(y > 0, y, 1))

    @abc.abstractmethod
    def _rates(self, mean: np.ndarray, k: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The Poisson rate behind each count."""


@final
class Poisson(AbstractCounts):
    """p(y) = mean^y exp(-mean) / y!, whose variance is its mean."""

    name = "poisson"
    spread = None

    def variance(self, mean: Values, spread: Spread = 1.0) -> Values:
        return mean

    def _misfit(self, y: Values, mean: Values, spread: Spread) -> Values:
        return self._log_ratio(y, mean) + mean

    def _rates(self, mean: np.ndarray, k: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return mean


class AbstractGammaPoisson(AbstractCounts):
    """Poisson counts whose rate is gamma, with the shape k = `dispersion`."""

    spread = "dispersion"

    def variance(self, mean: Values, spread: Spread = 1.0) -> Values:
        return mean + mean**2 / spread

    def _misfit(self, y: Values, mean: Values, spread: Spread) -> Values:
        growth = (spread + y) * library(mean, spread).log1p(mean / spread)
        return self._log_ratio(y, mean) + growth - _log_rising(y, spread)

    def _rates(self, mean: np.ndarray, k: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.gamma(k, mean / k)


@final
class NegativeBinomial(AbstractGammaPoisson):
    """p(y) = C(y + k - 1, y) q^k (1 - q)^y with q = k / (k + mean): variance mean + mean^2 / k."""

    name = "negative_binomial"


@final
class RobustNegativeBinomial(AbstractGammaPoisson):
    """A negative binomial in which one report in fifty is an outlier: a contamination mixture.

    An outlier has P(Y >= y) = c / (y + c) with c = mean + 1. That tail is so long that a missed
    day or a hundredfold backlog pulls on log(mean) no harder than a single case does. The `weight`
    averages the two parts' information by the chance that the report is each one's, as in
    iteratively reweighted least squares.
    """

    name = "robust"
    contamination: ClassVar[float] = 0.02

    def outlier_probability(self, y: Values, mean: Values, spread: Spread) -> Values:
        """The chance that a report is an outlier, given its value."""
        xp = library(y, mean, spread)
        return xp.where(xp.isnan(y), 0, self._doubt(*self._safe(y, mean), spread))

    def _parts(self, y: Values, mean: Values, spread: Spread) -> tuple[Values, Values]:
        """The log densities, less the constant, of being ordinary and of being an outlier."""
        c, xp = mean + 1, library(y, mean)
        wild = xp.log(self.contamination * c / ((y + c) * (y + c + 1))) - self._constant(y)
        return math.log1p(-self.contamination) - super()._misfit(y, mean, spread), wild

    def _misfit(self, y: Values, mean: Values, spread: Spread) -> Values:
        return -library(y, mean, spread).logaddexp(*self._parts(y, mean, spread))

    def _doubt(self, y: Values, mean: Values, spread: Spread) -> Values:
        xp, (ordinary, wild) = library(y, mean, spread), self._parts(y, mean, spread)
        return xp.exp(wild - xp.logaddexp(ordinary, wild))

    def _weight(self, y: Values, mean: Values, spread: Spread) -> Values:
        doubt = self._doubt(y, mean, spread)
        return (1 - doubt) / self.variance(mean, spread) + doubt / (3 * (mean + 1) ** 2)

    def _rates(self, mean: np.ndarray, k: np.ndarray, random: np.random.Generator) -> np.ndarray:
        # The ratio of two exponentials has the outliers' tail, up to the rounding of small counts.
        wild = (mean + 1) * np.divide(*random.exponential(size=(2, *mean.shape)))
        is_wild = random.random(mean.shape) < self.contamination
        return np.where(is_wild, wild, super()._rates(mean, k, random))


LIKELIHOODS: dict[str, Likelihood] = {
    family.name: family()
    for family in (Normal, LogNormal, Poisson, NegativeBinomial, RobustNegativeBinomial)
}


def named(name: str | Likelihood) -> Likelihood:
    """The likelihood that `name` spells, in any case and with or without its underscore."""
    if isinstance(name, Likelihood):
        return name
    spellings = {known.replace("_", ""): family for known, family in LIKELIHOODS.items()}
    spellings["negbin"] = NegativeBinomial()
    if (key := re.sub(r"[-_ ]", "", str(name).lower())) not in spellings:
        raise unknown_name("likelihood", name, LIKELIHOODS)
    return spellings[key]
