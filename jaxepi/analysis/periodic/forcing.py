"""The period with which a model's rates repeat, read from the operations that JAX records.

Each value is followed as a slope times t, plus something periodic. `cos`, `floor` and `mod` of a
value with a slope each add a frequency. Any other use of such a value, as in `t < 100` or
`exp(-t)`, never repeats. Sampling the rates could not rule out one short lockdown.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.compiling import quick_jit
from jaxepi.analysis.tolerances import CANCELLED, SAME
from jaxepi.core import dynamics, events, skeleton, structure
from jaxepi.core.model import Model

# The common period may be this many times the longest: 7 for weeks within years of 365 days.
MOST_MULTIPLES = 30
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_REPEAT_AFTER = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_ROUNDINGS = {"floor", "ceil", "round"}
_LINEAR = {"add", "sub", "neg", "broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze"}


class _Trend(NamedTuple):
    """A value, its mean slope in time if it may have one, and whether it changes at all."""

    value: Array
    slope: Array | None = None
    varies: bool = False


class _Frequencies:
    """`found` are the cycles per unit of time, and `drifts` the slopes that must be zero."""

    def __init__(self) -> None:
        self.found: list[Array] = []
        self.drifts: list[Array] = []

    def read(self, closed: jex.ClosedJaxpr, inputs: Sequence[_Trend]) -> list[_Trend]:
        jaxpr, given = closed.jaxpr, [*map(_Trend, closed.consts), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def trend(atom: jex.Var | jex.Literal) -> _Trend:
            if isinstance(atom, jex.Literal):
                return _Trend(jnp.asarray(atom.val, getattr(atom.aval, "dtype", None)))
            return known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [trend(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [trend(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: jex.JaxprEqn, given: list[_Trend]) -> list[_Trend]:
        primitive, options = equation.primitive, equation.params
        if options.get("name") == "jaxepi_ratio":
            primitive, options = jax.lax.div_p, {}
            values = [jnp.divide(*(one.value for one in given))]
        elif primitive.name in _CALLS:
            return self.read(options.get("jaxpr") or options["call_jaxpr"], given)
        else:
            values = jax.tree.leaves(primitive.bind(*(one.value for one in given), **options))
        is_sloped = any(one.slope is not None for one in given)
        slope = self._slope(primitive, options, given) if is_sloped else None
        varies = any(one.varies for one in given)
        return [
            _Trend(v, None if slope is None else jnp.broadcast_to(slope, jnp.shape(v)), varies)
            for v in values
        ]

    def _slope(self, primitive: jex.Primitive, options: dict, given: list[_Trend]) -> Array | None:
        name, first, last = primitive.name, given[0], given[-1]
        slopes = [jnp.zeros(jnp.shape(x.value)) if x.slope is None else x.slope for x in given]
        is_cast = name == "convert_element_type"
        if name in _LINEAR:
            slope, size = (primitive.bind(*s, **options) for s in (slopes, map(abs, slopes)))
            size = abs(slopes[0]) + abs(slopes[1]) if name == "sub" else abs(size)
            return jnp.where(abs(slope) > CANCELLED * size, slope, 0)
        if name == "mul" and not (first.varies and last.varies):
            return slopes[0] * last.value + slopes[1] * first.value
        if name == "div" and not last.varies and jnp.result_type(last.value).kind == "f":
            return slopes[0] / last.value
        if is_cast and jnp.issubdtype(options["new_dtype"], jnp.floating):
            return slopes[0]
        if name in _ROUNDINGS or (is_cast and jnp.issubdtype(options["new_dtype"], jnp.integer)):
            self.found.append(slopes[0])
            return slopes[0]
        if name == "select_n":
            self.drifts += [slope - slopes[1] for slope in slopes[2:]]
            return slopes[1]
        if name in _REPEAT_AFTER or (name == "rem" and not last.varies):
            self.found.append(slopes[0] / _REPEAT_AFTER.get(name, last.value))
        else:
            self.drifts += slopes
        return None


def period_of(model: Model) -> Float[Array, ""]:
    """A time after which all rates and pulses repeat: 0 if nothing changes, NaN if none exists.

    It works under `jit`, `vmap` and `grad`.
    """
    (form, arrays), t, y = skeleton.split(model), jnp.zeros(()), jnp.ones(structure.size(model))

    def moves(t: Array, y: Array, arrays: list[Array]) -> list[Array]:
        own, due = form.join(arrays), jnp.ones(len(events.pulses(model)), bool)
        pulsed = events.apply_pulses(own, t, y, due)[0] if len(due) else y
        return [dynamics.flow_rates(own, t, y), pulsed]

    closed = jax.make_jaxpr(moves)(t, y, arrays)
    reader, moving = _Frequencies(), [_Trend(t, t + 1, True), _Trend(y, None, True)]
    results = reader.read(closed, [*moving, *map(_Trend, arrays)])
    drifts = [*reader.drifts, *(one.slope for one in results if one.slope is not None)]
    for every in events.periods(model):
        if every is None:
            drifts.append(jnp.ones(()))
        else:
            reader.found.append(1 / every)
    frequencies, drift = (
        jnp.abs(jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, parts)]))
        for parts in (reader.found, drifts)
    )
    lowest = jnp.min(jnp.where(frequencies > 0, frequencies, jnp.inf))
    periods = np.arange(1, MOST_MULTIPLES + 1) / lowest
    turns = periods[:, None] * frequencies
    fits = jnp.all(jnp.abs(turns - jnp.round(turns)) < SAME, axis=1)
    return jnp.where(jnp.any(fits) & jnp.all(drift == 0), periods[jnp.argmax(fits)], jnp.nan)


def origin(model: Model, period: Array) -> Array:
    """The first whole number of periods from which every pulse has begun to repeat."""
    if not events.pulses(model):
        return jnp.zeros(())
    gaps = [period if every is None else every for every in events.periods(model)]
    missed = events.next_times(model, 0.0) - jnp.array(gaps)
    return period * jnp.maximum(jnp.floor(jnp.max(missed) / period) + 1, 0)


_compiled = quick_jit(lambda form, arrays: period_of(form.join(arrays)))


def known_period(model: Model) -> float:
    """The same for a model that is not traced."""
    return float(_compiled(*skeleton.split(model)))


def not_periodic(model: Model) -> str:
    return (
        f"The rates of {model.name} do not repeat: one changes only once or drifts, a pulse has "
        f"listed times, or the periods have no common multiple within {MOST_MULTIPLES} times the "
        "longest."
    )
