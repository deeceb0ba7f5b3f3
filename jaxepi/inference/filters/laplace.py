"""Marginal likelihood by Laplace's approximation, maximised by an iterated Kalman smoother.

With latent standard normal numbers z and unknowns θ, minus the log marginal posterior is about

    G(z, θ) = -log p(data | z, θ) + |z|² / 2 + log det(I + J'WJ) / 2 - log p(θ),

where J is the slope of the expected values in z and W is the information in each value. G is
exact for a linear Gaussian model. It is minimised over z as well as θ. That moves z from its mode
towards its mean, and gives one loss with an exact gradient, so no inner search must be finished
before θ moves.

Steps in z are Gauss-Newton steps, which the smoother solves. Steps in θ are those of L-BFGS, which
starts each time from the Gauss-Newton curvature with z eliminated.
"""

import functools
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.inference.filters import kalman
from jaxepi.inference.filters.arrowhead import Arrowhead, Matrices, Vectors
from jaxepi.inference.filters.state_space import StateSpace, Trajectory

# Newton's decrement is a squared distance to the optimum in standard errors, summed over regions.
_SETTLED = 1e-4
_NEAR_ENOUGH = 1e-2
# No unknown is to move much further than this in a step, however flat the loss.
_REACH = 1.0
_LEAST_CURVATURE = 1e-8
_SUFFICIENT_FALL = 0.05
_HALVINGS = 12
_MEMORY = 20

Rows = Float[np.ndarray, "region stage row"]


class Misfit(NamedTuple):
    """Minus the log-likelihood of each observation, and the information that it holds on its mean;
    each with its slopes in the mean and in the spread. All are 0 where nothing was observed."""

    value: Rows
    by_mean: Rows
    by_spread: Rows
    weight: Rows
    weight_by_mean: Rows
    weight_by_spread: Rows


class Marginal(NamedTuple):
    """What to minimise. The constants are θ, and any part of z that is `latent` and `shared`.

    `spreads` marks the constant that sets each row's noise, if any. `penalty` gives minus the
    log prior of θ, with each region's part of its gradient and curvature. Without `integrated`,
    the determinant is left out, which finds the joint mode.
    """

    space: StateSpace
    shared: Bool[np.ndarray, " constant"]
    latent: Bool[np.ndarray, " constant"]
    misfit: Callable[[Rows, Vectors], Misfit]
    spreads: Bool[np.ndarray, "row constant"]
    lower: Vectors
    upper: Vectors
    penalty: Callable[[Vectors], tuple[float, Vectors, Vectors]]
    integrated: bool = True

    def joint_loss(self, at: Trajectory, misfit: Misfit) -> float:
        """G without the determinant, which is never negative."""
        squares = np.sum(at.noise**2) + np.sum(at.constants[0, self.latent] ** 2)
        return float(misfit.value.sum() + squares / 2 + self.penalty(at.constants)[0])

    def whole(self, parts: Vectors) -> Vectors:
        """A gradient, with the sum over regions in each region's copy of what is shared."""
        return np.where(self.shared, parts.sum(axis=0), parts)


class Slopes(NamedTuple):
    """The step in z while θ is held, with its decrement; and the gradient in θ after that step."""

    offset: np.ndarray
    latent_step: Vectors
    decrement: float
    gradient: Vectors


