"""Cycles as fixed points of the map P that advances the state by one period (single shooting).

Newton's method solves log P(y) = log y within the conserved totals. The monodromy matrix dP/dy
comes from the variational equations W' = J W, with J by automatic differentiation. Its eigenvalues
are the Floquet multipliers. A cycle that is not forced has its period as a further unknown.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxepi.analysis import field
from jaxepi.analysis.bifurcation.continuation import Span
from jaxepi.analysis.compiling import quick_jit
from jaxepi.analysis.equilibrium import newton
from jaxepi.analysis.periodic import forcing
from jaxepi.analysis.periodic.integration import RTOL, integrate
from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import CANCELLED, RESOLUTION, SAME
from jaxepi.core import events
from jaxepi.core.conserved import free_coordinates

SAMPLES = 64
# The infected keep their digits however deep a trough is, short of underflow.
_DEEPEST = 1e-250
# A state, and its slopes in the state that it started from.
_Pair = tuple[Array, Array]


@functools.partial(quick_jit, level=1)
def _advance(
    build: field.Builder, numbers: field.Coefficients, moves: Array, atol: Array, *start: Array
) -> tuple[Array, Array, Array]:
    """The path through one period, its slopes in y times `sizes`, and the period, unless given."""
    y, sizes, p, period = start
    model = build(p * numbers.direction + numbers.base)
    period = jnp.where(period > 0, period, forcing.period_of(model))
    origin = forcing.origin(model, period)

    def slope(t: Array, z: _Pair) -> _Pair:
        change, push = jax.linearize(
            lambda y: moves @ field.rates_at(build, numbers, t, jnp.append(y, p)), z[0]
        )
        return change, jax.vmap(push, in_axes=1, out_axes=1)(z[1])

    def jump(t: Array, z: _Pair, due: Array) -> _Pair:
        def pulsed(y: Array) -> Array:
            return jnp.where(moves.any(axis=1), events.apply_pulses(model, t, y, due)[0], y)

        after, push = jax.linearize(pulsed, z[0])
        return after, jax.vmap(push, in_axes=1, out_axes=1)(z[1])

    def part(z: _Pair, i: Array) -> tuple[_Pair, _Pair]:
        span = origin + period * i / SAMPLES, origin + period * (i + 1) / SAMPLES
        tolerance = atol, 10 * RTOL * jnp.outer(jnp.maximum(z[0], sizes), jnp.ones(len(y)))
        z = integrate(model, slope, jump, z, span, tolerance, period / SAMPLES)
        return z, z

    _, (path, slopes) = lax.scan(part, (y, jnp.diag(sizes)), jnp.arange(SAMPLES))
    return path, slopes, period


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit:
    """The solution from `y` for `repeats` times `period`. Steps are vectors in (log y, log T, q).

    A `period` of 0 stands for that of the forcing.
    """

    system: Autonomous
    span: Span
    y: np.ndarray
    period: float
    q: float
    repeats: int = 1

    @property
    def p(self) -> float:
        return self.span.p(self.q)

    @functools.cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The path, the slopes of each of its states in `y`, and its length in time."""
        system, path, by_y, length = self.system, self.y[None], np.eye(len(self.y))[None], 0.0
        atol = system.scale * np.where(system.infected, _DEEPEST, RTOL / 100)
        for _ in range(self.repeats):
            sizes = np.where(path[-1] > 0, path[-1], system.scale)
            given = system.field.stoichiometry, atol, path[-1], sizes, self.p, float(self.period)
            more, slopes, period = jax.device_get(_advance(*system.field.program, *given))
            path, by_y = np.vstack([path, more]), np.vstack([by_y, slopes / sizes @ by_y[-1]])
            length += float(period)
        return path, by_y, length

    @property
    def path(self) -> np.ndarray:
        """The state at evenly spaced times, from `y` to P(y)."""
        return self._solved[0]

    @property
    def length(self) -> float:
        return self._solved[2]

    def _log(self, other: np.ndarray) -> np.ndarray:
        return np.log(np.where(self.y > 0, other / self.y, 1))

    @functools.cached_property
    def modes(self) -> tuple[NDArray[np.complex128], np.ndarray]:
        """The multipliers and their directions in log y, but for the 1 of each total or phase."""
        kept, embedding = free_coordinates(self.system.totals.weights, self.y)
        sizes = np.where(self.y > 0, self.y, self.system.scale)
        basis = np.eye(len(kept))
        if self.period:
            # The directions at right angles to the flow.
            velocity = self.system.field.change(self.y[None], self.p)[0][0]
            basis = np.linalg.svd((velocity / sizes)[None, kept])[2][1:].T
        lifted = embedding * sizes[kept] @ basis
        values, vectors = np.linalg.eig(
            basis.T @ (self._solved[1][-1] @ lifted / sizes[:, None])[kept]
        )
        order = np.argsort(-np.abs(values), kind="stable")
        return values[order].astype(complex), (lifted / sizes[:, None] @ vectors)[:, order]

    @property
    def offset(self) -> np.ndarray:
        """What vanishes where this shrinks to a shorter cycle or to a point. Empty if it cannot."""
        if self.repeats > 1:
            return self._log(self.path[SAMPLES * (1 if self.repeats % 2 else self.repeats // 2)])
        return self._log(self.path[SAMPLES // 2]) if self.period else np.zeros(0)

    @functools.cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its slopes: a row for each entry, each total, and then the phase.

        The phase is kept by moving the whole path at right angles to its own velocity.
        """
        (path, slopes, length), (weights, values) = self._solved, self.system.totals
        inside, rows = self.y > 0, len(self.y) + 2
        per_head = np.where(inside & (path > 0), 1 / path, 0)
        velocity = self.system.field.change(path, self.p)[0] * bool(self.period)
        by_period = velocity * np.linspace(0, length, len(path))[:, None]
        # A difference, as it only steers: the compiled program need not be doubled for it.
        by_q = (dataclasses.replace(self, q=self.q + SAME).path - path) / SAME
        slopes = np.dstack([slopes * self.y, by_period, by_q]) * per_head[..., None]
        phase = np.einsum("ti,tij->j", (velocity * per_head)[1:], slopes[1:])
        terms = (np.abs(weights) @ self.y)[:, None].clip(_DEEPEST)
        matrix = np.vstack(
            [
                slopes[-1] - np.eye(len(self.y), rows) * inside[:, None],
                np.pad(weights * self.y / terms, ((0, 0), (0, 2))),
                phase / np.linalg.norm(phase) if self.period else np.eye(rows)[-2],
            ]
        )
        excess = (weights @ self.y - values) / terms[:, 0]
        return np.concatenate([self._log(path[-1]), excess, [0]]), matrix

    def moved(self, step: np.ndarray) -> "Orbit":
        y, period = self.y * np.exp(step[:-2]), self.period * np.exp(step[-2])
        return dataclasses.replace(self, y=y, period=period, q=self.q + step[-1])

    def to(self, other: "Orbit") -> np.ndarray:
        longer = np.log(other.period / self.period) if self.period else 0
        return np.append(self._log(other.y), [longer, other.q - self.q])

    def tangent(self, heading: np.ndarray) -> np.ndarray:
        """The unit direction of the branch that is nearest to `heading`."""
        matrix = np.vstack([self.linearised[1], heading])
        direction = np.linalg.lstsq(matrix, np.eye(len(matrix))[-1], CANCELLED)[0]
        return direction / np.linalg.norm(direction)

    def corrected(self, normal: np.ndarray, most_steps: int = 7) -> "Orbit | None":
        """The cycle in the plane through this orbit at right angles to `normal`."""
        orbit, size = self, np.inf
        for _ in range(most_steps):
            residual, matrix = orbit.linearised
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            if np.abs(residual).max() < RESOLUTION / 10 and size < 100 * SAME:
                return orbit
            step = np.linalg.lstsq(np.vstack([matrix, normal]), -np.append(residual, 0), CANCELLED)[
                0
            ]
            orbit, size = orbit.moved(newton.damped(step, 1)), np.abs(step).max()
        return None
