"""Priors, from text such as `lognormal(0.2, 0.5)`."""

import abc
import dataclasses
import math
import re
from collections.abc import Sequence
from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.symbolic import expression
from jaxepi.core.values import NON_NEGATIVE, UNBOUNDED, UNIT_INTERVAL, Bounds
from jaxepi.inference.transforms import Values, library


@dataclasses.dataclass(frozen=True)
class Prior(abc.ABC):
    """A density with two parameters, `a` and `b`, on the values of its `support`."""

    a: float
    b: float

    family: ClassVar[str]
    support: ClassVar[Bounds]
    _arguments: ClassVar[str]
    _rule: ClassVar[str]

    def __str__(self) -> str:
        return f"{self.family}({self.a!r}, {self.b!r})"

    @abc.abstractmethod
    def log_density(self, x: Values) -> Values:
        """At each entry of `x`, with every constant."""

    @abc.abstractmethod
    def _is_valid(self) -> bool: ...


@final
class NormalPrior(Prior):
    family, support, _arguments, _rule = "normal", UNBOUNDED, "mean, sd", "sd above 0"

    def log_density(self, x: Values) -> Values:
        return -0.5 * ((x - self.a) / self.b) ** 2 - math.log(self.b * math.sqrt(2 * math.pi))

    def _is_valid(self) -> bool:
        return self.b > 0


@final
class LogNormalPrior(Prior):
    family, support = "lognormal", NON_NEGATIVE
    _arguments, _rule = "median, sd of the log", "both above 0"

    def log_density(self, x: Values) -> Values:
        log = library(x).log(x)
        return NormalPrior(math.log(self.a), self.b).log_density(log) - log

    def _is_valid(self) -> bool:
        return self.a > 0 and self.b > 0


# A gamma or beta density with a shape below 1 is infinite at an end, where a fit would then go.
@final
class GammaPrior(Prior):
    family, support = "gamma", NON_NEGATIVE
    _arguments, _rule = "shape, rate", "shape >= 1 and rate > 0"

    def log_density(self, x: Values) -> Values:
        a, b = self.a, self.b
        return _log_power(x, a - 1) - b * x + a * math.log(b) - math.lgamma(a)

    def _is_valid(self) -> bool:
        return self.a >= 1 and self.b > 0


@final
class BetaPrior(Prior):
    family, support, _arguments, _rule = "beta", UNIT_INTERVAL, "a, b", "both at least 1"

    def log_density(self, x: Values) -> Values:
        a, b = self.a, self.b
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return _log_power(x, a - 1) + _log_power(1 - x, b - 1) + constant

    def _is_valid(self) -> bool:
        return self.a >= 1 and self.b >= 1


def _log_power(x: Values, power: float) -> Values:
    return power * library(x).log(x) if power else 0 * x


_FAMILIES = {kind.family: kind for kind in (NormalPrior, LogNormalPrior, GammaPrior, BetaPrior)}


def log_densities(
    priors: Sequence[Prior | None], x: Float[Values, "unknown ..."]
) -> Float[Values, "unknown ..."]:
    """The log density of each unknown under its prior, or 0 where it has none.

    Unknowns with the same prior, such as the levels of a schedule, are evaluated as one vector.
    """
    xp = library(x)
    total = xp.zeros_like(x)
    for prior in dict.fromkeys(filter(None, priors)):
        own = np.array([other == prior for other in priors]).reshape(-1, *(1,) * (x.ndim - 1))
        # A half lies within every support, so the others' entries stay finite.
        total = xp.where(own, prior.log_density(xp.where(own, x, 0.5)), total)
    return total


def parse(name: str, text: object) -> Prior:
    """The prior that `text` spells, for the unknown `name`."""
    found = isinstance(text, str) and re.fullmatch(r"\s*([\w-]+)\s*\(([^,]+),([^,]+)\)\s*", text)
    if not found:
        forms = ", ".join(f"{family}({kind._arguments})" for family, kind in _FAMILIES.items())
        raise InputError(f"The prior of {name} is {text!r:.60}. Write it as text: {forms}.")
    if (family := re.sub("[-_]", "", found[1].lower())) not in _FAMILIES:
        raise unknown_name("prior", found[1], _FAMILIES)
    prior = _FAMILIES[family](expression.constant(found[2]), expression.constant(found[3]))
    if not (math.isfinite(prior.a + prior.b) and prior._is_valid()):
        raise InputError(
            f"The prior of {name} is {text}, but {family}({prior._arguments}) needs {prior._rule}."
        )
    return prior