class Expansion:
    """G to second order about a trajectory. `information` is on the constants, by region."""

    def __init__(self, problem: Marginal, at: Trajectory, misfit: Misfit | None = None) -> None:
        self.problem, self.at, regions = problem, at, len(at.constants)
        self._misfit = misfit = misfit or problem.misfit(at.mean, at.constants)
        f, slopes = np.split(problem.space.jacobians(at)[0], [at.states.shape[2]], axis=2)
        self._mean_slopes = np.where(misfit.weight[..., None] > 0, slopes, 0)
        z = np.sqrt(misfit.weight)[..., None] * self._mean_slopes
        self.linear = kalman.LinearModel(f, z, problem.space.columns, at.constants.shape[1])
        self.filtered = kalman.information_filter(self.linear)
        _, gradient, curvature = problem.penalty(at.constants)
        self._prior_slopes = gradient + problem.latent * at.constants / regions
        # The information on a spread is taken to be that of normal noise with these weights.
        response = misfit.weight_by_spread / np.where(misfit.weight > 0, misfit.weight, 1)
        on_spreads = np.sum(np.minimum(response**2, 4), axis=1) / 2 @ problem.spreads
        diagonal = curvature + problem.latent / regions + on_spreads
        self.information = self.filtered.information + _diagonal(diagonal)
        held = np.broadcast_to(~problem.latent, at.constants.shape)
        self._latent = Arrowhead(self.information, problem.shared, held)
        self.loss = problem.joint_loss(at, misfit)
        self._integrates = problem.integrated and bool(at.noise.size or problem.latent.any())
        if self._integrates:
            latent = problem.latent[problem.shared]
            shared = np.linalg.slogdet(self._latent.tip[np.ix_(latent, latent)])[1]
            self.loss += (self.filtered.log_determinant + shared) / 2

    @functools.cached_property
    def slopes(self) -> Slopes:
        problem, misfit, gradient = self.problem, self._misfit, 0
        by_mean, by_spread = misfit.by_mean, misfit.by_spread
        if self._integrates:
            covariance = self._latent.covariances() if problem.latent.any() else None
            in_f, in_z = kalman.determinant_slopes(self.linear, self.filtered, covariance)
            root = np.sqrt(misfit.weight)[..., None]
            gradient = problem.space.pull_back(self.at, np.concatenate([in_f, root * in_z], axis=2))
            # The determinant's slope in a weight is half the variance of that row's mean.
            in_weight = np.sum(in_z * self._mean_slopes / np.where(root > 0, root, 1), axis=3) / 2
            by_mean = by_mean + in_weight * misfit.weight_by_mean
            by_spread = by_spread + in_weight * misfit.weight_by_spread
        gradient = gradient + (by_mean[:, :, None] @ self._mean_slopes)[:, :, 0]
        gradient[..., self.linear.parts[1]] += self.at.noise
        offset, remaining, decrement = kalman.eliminate_noise(self.linear, self.filtered, gradient)
        remaining += self._prior_slopes + by_spread.sum(axis=1) @ problem.spreads
        step = -self._latent.solve(remaining)
        reduced = np.where(problem.latent, 0, remaining + self._times(step))
        return Slopes(offset, step, decrement - float(np.sum(step * remaining)), reduced)

    def held(self) -> Bool[np.ndarray, "region constant"]:
        """The unknowns that press on a bound."""
        problem, g = self.problem, self.at.constants
        gradient = problem.whole(self.slopes.gradient)
        return ((g <= problem.lower) & (gradient >= 0)) | ((g >= problem.upper) & (gradient <= 0))

    def factored(self, extra: Vectors, change: Matrices | float = 0) -> Arrowhead:
        """The information, with `extra` on its diagonal and with what is `held` left out."""
        problem = self.problem
        copies = np.where(problem.shared, len(extra), 1)
        own = np.abs(self.information.diagonal(0, 1, 2))
        extra = ~problem.latent * ((extra + _LEAST_CURVATURE) / copies + 1e-13 * own)
        return Arrowhead(self.information + change + _diagonal(extra), problem.shared, self.held())

    def loosened(self, walks: Bool[np.ndarray, " noise"], precision: float) -> Arrowhead:
        """As `factored`, had the `walks` and the shared part of z priors of this `precision`."""
        filtered = kalman.information_filter(self.linear, np.where(walks, precision, 1))
        change = filtered.information - self.filtered.information
        released = (1 - precision) * self.problem.latent / len(change) + 0 * self.at.constants
        return self.factored(0 * released, change - _diagonal(released))

    def moved(self, step: Vectors, length: float) -> Trajectory:
        """The trajectory after a share of the `step` in θ, and of the step in z that suits it."""
        problem, g = self.problem, self.at.constants
        constants = np.clip(g + length * step, problem.lower, problem.upper)
        constants += length * self.slopes.latent_step - self._latent.solve(
            self._times(constants - g)
        )
        return problem.space.steer(self.at, self.filtered, length * self.slopes.offset, constants)

    def _times(self, vectors: Vectors) -> Vectors:
        return (self.information @ vectors[..., None])[..., 0]


