"""Where the search begins: a path that roughly follows the data, whatever the guesses were."""

import functools

import numpy as np

from jaxepi.core import inputs, paths
from jaxepi.inference.drift import misfit
from jaxepi.inference.drift.problem import JointProblem
from jaxepi.inference.filters import laplace
from jaxepi.inference.filters.arrowhead import Vectors
from jaxepi.inference.filters.state_space import Trajectory

# How far the first pass lets a coordinate stray. A free path can stand in for most rates, so
# those stay near their guesses until the marginal likelihood can judge them.
_RATE_SD, _LEVEL_SD = 0.3, 3.0


def _best_level(problem: JointProblem, at: Trajectory, chosen: np.ndarray) -> Trajectory:
    """Move the `chosen` constants together to the best of a coarse grid, and then of finer ones."""
    (lower, upper), space, y = problem.bounds, problem.space, problem.grid.data.values
    for width in (4.0, 0.5, 0.06):
        trials = [
            np.clip(at.constants + by * chosen, lower, upper)
            for by in np.linspace(-width, width, 9)
        ]
        misfits = [misfit.rough(y, space.run(at.noise, g).mean, g).value for g in trials]
        misfits = np.sum(misfits, axis=(2, 3))
        misfits = np.where(np.isnan(misfits), np.inf, misfits)
        if (chosen & problem.is_shared).any():
            misfits[:] = misfits.sum(axis=1, keepdims=True)
        best = np.array(trials)[misfits.argmin(axis=0), np.arange(len(at.constants))]
        at = at._replace(constants=best)
    return space.run(at.noise, at.constants)


def rough_fit(problem: JointProblem, guess: Vectors) -> Trajectory:
    """The joint mode under a loss on logarithms, from the best constant value of each walk."""
    space, model = problem.space, problem.posteriors[0].model
    at = space.run(np.zeros((len(guess), problem.stages, problem.stage.noises)), guess)
    drifting = [walk.name for walk in problem.effects.walks if walk.kind == "parameter"]
    for name in drifting:
        chosen = problem.mask(p for p in problem.stage.paths if paths.split(p).name == name)
        at = _best_level(problem, at, chosen) if chosen.any() else at

    rates = (p for p in problem.stage.paths if not inputs.is_start(model, p))
    is_rate = problem.mask(p for p in rates if paths.split(p).name not in drifting)
    precision = ~problem.is_latent / np.where(is_rate, _RATE_SD, _LEVEL_SD) ** 2 / problem.copies
    centre = at.constants

    def penalty(g: Vectors) -> tuple[float, Vectors, Vectors]:
        pull = precision * (g - centre)
        return float(np.sum(pull * (g - centre))) / 2, pull, precision + 0 * g

    held = problem.mask(problem.effects.deviations) | problem.marginal.spreads.any(axis=0)
    lower, upper = (np.where(held, centre, bound) for bound in problem.bounds)
    rough = functools.partial(misfit.rough, problem.grid.data.values)
    marginal = problem.marginal._replace(
        misfit=rough, lower=lower, upper=upper, penalty=penalty, integrated=False
    )
    found, _ = laplace.minimise(marginal, at, tolerance=0.3)
    return found.at if found else at
