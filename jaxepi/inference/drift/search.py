"""Finding the optimum of a joint problem, with steps short enough to agree with `simulate`."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxepi.core import dynamics, inputs, structure
from jaxepi.core.errors import InputError, JaxepiError, JaxepiWarning
from jaxepi.core.model import Model
from jaxepi.inference.drift.problem import MOST_STEPS_IN_A_STAGE, JointProblem
from jaxepi.inference.drift.start import rough_fit
from jaxepi.inference.filters import laplace
from jaxepi.inference.filters.state_space import Trajectory
from jaxepi.inference.observation.likelihoods import AbstractGaussian
from jaxepi.solve.simulate import simulate

# The longest step, in units of the fastest time scale.
_STABLE_STEP = 0.75
# The relative error allowed against `simulate`. A drifting parameter takes up a small error,
# where a constant one is biased by it.
_DRIFTING_ERROR, _CONSTANT_ERROR = 2e-3, 1e-4
_MOST_REFINED = 16
_MOST_STEPS = 400


class Optimum(NamedTuple):
    """`expansion` is None if nothing could be solved. `error` is against `simulate`, by region."""

    problem: JointProblem
    at: Trajectory
    expansion: laplace.Expansion | None
    converged: bool
    error: np.ndarray


@eqx.filter_jit
def _flow_slopes(model: Model, y: np.ndarray) -> Array:
    return jax.jacfwd(functools.partial(dynamics.flow_rates, model, 0.0))(y)


def _stable_substeps(problem: JointProblem, model: Model, y0s: Sequence[np.ndarray]) -> float:
    """From a bound on how fast the model changes at its start, which no unit affects."""
    moves = np.abs(structure.stoichiometry_matrix(model))
    slopes = np.nan_to_num([np.abs(_flow_slopes(model, y0)) for y0 in y0s], posinf=0)
    rate = np.abs(np.linalg.eigvals(moves @ slopes)).max()
    longest = np.diff(problem.grid.data.edges).max()
    return longest * max(rate / _STABLE_STEP, 4 / problem.effects.length)


def _with_substeps(problem: JointProblem, wanted: float) -> JointProblem:
    """As many as are allowed. Powers of 2 make like fits share their programs."""
    most = max(MOST_STEPS_IN_A_STAGE // (problem.grid.data.edges.shape[-1] - 1), 1)
    substeps = min(2 ** math.ceil(math.log2(np.clip(wanted, 1, most))), most)
    is_same = substeps == problem.substeps
    return problem if is_same else dataclasses.replace(problem, substeps=substeps)


def integration_error(problem: JointProblem, at: Trajectory, region: int) -> float:
    """The largest relative gap between a stage's compartments and those that `simulate` gives."""
    times = problem.grid.data.edges[region, :, 0]
    try:
        model, y0 = problem.fitted(at, region)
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


def _accurate_substeps(problem: JointProblem, at: Trajectory) -> tuple[np.ndarray, float]:
    """Each region's error, and the substeps that would just meet the tolerance."""
    error = np.array([integration_error(problem, at, r) for r in range(len(problem.posteriors))])
    tolerance = _DRIFTING_ERROR if problem.effects.walks else _CONSTANT_ERROR
    # The error falls with the fourth power of the step.
    return error, problem.substeps * min(
        (np.nan_to_num(error, nan=np.inf).max() / tolerance) ** 0.25, 4
    )


def _started(problem: JointProblem) -> tuple[JointProblem, Trajectory]:
    """A rough fit, with steps that suit it and not the guesses."""
    y0s = [one.y0 for one in problem.posteriors]
    problem = _with_substeps(problem, wanted := _stable_substeps(problem, problem.model, y0s))
    if wanted > 2 * problem.substeps:
        raise InputError(
            f"{problem.model.name} has a rate that is too fast beside these data for a drifting or "
            "joint fit, which takes explicit steps. Check the units of the guesses, or merge the "
            "compartment that empties at once into the next."
        )
    guess = problem.agreed(np.array([one.unknowns.guess for one in problem.posteriors]))
    at = rough_fit(problem, guess)
    if np.isfinite(at.states).all():
        stable = _stable_substeps(problem, problem.fitted(at)[0], y0s)
        wanted = max(stable, 1.2 * _accurate_substeps(problem, at)[1])
        # Compiling again must be worth it.
        if not problem.substeps / 4 < wanted <= 1.2 * problem.substeps:
            problem = _with_substeps(problem, wanted)
            at = rough_fit(problem, guess)
    return problem, problem.space.run(at.noise, _with_noise_sds(problem, at))


def search(problem: JointProblem, progress: Callable[[str], None]) -> Optimum:
    """Minimise from a rough fit. While the fixed steps prove too long, shorten them and go on."""

    def tell(count: int, loss: float) -> None:
        progress(f"step {count + 1}, loss {loss:.2f}")

    progress("finding a first path")
    with np.errstate(all="ignore"):
        (problem, at), y = _started(problem), problem.grid.data.values
        # A model with nobody infected expects nothing, whatever its path.
        steps = _MOST_STEPS * bool(at.mean.reshape(y.shape)[~np.isnan(y)].any())
        most = problem.substeps * _MOST_REFINED
        while True:
            found, converged = laplace.minimise(problem.marginal, at, steps=steps, progress=tell)
            if found is None:
                return Optimum(problem, at, None, False, np.full(len(at.constants), np.nan))
            at = found.at
            error, wanted = _accurate_substeps(problem, at)
            finer = _with_substeps(problem, 1.2 * wanted)
            if wanted <= problem.substeps or finer is problem or problem.substeps >= most:
                return Optimum(problem, at, found, converged, error)
            problem, at = finer, finer.space.steer(at, found.filtered, 0 * at.noise, at.constants)
