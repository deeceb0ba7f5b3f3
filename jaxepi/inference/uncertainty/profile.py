"""Profile likelihoods: the best fit with one quantity held away from its estimate.

The deviance is twice the fall in log density. An interval holds the values whose deviance is
below a threshold, so it follows a lopsided likelihood where Wald's interval does not.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.errors import warn
from jaxepi.inference import density
from jaxepi.inference.layout import Arrays, Layout
from jaxepi.inference.observation import expectation
from jaxepi.inference.optimize.point import Point
from jaxepi.inference.optimize.refit import Starts, refit
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.uncertainty import derived
from jaxepi.inference.uncertainty.derived import Derived
from jaxepi.inference.uncertainty.wald import Wald

_FIRST_STEPS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4.5])
_FURTHEST = 20.0
_ROUNDS = 12


class Estimand(NamedTuple):
    """A quantity on the scale along which its interval is drawn.

    It is the unknown numbered `index`; or, if there are any `derived` values up to `until`, that
    one of them. `slope` is its gradient in the optimiser's coordinates.
    """

    centre: float
    slope: Float[np.ndarray, " unknown"]
    logged: bool
    scale: float
    index: int
    derived: tuple[Derived, ...] = ()
    until: float = 0.0

    def natural(self, v: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(v) if self.logged else v * self.scale


class HalfProfile(NamedTuple):
    """One side of a profile, by distance from the estimate, and where it crosses the threshold."""

    distances: np.ndarray
    deviances: np.ndarray
    crossing: float


@dataclasses.dataclass(frozen=True)
class _WithSpring:
    """`density.expansion`, plus the penalty (pull . values - target)^2 / 2 on derived values."""

    wanted: tuple[Derived, ...]

    def __call__(
        self,
        layout: Layout,
        arrays: Arrays,
        y: Array,
        u: Array,
        rtol: Array,
        pull: Array,
        target: Array,
        until: Array,
        *,
        cpu: bool,
    ) -> Point:
        point = density.expansion(layout, arrays, y, u, rtol, cpu=cpu)
        theta, stretch = jax.jvp(arrays.transform.natural, (u,), (jnp.ones_like(u),))
        values_of = functools.partial(derived.values, layout, self.wanted, arrays, until[0])
        pulled, rise, _ = expectation.with_slopes(
            lambda theta: ((pull.T * values_of(theta)).sum(axis=0), None), theta.T, layout.solved
        )
        excess = pulled - target
        rise = jnp.pad(rise.T, ((0, 0), (0, u.shape[1] - layout.solved))) * stretch
        return point._replace(
            loss=point.loss + excess**2 / 2,
            gradient=point.gradient + excess[:, None] * rise,
            curvature=point.curvature + rise[:, :, None] * rise[:, None, :],
            details={"excess": excess},
        )


def threshold(estimate: Estimate, wald: Wald, level: float) -> float:
    """The deviance at the ends of an interval: chi-squared's, or with fitted noise the F test's."""
    square, freedom = wald.quantile(level) ** 2, wald.freedom
    if math.isinf(freedom):
        return square
    return (freedom + estimate.posterior.layout.moving) * math.log1p(square / freedom)


def _held(
    posterior: Posterior, estimand: Estimand, places: np.ndarray, u: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Refit with the quantity at `places`: where it ended up, the loss, `u` and convergence."""
    starts = Starts.of(posterior, u)
    if not estimand.derived:
        starts.u[:, estimand.index] = places
        point, converged, _ = refit(posterior, starts.hold((slice(None), estimand.index)))
        return places, point.loss, point.u, np.asarray(converged)
    # Whatever its stiffness, a spring ends on the profile, though a little short of `places`.
    wanted = estimand.natural(places)
    stiffness = 10 / (error * (wanted if estimand.logged else np.full(len(u), estimand.scale)))
    pull = np.outer(stiffness, np.arange(len(estimand.derived)) == estimand.index)
    starts = starts._replace(extra=(pull, stiffness * wanted, np.full(len(u), estimand.until)))
    spring = _WithSpring(estimand.derived)
    point, converged, _ = refit(posterior, starts, expansion=spring, details=None)
    excess = point.details["excess"]
    with np.errstate(divide="ignore", invalid="ignore"):
        reached = wanted + excess / stiffness
        places = np.log(reached) if estimand.logged else reached / estimand.scale
        return places, point.loss - excess**2 / 2, point.u, np.asarray(converged)


def half(
    estimate: Estimate, wald: Wald, estimand: Estimand, side: int, level: float
) -> HalfProfile:
    """Walk out to one `side` until the deviance passes its threshold, then close in on it."""
    posterior, best, covariance = estimate.posterior, estimate.point, wald.tempered()
    unknowns, slope, limit = posterior.unknowns, estimand.slope, threshold(estimate, wald, level)
    variance = max(float(slope @ covariance @ slope), 1e-20)
    error, drift = min(variance**0.5, 0.5), side * covariance @ slope / variance
    room = _FURTHEST
    if not estimand.derived:
        bound = (unknowns.upper if side > 0 else unknowns.lower)[estimand.index]
        # From next to zero, the way up is long before anything happens.
        detour = max(side * (unknowns.guess[estimand.index] - estimand.centre), 0)
        room = min(abs(bound - estimand.centre), room + detour)
    distances, deviances, points = np.zeros(1), np.zeros(1), best.u[None]
    wanted, crossing, asked = error * _FIRST_STEPS, np.nan, 0.0
    for _ in range(_ROUNDS):
        wanted = np.minimum(wanted, room)
        inner = np.flatnonzero(np.maximum.accumulate(deviances) < limit)[-1]
        # Each place is tried from the last point inside, both as it is and moved along the valley.
        moved = points[inner] + np.clip((wanted - distances[inner])[:, None] * drift, -2, 2)
        starts = np.concatenate([moved, np.broadcast_to(points[inner], moved.shape)])
        places = estimand.centre + side * np.tile(wanted, 2)
        places, losses, us, converged = _held(posterior, estimand, places, starts, error)
        new = 2 * (losses - best.loss)
        # A fit that stopped early still shows that its place is inside the interval.
        new = np.where((converged | (new < limit)) & np.isfinite(places), new, np.inf)
        chosen = new.reshape(2, -1).argmin(axis=0) * len(wanted) + np.arange(len(wanted))
        chosen = chosen[np.isfinite(new[chosen])]
        if not len(chosen):
            break
        distances = np.concatenate([distances, np.abs(places[chosen] - estimand.centre)])
        distances, order = np.unique(distances, return_index=True)
        deviances = np.concatenate([deviances, new[chosen]])[order]
        points, asked = np.concatenate([points, us[chosen]])[order], max(asked, wanted.max())
        if not (outside := np.flatnonzero(deviances >= limit)).size:
            if asked >= room:
                crossing = np.inf
                break
            wanted = asked * np.linspace(1.25, 3, len(wanted))
            continue
        pair = slice(outside[0] - 1, outside[0] + 1)
        roots, (near, far) = np.sqrt(np.maximum(deviances[pair], 0)), distances[pair]
        crossing = float(np.interp(np.sqrt(limit), roots, (near, far)))
        if roots[1] - roots[0] < 0.1:
            break
        wanted = np.linspace(near, far, len(wanted) + 2)[1:-1]
        if estimand.derived:
            # Aim beyond each place by as much as the spring will give.
            wanted = wanted + error**2 / 100 * roots.mean() * np.diff(roots) / (far - near)
    if deviances.min() < -0.05:
        warn("The profile found a better fit than the estimates. Fit again with more starts.")
    return HalfProfile(distances, deviances, crossing)
