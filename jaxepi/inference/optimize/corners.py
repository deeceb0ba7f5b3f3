"""Optima at corners: a switching time that stops on a row of the data, where no slope vanishes."""

import numpy as np

from jaxepi.core import inputs, switches
from jaxepi.core.values import as_array
from jaxepi.inference.optimize.refit import Starts, refit
from jaxepi.inference.posterior import Estimate, Posterior

_NUDGE = 1e-3


def _switches_on_rows(posterior: Posterior, u: np.ndarray) -> list[int]:
    """The unknowns that each put a switch, or the model's start, on a row of the data."""
    layout, y0 = posterior.layout, as_array("init", posterior.y0)

    def rows_passed(u: np.ndarray) -> np.ndarray:
        """How many switches come before each time at which the solution is read."""
        theta = posterior.unknowns.natural(u)
        model = inputs.assign(posterior.model, y0, dict(zip(layout.paths, theta, strict=False)))[0]
        ts = posterior.ts - (theta[len(layout.paths)] if layout.free_origin else 0)
        times = switches.between(model, 0, ts[-1] + 1)
        return np.append([0] * layout.free_origin, times).searchsorted(ts)

    if not rows_passed(u).any():
        return []
    nudges = _NUDGE * np.eye(len(u))[: len(layout.paths) + layout.free_origin]
    crosses = np.array([rows_passed(u - h) != rows_passed(u + h) for h in nudges])
    # Two that share a row could still slide along the corner together.
    return [] if crosses.sum(axis=0).max() > 1 else np.flatnonzero(crosses.any(axis=1)).tolist()


def settled(estimate: Estimate, losses: np.ndarray) -> Estimate:
    """The estimate as converged, if the loss rises on both sides of its corner.

    `losses` are those of all the starts, of which the ones that came near count as agreeing.
    """
    posterior, u = estimate.posterior, estimate.point.u
    if not (held := _switches_on_rows(posterior, u)):
        return estimate
    nudges = 2 * _NUDGE * np.eye(len(u))[held]
    starts = Starts.of(posterior, u + np.concatenate([0 * nudges[:1], nudges, -nudges]))
    points, converged, _ = refit(posterior, starts.hold((slice(None), held)), details=None)
    if not converged.all() or points.loss.argmin():
        return estimate
    # The corner itself has no slopes, so the information is that of its two sides.
    point = points.take(0)._replace(curvature=points.curvature[1:].mean(axis=0))
    if "linear" in point.details:
        point = point._replace(details={**point.details, "linear": points.details["linear"][1]})
    agreed = max(1, int(np.sum(losses < point.loss + 0.1)))
    return estimate._replace(point=point, converged=True, agreed=agreed)
