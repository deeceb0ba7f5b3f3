"""The first switch of conditions that are not linear in time, by interval bisection.

A stretch of time is passed only when bounds on every condition show that none switches in it. So
a pulse is found however narrow it is, where samples on any grid could miss it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.core.switches.conditions import Program

# Bounds cannot part two curves that all but coincide. After this many tries the search looks at
# this many evenly spaced times in their place, and says that it is not sure.
_SAMPLES = 16_384
# Close to a switch, loose bounds would have the search creep. After some tries, a stretch that
# is this small a share of the span is judged by its ends.
_NARROW, _SOME = 1e-7, 256


class _Bracket(NamedTuple):
    """Nothing switches up to `clear`, and something has by `past`."""

    clear: Array
    past: Array
    width: Array
    tries: Array
    sure: Array


def _ulp(t: Array) -> Array:
    return jnp.finfo(t.dtype).eps * (1 + jnp.abs(t))


def _levels(program: Program, values: Sequence[Array]) -> Float[Array, " condition"]:
    """Numbers that change when a condition switches, and only then."""
    pairs = zip(program.conditions, values, strict=True)
    levels = jnp.concatenate(
        [jnp.ravel(jnp.floor(x) if c.whole else jnp.sign(x)) for c, x in pairs]
    )
    return jnp.where(jnp.isnan(levels), 0.5, levels)


def first_switch(
    program: Program, arrays: Sequence[Array], start: Array, end: Array
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The time just before the first switch, whether there is one, and whether that is sure.

    Its derivative in `arrays` is that of the root of its condition g: -(dg/darrays) / (dg/dt).
    """
    fixed = lax.stop_gradient(list(arrays))

    def levels(t: Array) -> Array:
        return _levels(program, program.values(t, fixed))

    def look(s: _Bracket) -> _Bracket:
        stop = jnp.minimum(jnp.minimum(s.clear + s.width, end), (s.clear + s.past) / 2)
        width, changed = stop - s.clear, jnp.any(levels(stop) != first)
        lows, highs = zip(*program.bounds(s.clear, stop, fixed), strict=True)
        steady = jnp.all(_levels(program, lows) == _levels(program, highs))
        steady |= (width <= 4 * _ulp(stop)) | (
            (s.tries > _SOME) & (width <= _NARROW * (end - start))
        )
        sampled = ~steady & (s.tries > _SAMPLES) & (width <= (end - start) / _SAMPLES)
        passed = ~changed & (steady | sampled)
        return _Bracket(
            jnp.where(passed, stop, s.clear),
            jnp.where(changed, stop, s.past),
            jnp.where(passed, 2 * width, width / 2) + _ulp(stop),
            s.tries + 1,
            s.sure & ~sampled,
        )

    first = levels(start)
    last = lax.while_loop(
        lambda s: (s.clear < end) & (s.past - s.clear > 2 * _ulp(s.clear)),
        look,
        _Bracket(start, jnp.full_like(start, jnp.inf), end - start, jnp.int32(0), jnp.bool_(True)),
    )
    found = last.past < jnp.inf
    # Conditions come in the order of computing, so the first that switches is the cause.
    before = jnp.where(found, jnp.maximum(last.clear - _ulp(last.clear), start), start)
    which = jnp.argmax(levels(jnp.where(found, last.past + 2 * _ulp(last.clear), start)) != first)

    def condition(t: Array) -> Array:
        values = jnp.concatenate([jnp.ravel(x) for x in program.values(t, arrays)])
        return jnp.sum(jnp.where(jnp.arange(len(values)) == which, values, 0))

    def divide(linearised: Callable[[Array], Array], change: Array) -> Array:
        slope = linearised(jnp.ones_like(change))
        crosses = found & (jnp.abs(slope) > 0)
        return jnp.where(crosses, change, 0) / jnp.where(crosses, slope, 1)

    return lax.custom_root(condition, before, lambda _, t: t, divide), found, last.sure
