"""Starts along lines through a point, for optima too narrow for scattered starts to land in.

A slow rate that only times a later wave has no slope to follow until that wave nearly matches.
"""

import math

import numpy as np

from jaxepi.inference.optimize.point import Point
from jaxepi.inference.optimize.refit import Starts, refit
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.uncertainty import wald

MOST_UNKNOWNS = 8
_POINTS = 256
_NEAR, _BELOW_GUESS, _ABOVE_GUESS = math.log(4), math.log(1e4), math.log(10)
_SHORTEST_LEAP, _LONGEST_LEAP = 0.01, 2.0


def loose(posterior: Posterior, point: Point) -> np.ndarray:
    """Which of the model's unknowns the data hardly hold at `point`."""
    variance = wald.inverse(point.curvature + np.diag(point.prior_curvature)).diagonal()
    is_loose = posterior.unknowns.logged & (variance > wald.SUSPECT_LOG_ERROR**2)
    return is_loose[: posterior.layout.solved]


def leaps(point: Point, count: int) -> np.ndarray:
    """`count` starts, ever further along Newton's direction from `point`.

    Steps that must each lower the loss crawl along a narrow, curved valley. A leap lands on its
    wall, and a few steps from there reach the floor much further on.
    """
    curvature = point.curvature + np.diag(point.prior_curvature)
    direction = -np.linalg.lstsq(curvature, point.gradient, rcond=1e-14)[0]
    lengths = np.geomspace(_SHORTEST_LEAP, _LONGEST_LEAP, count)
    return point.u + np.outer(lengths, direction / (np.abs(direction).max() or 1))


def dips(posterior: Posterior, point: Point, count: int) -> np.ndarray:
    """`count` starts, at the deepest dips in the loss along the lines through `point`."""
    unknowns, solved, u = posterior.unknowns, posterior.layout.solved, point.u
    lines = np.tile(u, (solved, _POINTS, 1))
    for i, is_loose in enumerate(loose(posterior, point)):
        low, high = u[i] - _NEAR, u[i] + _NEAR
        if is_loose:
            low, high = unknowns.guess[i] - _BELOW_GUESS, unknowns.guess[i] + _ABOVE_GUESS
        low, high = max(low, unknowns.lower[i]), min(high, unknowns.upper[i])
        lines[i, :, i] = np.linspace(low, high, _POINTS)
    points = lines.reshape(-1, len(u))
    tried = refit(posterior, Starts.of(posterior, points), iterations=1)
    losses = tried.point.loss.reshape(solved, _POINTS)
    around = np.pad(losses, ((0, 0), (1, 1)), "edge")
    is_dip = (losses < around[:, :-2] - 0.01) & (losses <= around[:, 2:])
    return points[np.lexsort((losses.ravel(), ~is_dip.ravel()))[:count]]
