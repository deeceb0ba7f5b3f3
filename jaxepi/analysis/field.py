"""A model's rates and their slopes, compiled once and handed to NumPy.

Every compilation costs about a second, so the searches and checks share this one small program.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis.compiling import quick_jit
from jaxepi.core import dynamics, paths, skeleton, structure
from jaxepi.core.conserved import Samples
from jaxepi.core.model import Model
from jaxepi.core.skeleton import Skeleton

# Two distances from a boundary, at which a power of the distance neither shows nor underflows.
_JUST_INSIDE = (1e-80, 1e-160)
Builder = Callable[[Array], Model]


@functools.lru_cache(maxsize=64)
def _builder(form: Skeleton) -> Builder:
    """One object for each skeleton, as to compare two would take longer than a compiled call."""
    return form.from_vector


def along(model: Model, path: str | None) -> tuple[Builder, np.ndarray, np.ndarray]:
    """Three things such that `build(base + p * direction)` is the model with p at `path`."""
    ends = (paths.put(model, {path: np.asarray(p)}) if path else model for p in (0.0, 1.0))
    (form, low), (_, high) = map(skeleton.split, ends)
    base = skeleton.as_vector(low)
    return _builder(form), base, skeleton.as_vector(high) - base


class Coefficients(NamedTuple):
    """`base` and `direction` are from `along`. `people` are the weights of a diluted population."""

    base: np.ndarray
    direction: np.ndarray
    people: np.ndarray | None


def rates_at(build: Builder, numbers: Coefficients, t: Array, z: Array) -> Array:
    """`z` is the state, and then the free parameter."""
    model, y = build(z[-1] * numbers.direction + numbers.base), z[:-1]
    rates = dynamics.flow_rates(model, t, y)
    if numbers.people is None:
        return rates
    growth = numbers.people @ structure.stoichiometry_matrix(model) @ rates
    return jnp.append(rates, y * (growth / (y @ numbers.people)))


@quick_jit
def _with_slopes(build: Builder, numbers: Coefficients, ts: Array, zs: Array) -> tuple[Array, ...]:
    def twice(t: Array, z: Array) -> tuple[Array, ...]:
        return (rates_at(build, numbers, t, z),) * 2

    return jax.vmap(jax.jacfwd(twice, argnums=1, has_aux=True))(ts, zs)[::-1]


@quick_jit
def _higher(
    build: Builder, numbers: Coefficients, t: Array, z: Array, *vs: Array
) -> tuple[Array, ...]:
    def derived(function: Callable[[Array], Array], towards: Array) -> Callable[[Array], Array]:
        return lambda z: jax.jvp(function, (z,), (towards,))[1]

    rates = functools.partial(rates_at, build, numbers, t)
    return jax.jvp(derived(derived(rates, vs[0]), vs[1]), (z,), (vs[2],))


class Rates(NamedTuple):
    """For each of some states: every rate, and its slope in each entry and then the parameter."""

    rates: Float[np.ndarray, "sample column"]
    slopes: Float[np.ndarray, "sample column state+1"]


class Field:
    """dy/dt = `stoichiometry @ rates`, at the time `t`, with at most the parameter `vary` free.

    With `diluted`, each entry also leaves at the population's own rate of growth. That holds the
    population at its size, and gives the equations of the proportions. The entries in the mask
    `counters` are held still, and are no part of the population.
    """

    def __init__(
        self,
        model: Model,
        t: float,
        *,
        vary: str | None = None,
        diluted: bool = False,
        counters: np.ndarray | bool = False,
    ) -> None:
        self.model, self.t, self.diluted = model, t, diluted
        self.people = np.where(counters, 0.0, structure.people(model))
        build, base, direction = along(model, vary)
        self.program = (
            build,
            jax.device_put(Coefficients(base, direction, self.people if diluted else None)),
        )
        self.stoichiometry = structure.stoichiometry_matrix(model)
        self.size = len(self.stoichiometry)
        # The states in one call. For a small model, a call costs about the same however many.
        self.lanes = int(np.clip(50_000 // self.stoichiometry.size, 1, 64))
        if diluted:
            self.stoichiometry = np.hstack([self.stoichiometry, -np.eye(self.size)])
        self.stoichiometry[counters] = 0

    def _chunks(self, ys: Samples, p: ArrayLike, t: ArrayLike | None) -> Iterator[Rates]:
        zs = np.column_stack([ys, np.broadcast_to(p, len(ys))])
        ts = np.full(len(ys), self.t if t is None else t, dtype=float)
        for start in range(0, len(zs), self.lanes):
            lanes = np.minimum(start + np.arange(self.lanes), len(zs) - 1)
            found = _with_slopes(*self.program, ts[lanes], zs[lanes])
            yield Rates(*(np.asarray(part)[: len(zs) - start] for part in found))

    def at(self, ys: Samples, p: ArrayLike = 0.0, *, t: ArrayLike | None = None) -> Rates:
        """Rates and slopes at each row of `ys`, with the free parameter at `p`."""
        found = Rates(*map(np.concatenate, zip(*self._chunks(ys, p, t), strict=True)))
        if not np.isfinite(found.slopes).all() and not ys.all():
            # The infinite slope of sqrt(I) at 0 spoils all the others, so take them just inside.
            spoilt = ~np.isfinite(found.slopes).all(axis=(1, 2))
            near, nearer = (
                np.concatenate([c.slopes for c in self._chunks(np.where(ys == 0, gap, ys), p, t)])
                for gap in _JUST_INSIDE
            )
            found.slopes[spoilt] = np.where(np.abs(nearer) < np.abs(near) / 2, 0, near)[spoilt]
        return found

    def rates(self, ys: Samples, p: ArrayLike = 0.0, *, t: ArrayLike | None = None) -> np.ndarray:
        return np.concatenate([chunk.rates for chunk in self._chunks(ys, p, t)])

    def change(
        self, ys: Samples, p: ArrayLike = 0.0, *, t: ArrayLike | None = None
    ) -> tuple[Samples, Samples]:
        """dy/dt at each row of `ys`, and the turnover: the size of the terms that it sums."""
        rates = self.rates(ys, p, t=t)
        return rates @ self.stoichiometry.T, np.abs(rates) @ np.abs(self.stoichiometry.T)

    def jacobian(self, y: np.ndarray, p: float = 0.0) -> Float[np.ndarray, "state state"]:
        return self.stoichiometry @ self.at(y[None], p).slopes[0, :, :-1]

    def higher(self, y: np.ndarray, p: float, *vs: np.ndarray) -> np.ndarray:
        """The second or third derivative of each rate along real directions in (y, p)."""
        found = _higher(*self.program, float(self.t), np.append(y, p), *(vs * 2)[:3])
        return np.asarray(found[len(vs) - 2])
