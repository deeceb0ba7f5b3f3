"""The time from an event to its report.

If X(t) counts the events up to t and the delay has the distribution function F, the reports up to
t number the convolution of X with dF. Taking X as linear between the points of a grid of step h
makes that the sum over k of w[k] X(t - k h), with the `weights` w.
"""

import abc
import dataclasses
import math
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import final

import numpy as np
from jaxtyping import Float

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.symbolic import expression
from jaxepi.core.values import as_numbers

MOST_LAGS = 1000
# The share of the longest delays that is cut off.
_TAIL = 1e-4
_USUAL_LAGS = 128
_FORMS = "gamma(mean, sd), lognormal(mean, sd), or the shares reported after 0, 1, 2, ... days"


@dataclasses.dataclass(frozen=True)
class Delay(abc.ABC):
    """The distribution of a delay, in the model's unit of time."""

    @abc.abstractmethod
    def cdf(self, x: np.ndarray) -> np.ndarray:
        """F(x), the share of events that are reported within `x`."""

    @abc.abstractmethod
    def written(self) -> str | list[float]:
        """The form that `as_delay` reads."""

    @property
    @abc.abstractmethod
    def longest(self) -> float:
        """The delay that one event in 10,000 exceeds."""

    @property
    def step(self) -> float:
        """The step of a grid that is fine enough for this delay."""
        return 1.0

    def weights(self, step: float | None = None) -> Float[np.ndarray, " lag"]:
        """The share of events reported 0, `step`, 2 `step`, ... later. They sum to 1.

        A delay between two points of the grid is split between them in proportion, which keeps
        the mean. That makes w the second difference of G(x) = E[max(x - delay, 0)], over the step.
        """
        step = step or self.step
        grid = step * np.arange(math.ceil(self.longest / step) + 2)
        weights = np.maximum(np.diff(self._integral(grid), 2, prepend=0), 0)
        return weights / weights.sum()

    @abc.abstractmethod
    def _integral(self, x: np.ndarray) -> np.ndarray:
        """G(x), the integral of F from 0 to x."""


@dataclasses.dataclass(frozen=True)
class AbstractContinuousDelay(Delay):
    """A delay that is given by its mean and standard deviation, as papers report them."""

    mean: float
    sd: float

    @property
    def step(self) -> float:
        """A power of 2, so that rows a whole number apart share their grid."""
        fine = 2.0 ** math.floor(math.log2(min(self.sd / 2, 1)))
        return max(fine, 2.0 ** math.ceil(math.log2(self.longest / _USUAL_LAGS)))

    def _integral(self, x: np.ndarray) -> np.ndarray:
        return x * self.cdf(x) - self.mean * self._length_biased_cdf(x)

    @abc.abstractmethod
    def _length_biased_cdf(self, x: np.ndarray) -> np.ndarray:
        """E[delay; delay <= x] / mean."""


@final
class GammaDelay(AbstractContinuousDelay):
    """A gamma delay, of shape (mean / sd)^2 and scale sd^2 / mean."""

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._incomplete_gamma(0, x)

    def written(self) -> str:
        return f"gamma({self.mean!r}, {self.sd!r})"

    @property
    def longest(self) -> float:
        from scipy import special

        return float(special.gammainccinv((self.mean / self.sd) ** 2, _TAIL)) * self._scale

    @property
    def _scale(self) -> float:
        return self.sd**2 / self.mean

    def _length_biased_cdf(self, x: np.ndarray) -> np.ndarray:
        return self._incomplete_gamma(1, x)

    def _incomplete_gamma(self, extra: int, x: np.ndarray) -> np.ndarray:
        from scipy import special

        return special.gammainc(self.mean / self._scale + extra, np.maximum(x, 0) / self._scale)


@final
class LogNormalDelay(AbstractContinuousDelay):
    """log(delay) ~ Normal(log(mean) - v / 2, v), with the variance v = log(1 + (sd / mean)^2)."""

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._normal_cdf(x, self._width / 2)

    def written(self) -> str:
        return f"lognormal({self.mean!r}, {self.sd!r})"

    @property
    def longest(self) -> float:
        width = self._width
        return self.mean * math.exp(width * (NormalDist().inv_cdf(1 - _TAIL) - width / 2))

    @property
    def _width(self) -> float:
        return math.sqrt(math.log1p((self.sd / self.mean) ** 2))

    def _length_biased_cdf(self, x: np.ndarray) -> np.ndarray:
        return self._normal_cdf(x, -self._width / 2)

    def _normal_cdf(self, x: np.ndarray, shift: float) -> np.ndarray:
        from scipy import special

        return special.ndtr(np.log(np.maximum(x, 1e-300) / self.mean) / self._width + shift)


@final
@dataclasses.dataclass(frozen=True)
class TabulatedDelay(Delay):
    """`shares[k]` of the events are reported k units of time later."""

    shares: tuple[float, ...]

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return (np.asarray(x)[..., None] >= np.arange(len(self.shares))) @ np.array(self.shares)

    def written(self) -> list[float]:
        return list(self.shares)

    @property
    def longest(self) -> float:
        return len(self.shares) - 1.0

    def _integral(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x[:, None] - np.arange(len(self.shares)), 0) @ np.array(self.shares)


def as_delay(given: Delay | str | Sequence[float] | np.ndarray) -> Delay:
    """A delay from `"gamma(mean, sd)"`, `"lognormal(mean, sd)"`, or a table of shares."""
    if isinstance(given, Delay):
        return given
    if isinstance(given, str):
        return _parsed(given)
    shares = as_numbers("A delay", given)
    if shares.ndim != 1 or not 0 < len(shares) <= MOST_LAGS:
        raise InputError(f"The delay is {given!r:.60}. Give {_FORMS} (at most {MOST_LAGS:,}).")
    if not ((shares >= 0).all() and abs(shares.sum() - 1) < 0.02):
        raise InputError(
            f"The shares of a delay must be 0 or more and sum to 1, but sum to {shares.sum():g}. "
            "Divide them by their sum, and give what is never reported as the share."
        )
    return TabulatedDelay(tuple((shares / shares.sum()).tolist()))


def _parsed(text: str) -> Delay:
    if not (found := re.fullmatch(r"\s*([\w-]+)\s*\(([^,]+),([^,]+)\)\s*", text)):
        raise InputError(f"The delay is {text!r:.60}. Give {_FORMS}.")
    families = {"gamma": GammaDelay, "lognormal": LogNormalDelay}
    if (family := re.sub("[-_]", "", found[1].lower())) not in families:
        raise unknown_name("delay", found[1], families)
    mean, sd = expression.constant(found[2]), expression.constant(found[3])
    if not (1e-9 < mean < 1e9 and mean / 1000 <= sd <= 10 * mean):
        raise InputError(
            f"The delay is {text}, but {family}(mean, sd) needs a positive mean, and an sd from "
            "a thousandth of it to ten times it."
        )
    return families[family](mean, sd)
