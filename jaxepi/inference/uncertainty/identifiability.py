"""A look beyond the curvature, which can seem firm at one end of a long and bent valley."""

import math

import numpy as np

from jaxepi.inference.optimize.point import Point
from jaxepi.inference.optimize.refit import Starts, refit
from jaxepi.inference.posterior import Estimate
from jaxepi.inference.uncertainty.wald import SUSPECT_LOG_ERROR, Wald

_FAR = math.log(4)
# The fall in log-likelihood at the ends of a 95% interval.
_PLAUSIBLE = 1.92
_ITERATIONS = 40


def probed(estimate: Estimate, wald: Wald, others: Point) -> Wald:
    """Mark what fits as well at four times or a quarter of its estimate, and 4 errors away.

    The evidence is the `others` that the search found, and refits with one unknown held that far:
    two points of its profile likelihood.
    """
    posterior, best, errors = (
        estimate.posterior,
        estimate.point,
        np.sqrt(wald.covariance.diagonal()),
    )
    if not estimate.converged or (len(others.loss) == 1 and errors.max() <= SUSPECT_LOG_ERROR):
        return wald
    far = np.maximum(4 * errors, _FAR)
    checked = posterior.unknowns.logged & ~wald.unidentifiable
    checked[posterior.layout.solved :] = False
    points = others.u[others.loss < best.loss + _PLAUSIBLE]
    if (suspects := np.flatnonzero(checked & (errors > SUSPECT_LOG_ERROR))).size:
        held, sides = np.repeat(suspects, 2), np.tile([-1, 1], len(suspects))
        covariance = wald.tempered()
        valley = covariance[held] / covariance[held, held, None]
        starts = Starts.of(
            posterior, best.u + np.clip(valley, -2, 2) * (sides * far[held])[:, None]
        )
        found = refit(posterior, starts.hold((np.arange(len(held)), held)), iterations=_ITERATIONS)
        points = np.vstack([points, found.point.u[found.point.loss < best.loss + _PLAUSIBLE]])
    return wald.with_far(checked & (np.abs(points - best.u) > 0.999 * far).any(axis=0))
