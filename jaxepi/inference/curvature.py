"""What the curvature at the optimum says of each unknown."""

from typing import NamedTuple

import numpy as np

from jaxepi.inference.likelihoods import GAUSSIAN
from jaxepi.inference.objective import Point
from jaxepi.inference.problem import Problem

# A standard error of 1 in a logarithm gives a 95% interval whose ends differ fifty-fold.
WIDEST_LOG_ERROR = 1.0
_WIDEST_SCALED_ERROR = 4.0
_SINGULAR = 1e-12


class Curvature(NamedTuple):
    """The information and its inverse in the optimiser's coordinates, and two masks."""

    information: np.ndarray
    covariance: np.ndarray
    unidentifiable: np.ndarray
    at_bound: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """Standard errors of the coordinates, where they mean something."""
        doubtful = self.unidentifiable | self.at_bound
        return np.where(doubtful, np.nan, np.sqrt(np.diag(self.covariance)))

    def tempered(self) -> np.ndarray:
        """The covariance, with a unit prior on each coordinate that the data leave loose."""
        return inverse(self.information + np.diag(self.unidentifiable.astype(float)))


def inverse(information: np.ndarray) -> np.ndarray:
    """The inverse, with a huge variance in place of an infinite one."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-100))
    strengths, axes = np.linalg.eigh(information / scale[:, None] / scale)
    axes = axes / scale[:, None]
    return axes / np.maximum(strengths, _SINGULAR) @ axes.T


def freedom(problem: Problem) -> int:
    return problem.record.count - problem.plan.moving


def quantile(problem: Problem, level: float) -> float:
    """How many standard errors reach `level`: Student's t wherever the noise was estimated."""
    from scipy import special

    if problem.plan.likelihood == "poisson":
        return float(special.ndtri(0.5 + level / 2))
    return float(special.stdtrit(freedom(problem), 0.5 + level / 2))


def examine(problem: Problem, point: Point, far: np.ndarray | bool = False) -> Curvature:
    """`far` marks the unknowns that are known to fit as well far from `point`."""
    space, information = problem.space, point.curvature
    if problem.plan.likelihood in GAUSSIAN:
        # The unbiased variance, as in least squares.
        information = information * (freedom(problem) / problem.record.count)
    information = information + np.diag(point.firmness)
    covariance = inverse(information)
    variance, own = np.diag(covariance), np.diag(information)
    widest = np.where(space.logged, WIDEST_LOG_ERROR, _WIDEST_SCALED_ERROR)
    # The second test finds an exact trade-off, however small the noise.
    loose = far | (variance > widest**2) | (variance * own > 1e-3 / _SINGULAR)
    vanishing = space.logged & (point.gradient > own) & (point.u < space.guess - 5)
    at_bound = (point.u <= space.lower) | (point.u >= space.upper) | vanishing
    return Curvature(information, covariance, loose, at_bound)
