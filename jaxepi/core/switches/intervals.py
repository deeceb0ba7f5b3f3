"""Interval arithmetic on JAX's operations: bounds on a result, from bounds on its arguments.

The bounds may be wider than the true range, and close in on it as the interval shrinks. Rounding
is not directed outwards: it can only move a switch by a few units in the last place.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

# These are linear, and rise with every argument.
REARRANGING = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy"),
    *("cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "reduce_sum", "reshape"),
    *("rev", "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack"),
    *("stop_gradient", "transpose", "unstack"),
}
_RISING = {*REARRANGING, "min", "max", "clamp"}
# Between their switches, turns and poles these are monotone in each argument: corners bound them.
_MONOTONE = {
    *("sub", "neg", "mul", "div", "rem", "pow", "integer_pow", "square", "abs", "sqrt", "rsqrt"),
    *("cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "tan", "atan", "sinh", "tanh"),
    *("erf", "erfc"),
}
_CRESTS = {"cos": 0, "sin": math.pi / 2}
KNOWN = {*_RISING, *_MONOTONE, *_CRESTS, "dot_general"}


class Interval(NamedTuple):
    low: Array
    high: Array


def low(value: Interval | Array) -> Array:
    return value.low if isinstance(value, Interval) else value


def _high(value: Interval | Array) -> Array:
    return value.high if isinstance(value, Interval) else value


def apply(
    name: str,
    function: Callable[..., PyTree],
    inputs: Sequence[Interval | Array],
) -> list[Interval]:
    """Bounds on each result of the `KNOWN` operation `name`, which `function` computes."""
    if name in _RISING:
        ends = (jax.tree.leaves(function(*map(end, inputs))) for end in (low, _high))
        return [Interval(*pair) for pair in zip(*ends, strict=True)]
    if name == "dot_general":
        a, b = ((low(x) + _high(x)) / 2 for x in inputs)
        da, db = ((_high(x) - low(x)) / 2 for x in inputs)
        middle, radius = function(a, b), function(abs(a) + da, db) + function(da, abs(b))
        return [Interval(middle - radius, middle + radius)]
    choices = (x if isinstance(x, Interval) else [x] for x in inputs)
    corners = [function(*corner) for corner in itertools.product(*choices)]
    least, most = (functools.reduce(pick, corners) for pick in (jnp.minimum, jnp.maximum))
    if name not in _CRESTS:
        return [Interval(least, most)]

    def holds(angle: float) -> Array:
        first, last = (jnp.floor((x - _CRESTS[name] - angle) / math.tau) for x in inputs[0])
        return first != last

    return [Interval(jnp.where(holds(math.pi), -1, least), jnp.where(holds(0), 1, most))]
