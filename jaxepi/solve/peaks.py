"""Following the highest value of a solution from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Peak(NamedTuple):
    """The highest value over the whole span, and when it is first reached."""

    value: Array
    time: Array


def higher(
    best: Peak, t0: Array, h: Array, y0: Array, middle: Array, y1: Array, rise0: Array, rise1: Array
) -> Peak:
    """`best`, or the highest point of one step where that is higher.

    The step is the quartic through its ends and middle whose end slopes are `rise / h`.
    """
    excess, bend, sag = y1 - y0 - rise0, rise1 - rise0, 16 * (middle - y0) - 8 * rise0
    c2, c3, c4 = (
        sag - 5 * excess + bend,
        14 * excess - 3 * bend - 2 * sag,
        sag - 8 * excess + 2 * bend,
    )
    turns = (rise0 > 0) & (rise1 < 0)
    u = lax.stop_gradient(rise0 / jnp.where(turns, -bend, 1))
    u = jnp.where(turns, u, 1)
    for _ in range(2):
        gradient = rise0 + u * (2 * c2 + u * (3 * c3 + u * 4 * c4))
        curvature = 2 * c2 + u * (6 * c3 + u * 12 * c4)
        concave = turns & (curvature < 0)
        u -= jnp.where(concave, gradient, 0) / jnp.where(concave, curvature, 1)
        u = jnp.where(u < 0, 0, jnp.where(u > 1, 1, u))
    value = jnp.where(turns, y0 + u * (rise0 + u * (c2 + u * (c3 + u * c4))), y1)
    time = t0 + h * jnp.where(turns, u, 1)
    better = value > best.value
    return Peak(jnp.where(better, value, best.value), jnp.where(better, time, best.time))


def after_jump(best: Peak, value: Array, t: Array) -> Peak:
    """`best`, or the value that a pulse has left, on which no step has ended."""
    better = value > best.value
    return Peak(jnp.where(better, value, best.value), jnp.where(better, t, best.time))


def of_samples(ts: Float[Array, " time"], values: Float[Array, "time ..."]) -> Peak:
    """The peak of a curve known only at evenly spaced `ts`, by a parabola round its top sample."""
    top = jnp.argmax(lax.stop_gradient(values), axis=0)
    first = jnp.clip(top - 1, 0, len(ts) - 3)
    y0, middle, y1 = (jnp.take_along_axis(values, first[None] + i, axis=0)[0] for i in range(3))
    rises = 4 * middle - 3 * y0 - y1, 3 * y1 + y0 - 4 * middle
    value, time = higher(Peak(y0, ts[first]), ts[first], ts[2] - ts[0], y0, middle, y1, *rises)
    return Peak(value, time + 0 * middle)
