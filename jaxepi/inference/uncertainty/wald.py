"""What the curvature at the optimum says of each unknown."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.inference.likelihoods import GAUSSIAN
from jaxepi.inference.objective import Point
from jaxepi.inference.posterior import Problem

# A standard error of 1 in a logarithm gives a 95% interval whose ends differ fifty-fold.
WIDEST_LOG_ERROR = 1.0
# Beyond this one, the curvature is not trusted without a look further off.
SUSPECT_LOG_ERROR = 0.1
_WIDEST_SCALED_ERROR = 4.0
_SINGULAR = 1e-12


class Curvature(NamedTuple):
    """The information, its inverse and the standard errors, in the optimiser's coordinates.

    `errors` is NaN under the masks. `far` marks what looks firm here, yet fits as well far away.
    """

    information: np.ndarray
    covariance: np.ndarray
    errors: np.ndarray
    unidentifiable: np.ndarray
    at_bound: np.ndarray
    far: np.ndarray

    def with_far(self, far: np.ndarray) -> "Curvature":
        errors = np.where(far, np.nan, self.errors)
        return self._replace(errors=errors, unidentifiable=self.unidentifiable | far, far=far)

    def tempered(self) -> np.ndarray:
        """The covariance, with a unit prior on each coordinate that the data leave loose."""
        return inverse(self.information + np.diag(self.unidentifiable.astype(float)))


def inverse(information: np.ndarray) -> np.ndarray:
    """The inverse, with a huge variance in place of an infinite one."""
    scale = np.sqrt(np.maximum(information.diagonal(0, -2, -1), 1e-100))[..., None]
    strengths, axes = np.linalg.eigh(information / scale / scale.mT)
    axes = axes / scale
    return axes / np.maximum(strengths, _SINGULAR)[..., None, :] @ axes.mT


def freedom(problem: Problem) -> int:
    return problem.record.count - problem.plan.moving


def quantile(problem: Problem, level: float) -> float:
    """How many standard errors reach `level`: Student's t wherever the noise was estimated."""
    from scipy import special

    if problem.plan.likelihood == "poisson":
        return float(special.ndtri(0.5 + level / 2))
    return float(special.stdtrit(freedom(problem), 0.5 + level / 2))


def examine(problems: Sequence[Problem], points: Point) -> list[Curvature]:
    """One result for each problem, whose optima lie along the first axis of `points`."""
    plan, information = problems[0].plan, points.curvature
    logged, identity = np.array(plan.logged), np.eye(len(plan.logged))
    lower, upper, guess = np.array(
        [(p.space.lower, p.space.upper, p.space.guess) for p in problems]
    ).swapaxes(0, 1)
    if plan.likelihood in GAUSSIAN:
        # The unbiased variance, as in least squares.
        counts = np.array([problem.record.count for problem in problems])
        information = information * (1 - plan.moving / counts)[:, None, None]
    information = information + identity * points.firmness[:, None]
    covariance = inverse(information)
    variance, own = covariance.diagonal(0, 1, 2), information.diagonal(0, 1, 2)
    widest = np.where(logged, WIDEST_LOG_ERROR, _WIDEST_SCALED_ERROR)
    # The second test finds an exact trade-off, however small the noise.
    loose = (variance > widest**2) | (variance * own > 1e-3 / _SINGULAR)
    vanishing = logged & (points.gradient > own) & (points.u < guess - 5)
    at_bound = (points.u <= lower) | (points.u >= upper) | vanishing
    errors = np.where(loose | at_bound, np.nan, np.sqrt(variance))
    return list(map(Curvature, information, covariance, errors, loose, at_bound, loose & False))
