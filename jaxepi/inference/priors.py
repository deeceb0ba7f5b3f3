"""Priors, from text such as `lognormal(0.2, 0.5)`."""

import math
import re
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.symbolic import expression
from jaxepi.core.values import NON_NEGATIVE, UNBOUNDED, UNIT_INTERVAL, Bounds

# A gamma or beta density with a shape below 1 is infinite at an end, where a fit would then go.
_FAMILIES = {
    "normal": ("mean, sd", UNBOUNDED, "sd above 0", lambda a, b: b > 0),
    "lognormal": ("median, sd of the log", NON_NEGATIVE, "both above 0", lambda a, b: a > 0 < b),
    "gamma": (
        "shape, rate",
        NON_NEGATIVE,
        "shape >= 1 and rate > 0",
        lambda a, b: a >= 1 and b > 0,
    ),
    "beta": ("a, b", UNIT_INTERVAL, "both at least 1", lambda a, b: a >= 1 <= b),
}


class Prior(NamedTuple):
    family: str
    a: float
    b: float

    def __str__(self) -> str:
        return f"{self.family}({self.a!r}, {self.b!r})"

    @property
    def support(self) -> Bounds:
        return _FAMILIES[self.family][1]

    def log_density(self, x: Array) -> Array:
        family, a, b = self
        if family == "normal":
            return -0.5 * ((x - a) / b) ** 2 - math.log(b * math.sqrt(2 * math.pi))
        if family == "lognormal":
            return Prior("normal", math.log(a), b).log_density(jnp.log(x)) - jnp.log(x)
        rising = (a - 1) * jnp.log(x) if a > 1 else 0 * x
        if family == "gamma":
            return rising - b * x + a * math.log(b) - math.lgamma(a)
        falling = (b - 1) * jnp.log1p(-x) if b > 1 else 0
        return rising + falling + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)


def parse(name: str, text: Any) -> Prior:
    found = isinstance(text, str) and re.fullmatch(r"\s*([\w-]+)\s*\(([^,]+),([^,]+)\)\s*", text)
    if not found:
        forms = ", ".join(f"{family}({entry[0]})" for family, entry in _FAMILIES.items())
        raise InputError(f"The prior of {name} is {text!r:.60}. Write it as text: {forms}.")
    family = re.sub("[-_]", "", found[1].lower())
    if family not in _FAMILIES:
        raise unknown_name("prior", found[1], _FAMILIES)
    a, b = expression.constant(found[2]), expression.constant(found[3])
    arguments, _, rule, is_valid = _FAMILIES[family]
    if not (math.isfinite(a + b) and is_valid(a, b)):
        raise InputError(f"The prior of {name} is {text}, but {family}({arguments}) needs {rule}.")
    return Prior(family, a, b)
