"""One region's posterior after the fit: its trajectory, bands about it, and draws from it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array, Float

from jaxepi.inference.drift.problem import JointProblem
from jaxepi.inference.drift.stage import StageOutput
from jaxepi.inference.filters import kalman
from jaxepi.inference.filters.laplace import Expansion
from jaxepi.inference.filters.state_space import Trajectory
from jaxepi.inference.observation.observations import Observations


@dataclasses.dataclass(frozen=True, eq=False)
class Smoothed:
    """The `problem` of one region, at the optimum of a fit that may have had others.

    Given its constants a region is independent of the rest. So their `covariance` in the joint fit
    is all that it needs to know of them.
    """

    problem: JointProblem
    noise: Float[np.ndarray, "stage noise"]
    constants: Float[np.ndarray, " constant"]
    covariance: Float[np.ndarray, "constant constant"]

    @functools.cached_property
    def at(self) -> Trajectory:
        return self.problem.space.run(self.noise[None], self.constants[None])

    @functools.cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self.problem.marginal, self.at)

    def _covariances(self) -> Iterator[np.ndarray]:
        """Of each stage's inputs, given all data."""
        linear, filtered = self._expansion.linear, self._expansion.filtered
        return (joint[0] for joint, _ in kalman.smoother(linear, filtered, self.covariance[None]))

    def by_row(self, table: Float[np.ndarray, "stage output"]) -> Float[np.ndarray, "row column"]:
        rows = self.problem.grid.data.times.shape[1:]
        return self.problem.grid.by_row(0, table.reshape(*rows, -1))

    def with_errors(self, method: Callable[..., Array]) -> tuple[np.ndarray, np.ndarray]:
        """What a method of the stage gives at each row, and its error by the delta method."""
        (slopes,), (values,) = self.problem.space.jacobians(
            self.at, StageOutput(method, self.problem.stage)
        )
        pairs = zip(slopes, self._covariances(), strict=True)
        variances = np.array([np.sum(slope @ joint * slope, axis=1) for slope, joint in pairs])
        return self.by_row(values), self.by_row(np.sqrt(np.abs(variances)))

    def last_state(self) -> tuple[Float[np.ndarray, " input"], Float[np.ndarray, "input input"]]:
        """The mean and covariance of the inputs of the stage that follows the data: the filtered
        state (see `EpidemicStage.unpacked`), the next noise, and the constants that it reads."""
        *_, covariance = self._covariances()
        read = self.constants[self.problem.space.columns[-1]]
        return np.concatenate([self.at.states[0, -1], self.noise[-1], read]), covariance

    def doubting(self, constants: np.ndarray) -> "Smoothed":
        """With 1 added to the variance of each of these constants, and others following them."""
        following = self.covariance[:, constants] / (self.covariance[constants, constants] + 1e-300)
        return dataclasses.replace(self, covariance=self.covariance + following @ following.T)

    def extended(self, data: Observations) -> "Smoothed":
        """With further rows that are blank. Steps that no data have seen keep their prior."""
        posterior = dataclasses.replace(self.problem.posteriors[0], data=data)
        problem = dataclasses.replace(self.problem, posteriors=(posterior,))
        known, covariance = len(self.constants), np.eye(len(problem.is_latent))
        covariance[:known, :known] = self.covariance
        noise = np.pad(self.noise, ((0, problem.stages - len(self.noise)), (0, 0)))
        return Smoothed(
            problem, noise, np.pad(self.constants, (0, len(covariance) - known)), covariance
        )

    def draws(self, n: int, loose: np.ndarray, random: np.random.Generator) -> Iterator[Trajectory]:
        """Trajectories from the normal approximation, each solved in full.

        Each step is drawn given the state that the draw has really reached, so a draw stays with
        the data however long they are. The `loose` constants get a unit prior, as in `wald.draws`.
        """
        filtered, cross = self._expansion.filtered, self.covariance[:, loose]
        tempered = self.covariance - cross @ np.linalg.solve(
            cross[loose] + np.eye(len(loose)), cross.T
        )
        variances, axes = np.linalg.eigh(tempered)
        root, roots = axes * np.sqrt(variances.clip(0)), np.linalg.cholesky(filtered.noise)
        problem, stage, rows = self.problem, self.problem.stage, self.problem.grid.rows[0]
        own, common = (
            [stage.names.index(n) for n in ns] for ns in (stage.noise_sizes, stage.common_sizes)
        )
        seen = ~np.isnan(problem.posteriors[0].data.values).all(axis=1)
        is_ahead = np.arange(problem.stages)[:, None] > rows[0, seen].max()
        for _ in range(n):
            moved = root @ random.standard_normal(len(root))
            moved = np.clip(self.constants + moved, *problem.bounds)[0] - self.constants
            constants = self.constants + moved * ~problem.mask(problem.effects.deviations)
            # The feedback suits the estimated step sizes alone, so the steps take on their change.
            offset = (roots[0] @ random.standard_normal((*self.noise.shape, 1)))[..., 0]
            offset = offset * np.exp(is_ahead * moved[own]) + self.noise * moved[own]
            steps = constants[problem.is_latent].reshape(problem.stages, len(common))
            known = self.constants[problem.is_latent].reshape(steps.shape)
            steps = known * (1 + moved[common]) + (steps - known) * np.exp(is_ahead * moved[common])
            constants[problem.is_latent] = steps.ravel()
            offset += filtered.constant_gain[0] @ (self.constants + moved - constants)
            yield problem.space.steer(self.at, filtered, offset[None], constants[None])