def _diagonal(vectors: Vectors) -> Matrices:
    return vectors[:, None] * np.eye(vectors.shape[1])


def _quasi_newton_step(here: Expansion, history: Sequence[tuple[Vectors, Vectors]]) -> Vectors:
    """The two-loop recursion of L-BFGS, over past changes in θ and in its gradient."""
    problem, gradient = here.problem, here.slopes.gradient
    free = ~here.held() & ~problem.latent
    pairs = [(s * free, y * free) for s, y in history]
    pairs = [(s, y / np.sum(s * y), np.sum(s * y)) for s, y in pairs if np.sum(s * y) > 0]
    direction, weights = np.where(free, gradient, 0.0), []
    for s, y, _ in reversed(pairs):
        weights.append(np.sum(s * direction))
        direction = direction - weights[-1] * y
    damped = here.factored(np.abs(problem.whole(gradient)) / _REACH)
    direction = np.where(free, damped.solve(direction), 0.0)
    for (s, y, product), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + s * (weight / product - np.sum(y * direction))
    return -direction / max(1, np.abs(direction).max(initial=0) / (2 * _REACH))


def _expanded(problem: Marginal, at: Trajectory, ceiling: float = np.inf) -> Expansion | None:
    """The expansion, if the loss is below `ceiling` and all is finite."""
    misfit = problem.misfit(at.mean, at.constants)
    if not problem.joint_loss(at, misfit) < ceiling:
        return None
    try:
        found = Expansion(problem, at, misfit)
        is_sound = found.loss < ceiling and np.isfinite(found.slopes.gradient).all()
    except np.linalg.LinAlgError:
        return None
    return found if is_sound and np.isfinite(found.slopes.decrement) else None


def _line_search(here: Expansion, step: Vectors, decrement: float) -> Expansion | None:
    for length in 0.5 ** np.arange(_HALVINGS):
        ceiling = here.loss - _SUFFICIENT_FALL * length * decrement
        if found := _expanded(here.problem, here.moved(step, length), ceiling):
            return found
    return None


def minimise(
    problem: Marginal,
    start: Trajectory,
    *,
    steps: int = 100,
    tolerance: float = _SETTLED,
    progress: Callable[[int, float], None] = lambda step, loss: None,
) -> tuple[Expansion | None, bool]:
    """The last expansion, or None if G is not finite at `start`; and whether it is an optimum."""
    regions, history = len(start.constants), deque(maxlen=_MEMORY)
    with np.errstate(all="ignore"):
        here, before, inner_steps, remaining = _expanded(problem, start), None, 0, np.inf
        for count in range(steps if here else 0):
            assert here is not None
            progress(count, here.loss)
            theta, slopes = here.at.constants * ~problem.latent, here.slopes
            pair = [] if before is None else [(theta - before[0], slopes.gradient - before[1])]
            step = _quasi_newton_step(here, [*history, *pair])
            outer = -float(np.sum(step * slopes.gradient))
            if (remaining := slopes.decrement + outer) < tolerance * regions:
                return here, True
            # The gradient in θ is only as good as z is settled.
            is_settled = slopes.decrement < 0.1 * outer
            if not is_settled and inner_steps < 3:
                found, inner_steps = _line_search(here, 0 * step, slopes.decrement), inner_steps + 1
            else:
                found, inner_steps = _line_search(here, step, remaining), 0
                history.extend(pair)
                before = (theta, slopes.gradient) if slopes.decrement < outer else None
            if found is None and not history and not inner_steps:
                break
            if found is None:
                history.clear()
                before, inner_steps = None, 3
            here = found or here
    return here, remaining < _NEAR_ENOUGH * regions
