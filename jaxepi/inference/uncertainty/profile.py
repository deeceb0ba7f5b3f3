"""Profile likelihoods: the best fit with one quantity held away from its estimate."""

from typing import NamedTuple

import numpy as np

from jaxepi.core.errors import warn
from jaxepi.inference.optimize.multistart import Found
from jaxepi.inference.posterior import Problem, minimise

_FIRST_STEPS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4.5])
_FURTHEST = 20.0
_ROUNDS = 12


class Axis(NamedTuple):
    """A quantity on the scale along which it is profiled.

    It is the unknown numbered `unknown`, or else the plan's quantity numbered `quantity`.
    `slope` is its gradient in the optimiser's coordinates.
    """

    centre: float
    slope: np.ndarray
    logged: bool
    scale: float
    unknown: int | None = None
    quantity: int | None = None

    def natural(self, v: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(v) if self.logged else v * self.scale


class Branch(NamedTuple):
    """One side of a profile, by distance from the estimate, and where it crosses the threshold."""

    distances: np.ndarray
    deviances: np.ndarray
    crossing: float


def _held(
    problem: Problem, until: float, axis: Axis, places: np.ndarray, starts: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Refit with the quantity at `places`: where it ended up, the loss, `u` and convergence."""
    tasks = problem.tasks(np.clip(starts, problem.space.lower, problem.space.upper))
    if (i := axis.unknown) is not None:
        tasks.start[:, i] = tasks.lower[:, i] = tasks.upper[:, i] = places
    else:
        # Whatever its stiffness, a spring ends on the profile, though a little short of `places`.
        wanted = axis.natural(places)
        stiffness = 10 / (error * (wanted if axis.logged else axis.scale))
        tasks.pull[:, axis.quantity], tasks.target[:] = stiffness, stiffness * wanted
    frame = problem.frame._replace(until=np.float64(until))
    point, converged, _ = minimise(problem.plan, [(frame, tasks)])[0]
    if i is not None:
        return places, point.loss, point.u, converged
    reached = point.quantities[:, axis.quantity]
    spring = ((tasks.pull * point.quantities).sum(axis=1) - tasks.target) ** 2 / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.log(reached) if axis.logged else reached / axis.scale
        return places, point.loss - spring, point.u, converged


def branch(
    found: Found, until: float, axis: Axis, side: int, covariance: np.ndarray, threshold: float
) -> Branch:
    """Walk out to one `side` until the deviance passes `threshold`, then close in on the place."""
    problem, best = found.problem, found.point
    variance = max(float(axis.slope @ covariance @ axis.slope), 1e-20)
    error, drift = min(variance**0.5, 0.5), side * covariance @ axis.slope / variance
    room = _FURTHEST
    if axis.unknown is not None:
        limit = (problem.space.upper if side > 0 else problem.space.lower)[axis.unknown]
        # From next to zero, the way up is long before anything happens.
        detour = max(side * (problem.space.guess[axis.unknown] - axis.centre), 0)
        room = min(abs(limit - axis.centre), room + detour)
    distances, deviances, points = np.zeros(1), np.zeros(1), best.u[None]
    wanted, crossing, asked = error * _FIRST_STEPS, np.nan, 0.0
    for _ in range(_ROUNDS):
        wanted = np.minimum(wanted, room)
        inner = np.flatnonzero(np.maximum.accumulate(deviances) < threshold)[-1]
        # Each place is tried from the last point inside, both as it is and moved along the valley.
        moved = points[inner] + np.clip((wanted - distances[inner])[:, None] * drift, -2, 2)
        starts = np.concatenate([moved, np.broadcast_to(points[inner], moved.shape)])
        places = axis.centre + side * np.tile(wanted, 2)
        places, losses, us, converged = _held(problem, until, axis, places, starts, error)
        new = 2 * (losses - best.loss)
        # A fit that stopped early still shows that its place is inside the interval.
        new = np.where((converged | (new < threshold)) & np.isfinite(places), new, np.inf)
        chosen = new.reshape(2, -1).argmin(axis=0) * len(wanted) + np.arange(len(wanted))
        chosen = chosen[np.isfinite(new[chosen])]
        if not len(chosen):
            break
        distances = np.concatenate([distances, np.abs(places[chosen] - axis.centre)])
        distances, order = np.unique(distances, return_index=True)
        deviances = np.concatenate([deviances, new[chosen]])[order]
        points, asked = np.concatenate([points, us[chosen]])[order], max(asked, wanted.max())
        if not (outside := np.flatnonzero(deviances >= threshold)).size:
            if asked >= room:
                crossing = np.inf
                break
            wanted = asked * np.linspace(1.25, 3, len(wanted))
            continue
        pair = slice(outside[0] - 1, outside[0] + 1)
        roots, (near, far) = np.sqrt(np.maximum(deviances[pair], 0)), distances[pair]
        crossing = float(np.interp(np.sqrt(threshold), roots, (near, far)))
        if roots[1] - roots[0] < 0.1:
            break
        wanted = np.linspace(near, far, len(wanted) + 2)[1:-1]
        if axis.unknown is None:
            # Aim beyond each place by as much as the spring will give.
            wanted = wanted + error**2 / 100 * roots.mean() * np.diff(roots) / (far - near)
    if deviances.min() < -0.05:
        warn("The profile found a better fit than the estimates. Fit again with more starts.")
    return Branch(distances, deviances, crossing)
