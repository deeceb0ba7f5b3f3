"""A model's rates and their slopes, compiled once and handed to NumPy.

Every compilation costs about a second, so the searches and checks share this one small program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTreeDef

from jaxepi.analysis.compiling import quick_jit
from jaxepi.core import dynamics, paths, structure
from jaxepi.core.model import Model

EPS = float(np.finfo(float).eps)
# A model's tree, and its leaves with a shape in place of each array.
Form = tuple[PyTreeDef, tuple[object, ...]]


def packed(model: Model) -> tuple[Any, np.ndarray]:
    """The model's form, which can be hashed, and all its numbers as one vector."""
    leaves, tree = jax.tree.flatten(model)
    forms = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    numbers = [np.ravel(np.asarray(x, dtype=float)) for x in leaves if eqx.is_array(x)]
    return (tree, tuple(forms)), np.concatenate([np.zeros(0), *numbers])


def unpacked(form: Any, numbers: Array) -> Model:
    leaves, used = [], 0
    for leaf in form[1]:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            start, used = used, used + leaf.size
            leaf = numbers[start:used].reshape(leaf.shape).astype(leaf.dtype)
        leaves.append(leaf)
    return jax.tree.unflatten(form[0], leaves)


def _rates(form: Any, base: Array, direction: Array, t: Array, z: Array) -> Array:
    """`z` is the state, and then how far the model's numbers have moved along `direction`."""
    return dynamics.flow_rates(unpacked(form, base + z[-1] * direction), t, z[:-1])


@quick_jit
def _with_slopes(form: Any, base: Array, direction: Array, ts: Array, zs: Array) -> Any:
    def twice(t: Array, z: Array) -> tuple[Array, Array]:
        rates = _rates(form, base, direction, t, z)
        return rates, rates

    return jax.vmap(jax.jacfwd(twice, argnums=1, has_aux=True))(ts, zs)[::-1]


@quick_jit
def _higher(form: Any, base: Array, direction: Array, t: Array, z: Array, *along: Array) -> Any:
    def derived(function: Callable[[Array], Array], towards: Array) -> Callable[[Array], Array]:
        return lambda z: jax.jvp(function, (z,), (towards,))[1]

    rates = functools.partial(_rates, form, base, direction, t)
    return jax.jvp(derived(derived(rates, along[0]), along[1]), (z,), (along[2],))


class Local(NamedTuple):
    """For each of some states: every rate, and its slope in each entry and then the parameter."""

    rates: np.ndarray
    slopes: np.ndarray


class Field:
    """dy/dt = `stoichiometry @ rates`, at a fixed time, with at most one parameter left free.

    With `diluted`, each entry also leaves at the population's own rate of growth. That holds the
    population at its size, and gives the equations of the proportions. `counters` are held still,
    and are no part of the population.
    """

    def __init__(
        self,
        model: Model,
        t: float,
        *,
        vary: str | None = None,
        diluted: bool = False,
        counters: Any = False,
    ) -> None:
        self.model, self.t, self.diluted = model, t, diluted
        ends = [paths.put(model, {vary: np.asarray(p)}) if vary else model for p in (0.0, 1.0)]
        self._form, self._base = packed(ends[0])
        self._direction = packed(ends[1])[1] - self._base
        self.stoichiometry = structure.stoichiometry_matrix(model)
        self.size, flows = self.stoichiometry.shape
        self.people = np.where(counters, 0.0, structure.people(model))
        self._growth = self.people @ self.stoichiometry
        self._lanes = int(np.clip(50_000 // (flows * self.size), 1, 32))
        if diluted:
            self.stoichiometry = np.hstack([self.stoichiometry, -np.eye(self.size)])
        self.stoichiometry[counters] = 0

    def _chunks(self, ys: np.ndarray, p: Any, t: Any) -> Any:
        zs = np.column_stack([ys, np.broadcast_to(p, len(ys))])
        ts = np.broadcast_to(np.asarray(self.t if t is None else t, dtype=float), len(ys))
        for start in range(0, len(zs), self._lanes):
            lanes = np.minimum(start + np.arange(self._lanes), len(zs) - 1)
            found = _with_slopes(self._form, self._base, self._direction, ts[lanes], zs[lanes])
            local = Local(*(np.asarray(part)[: len(zs) - start] for part in found))
            yield self._dilute(ys[start : start + self._lanes], local) if self.diluted else local

    def _dilute(self, ys: np.ndarray, local: Local) -> Local:
        total = (ys @ self.people)[:, None]
        growth = (local.rates @ self._growth)[:, None] / total
        change = (self._growth @ local.slopes - growth * np.append(self.people, 0)) / total
        slopes = ys[:, :, None] * change[:, None] + growth[:, None] * np.eye(self.size + 1)[:-1]
        return Local(np.hstack([local.rates, ys * growth]), np.hstack([local.slopes, slopes]))

    def at(self, ys: np.ndarray, p: Any = 0.0, *, t: Any = None) -> Local:
        """Rates and slopes at each row of `ys`, with the free parameter at `p`."""
        local = Local(*map(np.concatenate, zip(*self._chunks(ys, p, t), strict=True)))
        if not np.isfinite(local.slopes).all() and not ys.all():
            # The infinite slope of sqrt(I) at 0 spoils all the others, so take them just inside.
            spoilt = ~np.isfinite(local.slopes).all(axis=(1, 2))
            near, nearer = (
                np.concatenate([c.slopes for c in self._chunks(np.where(ys == 0, gap, ys), p, t)])
                for gap in (1e-80, 1e-160)
            )
            local.slopes[spoilt] = np.where(np.abs(nearer) < np.abs(near) / 2, 0, near)[spoilt]
        return local

    def rates(self, ys: np.ndarray, p: Any = 0.0, *, t: Any = None) -> np.ndarray:
        return np.concatenate([local.rates for local in self._chunks(ys, p, t)])

    def change(self, ys: np.ndarray, p: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """dy/dt at each row of `ys`, and the turnover: the size of the terms that it sums."""
        rates = self.rates(ys, p)
        return rates @ self.stoichiometry.T, np.abs(rates) @ np.abs(self.stoichiometry.T)

    def higher(self, y: np.ndarray, p: float, *along: np.ndarray) -> np.ndarray:
        """The second or third derivative of each rate along real directions in (y, p)."""

        def plain(*along: np.ndarray) -> np.ndarray:
            z, padded = np.append(y, p), (*along, along[0])[:3]
            found = _higher(self._form, self._base, self._direction, float(self.t), z, *padded)
            return np.asarray(found[len(along) - 2])

        rates = plain(*along)
        if not self.diluted:
            return rates
        # Leibniz's rule for y * growth. The directions keep the population's size.
        dilution = y * (self._growth @ rates)
        for i, direction in enumerate(along):
            rest = along[:i] + along[i + 1 :]
            lower = plain(*rest) if rest[1:] else self.at(y[None], p).slopes[0] @ rest[0]
            dilution = dilution + direction[:-1] * (self._growth @ lower[: len(rates)])
        return np.append(rates, dilution / (y @ self.people))
