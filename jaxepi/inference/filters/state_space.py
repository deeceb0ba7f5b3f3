"""A nonlinear state-space model: running it forward, and its Jacobians by autodiff."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxepi.analysis.compiling import quick_jit
from jaxepi.inference.filters.kalman import BackwardPass

# Programs take this many stages at a time, so any length and any number of regions compile once.
CHUNK = 16
# Full optimisation takes twice as long to compile, and these programs run no faster for it.
compiled = functools.partial(quick_jit, level=1)

# A hashable function of what all stages read, the stage's data, and its inputs: the state, the
# noise and the constants, end to end. A stage gives its next state, then its expected values.
Stage = Callable[[PyTree, PyTree, Float[Array, " input"]], Float[Array, " output"]]
Jacobians = Float[np.ndarray, "region stage output input"]


class Trajectory(NamedTuple):
    """The state before each stage, and the expected values, under this noise and constants."""

    states: Float[np.ndarray, "region stage state"]
    noise: Float[np.ndarray, "region stage noise"]
    constants: Float[np.ndarray, "region constant"]
    mean: Float[np.ndarray, "region stage row"]


@compiled
def _run(
    stage: Stage, fixed: PyTree, sizes: Array, data: PyTree, state: Array, *plan: Array
) -> tuple[Array, tuple[Array, ...]]:
    def advance(x: Array, row: tuple[PyTree, ...]) -> tuple[Array, tuple[Array, ...]]:
        data, reference, noise, gain, constants = row
        # Growth is linear in logarithms, so a gap is measured there, to first order the same.
        near = sizes & (x > 0) & (reference > 0)
        gap = jnp.where(near, reference * jnp.log(x / reference), x - reference)
        noise = noise + jnp.sum(jnp.where(gain == 0, 0, gain * gap), axis=1)
        outputs = stage(fixed, data, jnp.concatenate([x, noise, constants]))
        return outputs[: len(x)], (x, noise, outputs[len(x) :])

    return jax.lax.scan(advance, state, (data, *plan))


@compiled
def _jacobians(stage: Stage, fixed: PyTree, data: PyTree, inputs: Array) -> tuple[Array, Array]:
    def one(data: PyTree, inputs: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda v: (stage(fixed, data, v),) * 2, has_aux=True)(inputs)

    return jax.vmap(one)(data, inputs)


@compiled
def _pull_back(stage: Stage, fixed: PyTree, data: PyTree, inputs: Array, weights: Array) -> Array:
    def weighted(inputs: Array, data: PyTree, weights: Array) -> Array:
        return jnp.sum(weights * jax.jacfwd(functools.partial(stage, fixed, data))(inputs))

    return jax.vmap(jax.grad(weighted))(inputs, data, weights)


def _chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """The last chunk is filled up with copies of the last row."""
    for first in range(0, len(rows), CHUNK):
        chunk = rows[first : first + CHUNK]
        yield chunk if len(chunk) == CHUNK else chunk[np.minimum(range(CHUNK), len(chunk) - 1)]


class StateSpace:
    """Sequences of the same `stage`, one for each region, from the known states `start`.

    The arrays of `data` have the axes (region, stage) first. Stage k reads the constants
    `columns[k]`. `sizes` marks the entries of the state that grow and shrink in proportion.
    """

    def __init__(
        self,
        stage: Stage,
        fixed: PyTree,
        data: PyTree,
        start: Float[np.ndarray, "region state"],
        columns: Int[np.ndarray, "stage read"],
        sizes: Bool[np.ndarray, " state"],
    ) -> None:
        self.stage, self.start, self.columns = stage, start, columns
        self._fixed, self._sizes = jax.device_put((fixed, sizes))
        leaves, tree = jax.tree.flatten(data)
        self._data = [
            [jax.device_put(tree.unflatten(c)) for c in zip(*map(_chunks, region), strict=True)]
            for region in zip(*leaves, strict=True)
        ]

    def run(self, noise: np.ndarray, constants: np.ndarray) -> Trajectory:
        """The trajectory with just this noise."""
        states = np.zeros((*noise.shape[:2], self.start.shape[1]))
        return self._run(constants, states, noise, np.zeros((*noise.shape, self.start.shape[1])))

    def steer(
        self, near: Trajectory, filtered: BackwardPass, offset: np.ndarray, constants: np.ndarray
    ) -> Trajectory:
        """The trajectory that the linear model about `near` plans, with its noise set by feedback.

        Planned noise applied blindly would let second-order errors grow all along the series.
        This is the forward pass of differential dynamic programming.
        """
        moved = np.einsum("rkug,rg->rku", filtered.constant_gain, constants - near.constants)
        return self._run(constants, near.states, near.noise + offset + moved, filtered.gain)

    def jacobians(self, at: Trajectory, of: Stage | None = None) -> tuple[Jacobians, np.ndarray]:
        """The slopes and the values of each stage's outputs, or of another function's."""
        return self._map(functools.partial(_jacobians, of or self.stage), at)

    def pull_back(
        self, at: Trajectory, slopes: Jacobians
    ) -> Float[np.ndarray, "region stage input"]:
        """From a gradient in the stages' Jacobians to one in their inputs."""
        return self._map(functools.partial(_pull_back, self.stage), at, slopes)

    def _run(self, constants: np.ndarray, *plan: np.ndarray) -> Trajectory:
        results, regions = (
            [],
            zip(self.start, self._data, *plan, constants[:, self.columns], strict=True),
        )
        for state, data, *arrays in regions:
            for chunk, *rows in zip(data, *map(_chunks, arrays), strict=True):
                state, result = _run(self.stage, self._fixed, self._sizes, chunk, state, *rows)
                results.append(result)
        states, noise, mean = self._joined(results)
        return Trajectory(states, noise, constants, mean)

    def _map(self, program: Callable[..., PyTree], at: Trajectory, *more: np.ndarray) -> PyTree:
        inputs = np.concatenate([at.states, at.noise, at.constants[:, self.columns]], axis=2)
        return self._joined(
            [
                program(self._fixed, *rows)
                for data, *arrays in zip(self._data, inputs, *more, strict=True)
                for rows in zip(data, *map(_chunks, arrays), strict=True)
            ]
        )

    def _joined(self, results: list[PyTree]) -> PyTree:
        def join(*chunks: Array) -> np.ndarray:
            whole, regions = np.concatenate(chunks), len(self.start)
            shape = (regions, len(whole) // regions, *whole.shape[1:])
            return whole.reshape(shape)[:, : len(self.columns)]

        return jax.tree.map(join, *results)
