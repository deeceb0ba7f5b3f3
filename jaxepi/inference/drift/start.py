"""Where the search begins: a path that roughly follows the data, whatever the guesses were."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from jaxepi.core import inputs, paths
from jaxepi.inference.drift import misfit
from jaxepi.inference.drift.problem import JointProblem, Mask
from jaxepi.inference.filters import laplace
from jaxepi.inference.filters.arrowhead import Vectors
from jaxepi.inference.filters.state_space import Trajectory

# How far the first pass lets a coordinate stray. A free path can stand in for most rates, so
# those stay near their guesses until the marginal likelihood can judge them.
_RATE_SD, _LEVEL_SD = 0.3, 3.0
# A path whose loss for each report is below this follows the data.
_FOLLOWS = 0.3
# Too high a start can use up the susceptible, and the search does not come back from that as it
# does from too low a one. So a cautious start counts each excess this many times.
_CAUTION = 100.0


def _steady(problem: JointProblem, constants: Vectors) -> Trajectory:
    noise = np.zeros((len(constants), problem.stages, problem.stage.noises))
    return problem.space.run(noise, constants)


def _best_level(problem: JointProblem, constants: Vectors, chosen: Mask, excess: float) -> Vectors:
    """Move the `chosen` constants together to the best of a coarse grid, and then of finer ones."""

    def loss(trial: Vectors) -> np.ndarray:
        terms = misfit.rough(problem.grid.data.values, _steady(problem, trial).mean, trial)
        return np.sum(terms.value * np.where(terms.by_mean > 0, excess, 1), axis=(1, 2))

    for width in (4.0, 0.5, 0.06):
        moves = np.linspace(-width, width, 9)[:, None, None] * chosen
        trials = np.clip(constants + moves, *problem.bounds)
        losses = np.nan_to_num([loss(trial) for trial in trials], nan=np.inf)
        if (chosen & problem.is_shared).any():
            losses[:] = losses.sum(axis=1, keepdims=True)
        constants = trials[losses.argmin(axis=0), np.arange(len(constants))]
    return constants


def _starts(
    problem: JointProblem, guess: Vectors, levels: list[Mask], rates: Mask
) -> Iterator[Vectors]:
    """The walks at a cautious constant level, then at their best one; the guess; and with nothing
    that drifts, each rate in turn at its best."""
    for excess in (_CAUTION, 1.0) if levels else ():
        constants = guess
        for chosen in levels:
            constants = _best_level(problem, constants, chosen, excess)
        yield constants
    yield guess
    for i in () if levels else np.flatnonzero(rates):
        yield _best_level(problem, guess, np.arange(len(rates)) == i, 1.0)


def _mode(problem: JointProblem, start: Vectors, rates: Mask) -> tuple[float, Trajectory]:
    """The rough loss at its joint mode, and the trajectory there."""
    precision = ~problem.is_latent / np.where(rates, _RATE_SD, _LEVEL_SD) ** 2 / problem.copies

    def penalty(g: Vectors) -> tuple[float, Vectors, Vectors]:
        pull = precision * (g - start)
        return float(np.sum(pull * (g - start))) / 2, pull, precision + 0 * g

    held = problem.mask(problem.effects.deviations) | problem.marginal.spreads.any(axis=0)
    lower, upper = (np.where(held, start, bound) for bound in problem.bounds)
    rough, at = functools.partial(misfit.rough, problem.grid.data.values), _steady(problem, start)
    marginal = problem.marginal._replace(
        misfit=rough, lower=lower, upper=upper, penalty=penalty, integrated=False
    )
    found, _ = laplace.minimise(marginal, at, tolerance=0.3)
    return (found.loss, found.at) if found else (math.inf, at)


def rough_fit(problem: JointProblem, guess: Vectors) -> Trajectory:
    """The joint mode under a loss on logarithms. Starts are tried until one follows the data."""
    free = {path: paths.split(path).name for path in problem.stage.paths}
    drifting = [walk.name for walk in problem.effects.walks if walk.name in free.values()]
    levels = [problem.mask(path for path in free if free[path] == name) for name in drifting]
    rates = problem.mask(
        path
        for path in free
        if free[path] not in drifting and not inputs.is_start(problem.model, path)
    )
    enough, modes = _FOLLOWS * sum(one.data.count for one in problem.posteriors), []
    for start in _starts(problem, guess, levels, rates):
        modes.append(_mode(problem, start, rates))
        if modes[-1][0] < enough:
            break
    return min(modes, key=lambda mode: mode[0])[1]
