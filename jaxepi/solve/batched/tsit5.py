"""One step of Tsitouras's 5(4) pair in every lane, each lane with its own time and step size.

Members lie along the last axis, so every operation is one vector instruction for several of them,
and a lane's arithmetic never depends on its neighbours. The state is a list of arrays: how its
rows are shared among them is the caller's choice, and changes no number.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi.solve import tolerances
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.step_size import rough_reciprocal, step_factor
from jaxepi.solve.peaks import Peak, higher

Rows = list[Float[Array, "... lane"]]
if TYPE_CHECKING:
    import diffrax

Field = Callable[[PyTree, Float[Array, " lane"], Rows], Rows]

# What a step that is not finite counts as, so that a broken lane gives up sooner.
_PENALTY = 32
# The shortest step may exceed the tolerance by this much: a jump, and not an unstable step.
_LARGEST_FORCED_ERROR = tolerances.INFECTED_FLOOR**-2


class Lanes(NamedTuple):
    """`slope` is that at `y`, if it is kept from step to step. `h` is the next step to try."""

    t: Array
    h: Array
    y: Rows
    slope: Rows | None
    steps: Array
    peaks: list[Peak]


class Stepper(NamedTuple):
    slope: Callable[..., Rows]
    error: Callable[..., Array]
    refused: Callable[..., Array]
    watched: Callable[[Rows], Rows]

    @classmethod
    def of(cls, field: Field, watched: Callable[[Rows], Rows], *, cpu: bool) -> "Stepper":
        """For the equations dy/dt = field(arguments, t, y), and the peaks of `watched(y)`."""

        # The time is worked out in here, so that it is dropped if the rates do not use it.
        def slope(
            arguments: PyTree, y: Rows, t: Array, h: Array, share: float, latest: PyTree
        ) -> Rows:
            when = t + share * h
            if latest is not None:
                # Stay on this side of the next switch, without losing the gradient in time.
                when += lax.stop_gradient(least(latest - when, 0))
            return field(arguments, when, y)

        apart = functools.partial(xla.kept_apart, cpu=cpu)
        return cls(apart(slope), apart(_error), apart(_refused), watched)

    def slope_at(self, arguments: PyTree, lanes: Lanes, latest: Array | None) -> Rows:
        return self.slope(arguments, lanes.y, lanes.t, lanes.h, 0.0, latest)

    def step(
        self,
        arguments: PyTree,
        lanes: Lanes,
        active: Array,
        stop: Array,
        latest: Array | None,
        tolerance: tuple[Array, Rows],
    ) -> Lanes:
        """Try a step that goes no further than `stop`, with no rate taken after `latest`."""
        t, y = lanes.t, lanes.y
        lands = lanes.h >= stop - t
        h = jnp.where(active, jnp.where(lands, stop - t, lanes.h), 0)
        stages, y1 = [lanes.slope or self.slope_at(arguments, lanes, latest)], y
        for share, weights in zip(_tsit5().tableau.c, _tsit5().tableau.a_lower, strict=True):
            y1 = _moved(y, h, weights, stages)
            stages.append(self.slope(arguments, y1, t, h, float(share), latest))
        error = self.error(*lax.stop_gradient((h, stages, y, y1, *tolerance)))

        tried = lax.stop_gradient(h)
        shortest = tolerances.shortest_step(lax.stop_gradient(t))
        refused = self.refused(active, error, tried, shortest)
        keep = refused == 0
        proposed = _most(tried * step_factor(error).astype(h.dtype), shortest)
        # A step that was cut short to land says nothing against the longer one.
        h_next = _most(jnp.where((lands & keep) | ~active, lanes.h, 0), proposed)
        steps = lanes.steps + jnp.where(active, jnp.where(error < jnp.inf, 1, _PENALTY), 0)

        peaks = []
        if lanes.peaks:
            rises = ([h * row for row in stages[i]] for i in (0, -1))
            curve = map(self.watched, (y, _moved(y, h, _middle_weights(), stages), y1, *rises))
            peaks = [
                higher(best, t, h, *rest) for best, *rest in zip(lanes.peaks, *curve, strict=True)
            ]
        new = (jnp.where(lands, stop, t + h), y1, lanes.slope and stages[-1], peaks)
        old = (t, y, lanes.slope, lanes.peaks)
        # Without the product by one this becomes a masked store, which AMD's AVX2 is slow at.
        t, y, slope, peaks = jax.tree.map(lambda a, b: jnp.where(keep, a, refused * b), new, old)
        return Lanes(t, h_next, y, slope, steps, peaks)


def _tsit5() -> "type[diffrax.Tsit5]":
    """Diffrax's, for its coefficients. A kept program need not import it."""
    import diffrax

    return diffrax.Tsit5


@functools.cache
def _middle_weights() -> np.ndarray:
    """The weights of the stages in the solution half way through a step."""

    def middle(stages: Array) -> Array:
        curve = _tsit5().interpolation_cls(t0=0.0, t1=1.0, y0=0 * stages[0], y1=None, k=stages)
        return curve.evaluate(0.5)

    with jax.core.eval_context():
        return np.asarray(jax.jit(middle)(np.eye(7)))


def _combine(weights: Iterable[float], stages: Sequence[Array]) -> Array:
    terms = (float(weight) * stage for weight, stage in zip(weights, stages, strict=True))
    return functools.reduce(operator.add, terms)


def _moved(y: Rows, h: Array, weights: np.ndarray, stages: Sequence[Rows]) -> Rows:
    return [row + h * _combine(weights, slopes) for row, *slopes in zip(y, *stages, strict=True)]


# These are one instruction. jnp.minimum and jnp.maximum pass NaN on, and do not vectorise.
def least(a: Array, b: ArrayLike) -> Array:
    return jnp.where(a <= b, a, b)


def _most(a: Array, b: ArrayLike) -> Array:
    return jnp.where(a > b, a, b)


def over_rows(join: Callable[..., Array], reduce: Callable[..., Array], rows: Array) -> Array:
    """Reduce all axes but the last. XLA vectorises a few explicit rows, but not a short sum."""
    rows = rows.reshape(-1, rows.shape[-1])
    return functools.reduce(join, list(rows)) if len(rows) <= 16 else reduce(rows, axis=0)


def _error(h: Array, stages: list[Rows], y0: Rows, y1: Rows, rtol: Array, atol: Rows) -> Array:
    """The mean square of the error over its tolerance. Single precision is enough to steer by."""
    sums = []
    for before, after, floor, *slopes in zip(y0, y1, atol, *stages, strict=True):
        allowed = floor + rtol * _most(jnp.abs(before), jnp.abs(after))
        share = h * _combine(_tsit5().tableau.b_error, slopes) * rough_reciprocal(allowed)
        sums.append(over_rows(operator.add, jnp.sum, jnp.square(share.astype(jnp.float32))))
    return functools.reduce(operator.add, sums) * (1 / sum(math.prod(y.shape[:-1]) for y in y0))


def _refused(active: Array, error: Array, h: Array, shortest: Array) -> Array:
    """One where a lane stays as it was, and zero where it takes the step."""
    keep = active & (error <= jnp.where(h <= shortest, _LARGEST_FORCED_ERROR, 1.0))
    return jnp.where(keep, 0, jnp.ones_like(h))
