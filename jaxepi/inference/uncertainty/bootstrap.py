"""Draws of the unknowns, in the optimiser's coordinates."""

import math
from typing import Any

import numpy as np

from jaxepi.core.errors import SolveError, unknown_name, warn
from jaxepi.core.values import checked_count, checked_seed
from jaxepi.data.names import listed
from jaxepi.inference import likelihoods
from jaxepi.inference.optimize.multistart import Found
from jaxepi.inference.posterior import minimise
from jaxepi.inference.uncertainty import wald as curvature

_ATTEMPTS = 50
_BATCH = 4096
MOST_DRAWS = 10_000_000


def checked(n: Any, seed: Any) -> tuple[int, np.random.Generator]:
    random = np.random.default_rng(checked_seed(seed))
    return checked_count("n", n, 1, MOST_DRAWS), random


def noise_sd(found: Found) -> float:
    return math.sqrt(found.point.squares / curvature.freedom(found.problem))


def spread(found: Found, u: np.ndarray) -> Any:
    """The noise's standard deviation, or its dispersions as (point, 1, series)."""
    plan = found.problem.plan
    return np.exp(u[:, None, plan.moving :]) if plan.dispersions else noise_sd(found)


def draw(found: Found, method: str, n: int, random: np.random.Generator) -> np.ndarray:
    if method not in ("curvature", "bootstrap"):
        raise unknown_name("method", method, ("curvature", "bootstrap"))
    return (_from_curvature if method == "curvature" else bootstrap)(found, n, random)


def _from_curvature(found: Found, n: int, random: np.random.Generator) -> np.ndarray:
    """A normal distribution about the estimates, cut off at the bounds."""
    plan, space = found.problem.plan, found.problem.space
    shape = found.shape
    if loose := [plan.names[i] for i in np.flatnonzero(shape.unidentifiable[: plan.moving])]:
        warn(
            f"The draws understate the uncertainty of what is not identifiable: {listed(loose)}. "
            "Give it a prior, or hold it at a known value."
        )
    variances, axes = np.linalg.eigh(shape.tempered())
    root = axes * np.sqrt(np.maximum(variances, 0))
    u, outside = np.empty((n, len(root))), np.arange(n)
    for _ in range(_ATTEMPTS):
        u[outside] = found.point.u + random.standard_normal((len(outside), len(root))) @ root.T
        outside = outside[((u[outside] < space.lower) | (u[outside] > space.upper)).any(axis=1)]
    return np.clip(u, space.lower, space.upper)


def bootstrap(found: Found, n: int, random: np.random.Generator) -> np.ndarray:
    """Refits to data simulated from the fit. Data whose refit fails are drawn again."""
    problem, u = found.problem, found.point.u[None]
    mean = np.where(np.isnan(problem.record.values), np.nan, problem.expected(u))
    kept, tried = np.empty((0, u.size)), 0
    while (size := min(n - len(kept), _BATCH)) > 0:
        if tried >= 20 and len(kept) < tried / 2:
            raise SolveError(
                f"Only {len(kept)} of {tried} bootstrap fits converged. Free fewer values, or "
                "give bounds or priors."
            )
        means = np.repeat(mean, size, axis=0)
        data = likelihoods.simulate(problem.plan.likelihood, means, spread(found, u), random)
        starts = np.repeat(u, size, axis=0)
        # What has run off to a bound would not find its way back for data that want it.
        astray = np.abs(u[0] - problem.space.guess) > 10
        starts[:, astray] = problem.space.guess[astray]
        outcome = minimise(problem.plan, [(problem.frame, problem.tasks(starts, data))])[0]
        kept, tried = np.concatenate([kept, outcome.point.u[outcome.converged]]), tried + size
    if tried - n > 0.01 * n:
        warn(f"{tried - n} of {tried} bootstrap fits failed, so the spread may be too narrow.")
    return kept
