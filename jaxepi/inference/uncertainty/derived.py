"""Values that follow from the unknowns: `r0`, `peak(I)`, `peak_time(I)`, `final(R)`, `1/gamma`."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis.reproduction.next_generation import check_infected, reproduction
from jaxepi.core import inputs
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import as_array
from jaxepi.inference.layout import Arrays, Layout, compiled, in_tiles
from jaxepi.inference.observation import expectation, quantities
from jaxepi.inference.observation.expectation import Theta
from jaxepi.inference.observation.quantities import Observable
from jaxepi.inference.posterior import Posterior
from jaxepi.solve import peaks

_POINTS = 2049


class Derived(NamedTuple):
    """Its `kind` is "r0", or the "peak", "peak_time", "final" or plain "value" of `of`."""

    kind: str
    of: Observable | None = None

    @property
    def is_timed(self) -> bool:
        """Whether it needs the model's course."""
        return self.kind not in ("r0", "value")


def r0_name(model: Model) -> str:
    """What R0 is called, in a model that may have a parameter named r0."""
    taken = (*model.parameters, *model.compartments)
    return next((name for name in ("r0", "R0") if name not in taken), "r0()")


def parse(posterior: Posterior, text: str) -> Derived:
    """The derived value that `text` names."""
    model = posterior.model
    if text in ("r0", "R0", "r0()") and text not in (*model.parameters, *model.compartments):
        check_infected(model)
        return Derived("r0")
    found = re.fullmatch(r"\s*(peak|peak_time|final)\s*\((.*)\)\s*", str(text))
    of = quantities.parse(model, found[2] if found else text)
    if of.has("incidence"):
        raise InputError(f"{text} needs a reporting interval. Read incidence from the forecast.")
    if not found and (of.has("state") or of.has("cumulative")):
        raise InputError(f"{text} changes in time. Ask for peak({text}) or final({text}).")
    for name in set(quantities.names_of([of], "share")) - set(posterior.layout.shares):
        raise InputError(f"This fit has no share named {name}. Leave it out of {text}.")
    return Derived(found[1] if found else "value", of)


def values(
    layout: Layout, wanted: tuple[Derived, ...], arrays: Arrays, until: ArrayLike, theta: Theta
) -> Float[Array, "quantity lane"]:
    """Each of `wanted`. Courses run from 0 to `until`, on the model's clock."""
    ts, everywhere = jnp.linspace(0, until, _POINTS), np.tile(np.arange(_POINTS), (2, 1))
    timed = list(dict.fromkeys(q.of for q in wanted if q.of and q.is_timed))
    reads = [everywhere] * len(timed)
    courses = expectation.observed(layout, arrays, theta, ts, timed, reads)[0] if timed else []

    def r0(column: Array) -> Array:
        return reproduction(*expectation.member(layout, arrays, column), ts[0]).value

    def one(kind: str, of: Observable | None) -> Array:
        if of is None:
            return jax.vmap(r0, in_axes=-1)(theta)
        if kind == "value":
            at_start = (expectation.parameter(layout, arrays, theta, t, ts[:1]) for t in of.terms)
            return of.formula.evaluate(dict(zip(of.formula.names, at_start, strict=True)))[0]
        course = courses[timed.index(of)]
        return course[-1] if kind == "final" else peaks.of_samples(ts, course)[kind == "peak_time"]

    return jnp.stack([one(*quantity) for quantity in wanted])


def r0_of(model: Model, y0: ArrayLike, values: Mapping[str, ArrayLike]) -> float:
    """One R0, by the program that `r0` compiles, which every fit of this model can share."""
    arrays = {name: as_array(name, value) for name, value in values.items()}
    changed = inputs.assign(model, as_array("init", y0), arrays)
    return float(reproduction(*changed, as_array("t", 0.0)).value)


def _program(
    layout: Layout,
    wanted: tuple[Derived, ...],
    arrays: Arrays,
    u: Array,
    until: Array,
    *,
    cpu: bool,
) -> Array:
    return values(layout, wanted, arrays, until, arrays.transform.natural(u).T).T


def at(
    posterior: Posterior, wanted: tuple[Derived, ...], u: np.ndarray, until: float
) -> Float[np.ndarray, "point quantity"]:
    """Each of `wanted` at each row of the coordinates `u`."""
    layout = posterior.layout
    if len(u) <= layout.lanes and wanted == (Derived("r0"),):
        rows = (dict(zip(layout.paths, x, strict=False)) for x in posterior.unknowns.natural(u))
        return np.array([[r0_of(posterior.model, posterior.y0, row)] for row in rows])
    # They do not depend on the data, and so neither does their compiled code.
    jobs = [(Arrays(*posterior.arrays[:3]), u)]
    program = compiled(_program, layout, wanted, hinted=False)
    return in_tiles(program, layout.lanes, jobs, np.float64(until))[0]
