"""Fine scans along each unknown, for optima too narrow for scattered starts to land in.

A slow rate that only times a later wave has no slope to follow until that wave nearly matches.
"""

import math

import numpy as np

from jaxepi.inference.objective import Point
from jaxepi.inference.posterior import Problem, minimise
from jaxepi.inference.uncertainty import wald as curvature

MOST_UNKNOWNS = 8
_POINTS = 256
_NEAR, _BELOW_GUESS, _ABOVE_GUESS = math.log(4), math.log(1e4), math.log(10)


def loose(problem: Problem, point: Point) -> np.ndarray:
    """Which of the model's unknowns the data hardly hold at `point`."""
    variance = curvature.inverse(point.curvature + np.diag(point.firmness)).diagonal()
    return (problem.space.logged & (variance > curvature.SUSPECT_LOG_ERROR**2))[
        : problem.plan.moving
    ]


def dips(problem: Problem, point: Point, count: int) -> np.ndarray:
    """`count` starts, at the deepest dips in the loss along the lines through `point`."""
    space, moving, u = problem.space, problem.plan.moving, point.u
    wide = loose(problem, point)
    lines = np.tile(u, (moving, _POINTS, 1))
    for i in range(moving):
        low, high = u[i] - _NEAR, u[i] + _NEAR
        if wide[i]:
            low, high = space.guess[i] - _BELOW_GUESS, space.guess[i] + _ABOVE_GUESS
        lines[i, :, i] = np.linspace(max(low, space.lower[i]), min(high, space.upper[i]), _POINTS)
    points = lines.reshape(-1, len(u))
    tried = minimise(problem.plan, [(problem.frame, problem.tasks(points))], iterations=1)[0]
    losses = tried.point.loss.reshape(moving, _POINTS)
    around = np.pad(losses, ((0, 0), (1, 1)), "edge")
    is_dip = (losses < around[:, :-2] - 0.01) & (losses <= around[:, 2:])
    return points[np.lexsort((losses.ravel(), ~is_dip.ravel()))[:count]]
