"""Finding the optimum of a joint problem, with steps short enough to agree with `simulate`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, JaxepiError, JaxepiWarning
from jaxepi.inference.drift.problem import MOST_STEPS_IN_A_STAGE, JointProblem
from jaxepi.inference.drift.start import rough_fit
from jaxepi.inference.filters import laplace
from jaxepi.inference.filters.state_space import Trajectory
from jaxepi.inference.observation.likelihoods import AbstractGaussian
from jaxepi.solve.simulate import simulate

# A first step, in units of the fastest time scale; and the relative error allowed against
# `simulate`. A drifting parameter takes up a small error, where a constant one is biased by it.
_DRIFTING, _CONSTANT = (0.75, 2e-3), (0.15, 1e-4)
_REFINEMENTS = 3


class Optimum(NamedTuple):
    """`expansion` is None if nothing could be solved. `error` is against `simulate`, by region."""

    problem: JointProblem
    at: Trajectory
    expansion: laplace.Expansion | None
    converged: bool
    error: np.ndarray


def _with_substeps(problem: JointProblem, wanted: float) -> JointProblem | None:
    """Powers of 2 make like fits share their programs. None if the steps would be too many."""
    substeps = 2 ** math.ceil(math.log2(min(max(wanted, 1), 1e9)))
    if substeps > 1 and substeps * (problem.grid.data.edges.shape[-1] - 1) > MOST_STEPS_IN_A_STAGE:
        return None
    return dataclasses.replace(problem, substeps=substeps)


def integration_error(problem: JointProblem, at: Trajectory, region: int) -> float:
    """The largest relative gap between a stage's compartments and those that `simulate` gives."""
    model, y0 = problem.fitted(at, region)
    times = problem.grid.data.edges[region, :, 0]
    try:
        with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
            exact = np.asarray(simulate(model, inputs.as_init(model, y0), times)._ys)[1:]
    except JaxepiError:
        return math.inf
    gap = np.abs(problem.stage.unpacked(at.states[region, 1:]).compartments - exact)
    # A compartment that has all but emptied no longer shows in any count.
    return float(np.max(gap / (np.abs(exact) + 1e-4 * np.abs(exact).max(axis=0) + 1e-300)))


def _with_noise_sds(problem: JointProblem, at: Trajectory) -> np.ndarray:
    """The unknowns, with each `noise_sd` at the size of its errors."""
    layout, y = problem.posteriors[0].layout, problem.grid.data.values
    unknowns, mean = at.constants[:, ~problem.is_latent], at.mean.reshape(y.shape)
    for name, own in layout.noise_sds.items():
        family = layout.series[own[0]].likelihood
        assert isinstance(family, AbstractGaussian)
        squares = np.sum(family.errors(y[..., own], mean[..., own]) ** 2, axis=(1, 2, 3))
        counts = np.sum(~np.isnan(y[..., own]), axis=(1, 2, 3))
        unknowns[:, layout.names.index(name)] = np.log(squares / counts) / 2
    return np.where(problem.is_latent, at.constants, problem.agreed(unknowns))


def search(problem: JointProblem, progress: Callable[[str], None]) -> Optimum:
    """Minimise from a rough fit. While the fixed steps prove too long, shorten them and go on."""
    step, tolerance = _DRIFTING if problem.effects.walks else _CONSTANT
    rate, longest = problem.fastest_rate(), np.diff(problem.grid.data.edges).max()
    finer = _with_substeps(problem, longest * max(rate / step, 4 / problem.effects.length))
    if finer is None:
        raise InputError(
            f"{problem.model.name} has a rate of about {rate:.3g}, too fast beside these data for "
            "a drifting or joint fit, which takes explicit steps. Check the units of the guesses, "
            "or merge the compartment that empties at once into the next."
        )

    def tell(count: int, loss: float) -> None:
        progress(f"step {count + 1}, loss {loss:.2f}")

    start, regions = None, range(len(problem.posteriors))
    for _ in range(_REFINEMENTS + 1):
        problem = finer
        space = problem.space
        with np.errstate(all="ignore"):
            if start is None:
                progress("finding a first path")
                at = rough_fit(
                    problem,
                    problem.agreed(np.array([p.unknowns.guess for p in problem.posteriors])),
                )
                at = space.run(at.noise, _with_noise_sds(problem, at))
            else:
                at = space.steer(start.at, start.filtered, 0 * start.at.noise, start.at.constants)
        found, converged = laplace.minimise(problem.marginal, at, progress=tell)
        if found is None:
            return Optimum(problem, at, None, False, np.full(len(regions), np.nan))
        error = np.array([integration_error(problem, found.at, region) for region in regions])
        # The error falls with the fourth power of the step.
        factor = min(1.2 * (error.max() / tolerance) ** 0.25, 8)
        if error.max() <= tolerance or not (
            finer := _with_substeps(problem, problem.substeps * factor)
        ):
            break
        start = found if converged else None
    return Optimum(problem, found.at, found, converged, error)
