"""Values that follow from the unknowns: `r0`, `peak(I)`, `peak_time(I)`, `final(R)`, `1/gamma`."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.reproduction.next_generation import check_infected, reproduction
from jaxepi.core import inputs
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import as_array
from jaxepi.inference.layout import RTOL, Frame, Plan, Quantity
from jaxepi.inference.observation import expectation as expectation
from jaxepi.inference.observation import quantities as observables

_POINTS = 2049


def parse(model: Model, text: Any, shares: tuple[str, ...]) -> Quantity:
    if text in ("r0", "R0", "r0()") and text not in (*model.parameters, *model.compartments):
        check_infected(model)
        return Quantity("r0")
    found = re.fullmatch(r"\s*(peak|peak_time|final)\s*\((.*)\)\s*", str(text))
    of = observables.parse(model, found[2] if found else text)
    if of.has("incidence"):
        raise InputError(f"{text} needs a reporting interval. Read incidence from the forecast.")
    if not found and (of.has("state") or of.has("cumulative")):
        raise InputError(f"{text} changes in time. Ask for peak({text}) or final({text}).")
    for name in set(observables.names_of([of], "share")) - set(shares):
        raise InputError(f"This fit has no share named {name}. Leave it out of {text}.")
    return Quantity(found[1] if found else "value", of)


def _peak(ts: Array, values: Array) -> tuple[Array, Array]:
    """The top of the parabola through the highest point and its neighbours, and its time."""
    top = jnp.argmax(lax.stop_gradient(values), axis=0)
    left, middle, right = (
        jnp.take_along_axis(values, jnp.clip(top + i, 0, len(ts) - 1)[None], axis=0)[0]
        for i in (-1, 0, 1)
    )
    bend = left - 2 * middle + right
    turns = (top > 0) & (top < len(ts) - 1) & (bend < 0)
    shift = jnp.where(turns, (left - right) / (2 * jnp.where(turns, bend, 1)), 0)
    return middle - shift * (left - right) / 4, ts[top] + shift * ts[1] + 0 * middle


def values(plan: Plan, frame: Frame, theta: Array) -> Array:
    """Each of the plan's quantities, as (quantity, lane). Courses run from 0 to `frame.until`."""
    ts, rows = jnp.linspace(0, frame.until, _POINTS), jnp.arange(_POINTS)
    timed = [q.of for q in plan.quantities if q.of and q.kind != "value"]
    timed = list(dict.fromkeys(timed))
    dense = frame._replace(ts=ts, at=rows)
    courses: Any = timed and expectation.observed(plan, dense, theta, timed, RTOL)[0]

    def r0(column: Array) -> Array:
        return reproduction(*expectation.member(plan, frame, column), ts[0]).value

    def one(quantity: Quantity) -> Array:
        kind, of = quantity
        if of is None:
            return jax.vmap(r0, in_axes=-1)(theta)
        if kind == "value":
            terms = {t.name: expectation.parameter(plan, frame, theta, t, ts[:1]) for t in of.terms}
            return of.formula.evaluate(terms)[0]
        course = courses[:, timed.index(of)]
        return course[-1] if kind == "final" else _peak(ts, course)[kind == "peak_time"]

    return jnp.stack([one(quantity) for quantity in plan.quantities])


def r0_of(model: Model, y0: Any, values: Mapping[str, Any]) -> float:
    """One R0, by the program that `r0` compiles, which every fit of this model can share."""
    arrays = {name: as_array(name, value) for name, value in values.items()}
    changed = inputs.assign(model, as_array("init", y0), arrays)
    return float(reproduction(*changed, as_array("t", 0.0)).value)


def values_at(plan: Plan, frame: Frame, u: Array, *, cpu: bool) -> Array:
    """A program for `compiled`: from (lane, unknown) to (lane, quantity)."""
    return values(plan, frame, plan.natural(u.T, frame.scale)).T


def values_and_slopes(plan: Plan, frame: Frame, u: Array) -> tuple[Array, Array]:
    """The same, and the slopes as (lane, quantity, unknown)."""
    found, slopes, _ = expectation.with_slopes(
        plan, frame, u.T, lambda theta: (values(plan, frame, theta), None)
    )
    return found.T, jnp.pad(slopes.T, ((0, 0), (0, 0), (0, len(plan.dispersions))))
