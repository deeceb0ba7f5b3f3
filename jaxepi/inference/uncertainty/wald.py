"""Wald's standard errors: the square roots of the diagonal of the inverse information."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.core.errors import warn
from jaxepi.data.names import listed
from jaxepi.inference.posterior import Estimate
from jaxepi.inference.uncertainty import cox_reid

# A standard error of 1 in a logarithm gives a 95% interval whose ends differ fifty-fold.
WIDEST_LOG_ERROR = 1.0
# Beyond this one, the curvature is not trusted without a look further off.
SUSPECT_LOG_ERROR = 0.1
_WIDEST_SCALED_ERROR = 4.0
_SINGULAR = 1e-12
_ATTEMPTS = 50

Matrix = Float[np.ndarray, "unknown unknown"]
Mask = Bool[np.ndarray, " unknown"]


class Wald(NamedTuple):
    """The normal approximation to a posterior, in the optimiser's coordinates.

    Attributes:
        freedom: the degrees of freedom of the estimated noise; infinite if it is known.
        errors: the standard errors, or NaN for what is `unidentifiable` or `at_bound`.
        far: what looks firm here, yet fits as well far away.
    """

    information: Matrix
    freedom: float
    covariance: Matrix
    errors: Float[np.ndarray, " unknown"]
    unidentifiable: Mask
    at_bound: Mask
    far: Mask

    def with_far(self, far: Mask) -> "Wald":
        errors = np.where(far, np.nan, self.errors)
        return self._replace(errors=errors, unidentifiable=self.unidentifiable | far, far=far)

    def tempered(self) -> Matrix:
        """The covariance, with a unit prior on each coordinate that the data leave loose."""
        return inverse(self.information + np.diag(self.unidentifiable.astype(float)))

    def quantile(self, level: float) -> float:
        """How many standard errors reach `level`: Student's t wherever the noise was estimated."""
        from scipy import special

        if math.isinf(self.freedom):
            return float(special.ndtri(0.5 + level / 2))
        return float(special.stdtrit(self.freedom, 0.5 + level / 2))

    def error_along(self, slope: Float[np.ndarray, " unknown"]) -> float:
        """The delta method's error of a logarithm with this gradient, or NaN if it is loose."""
        error = math.sqrt(abs(slope @ self.covariance @ slope))
        # A quantity that leans on an exact trade-off owes its variance to that alone.
        leans = error**2 > 1e6 * (slope**2 @ (1 / (np.diag(self.information) + 1e-100)))
        is_loose = error > WIDEST_LOG_ERROR or (leans and self.unidentifiable.any())
        # Along a bent valley the curvature says little of whatever moves with it.
        moves = np.abs(slope @ self.covariance) > 0.5 * error * np.sqrt(np.diag(self.covariance))
        return math.nan if is_loose or (moves & self.far).any() else error


def inverse(information: np.ndarray) -> np.ndarray:
    """The inverse, with a huge variance in place of an infinite one."""
    scale = np.sqrt(np.maximum(information.diagonal(0, -2, -1), 1e-100))[..., None]
    strengths, axes = np.linalg.eigh(information / scale / scale.mT)
    axes = axes / scale
    return axes / np.maximum(strengths, _SINGULAR)[..., None, :] @ axes.mT


def examine(
    estimates: Sequence[Estimate], known: Sequence[tuple[Matrix, float]] | None = None
) -> list[Wald]:
    """One result for each of some estimates with equally many unknowns.

    `known` gives the information, with the priors', and the freedom, where they were stored.
    """
    rows = [(e.point.u, e.point.gradient, *e.posterior.unknowns[3:]) for e in estimates]
    u, gradient, guess, lower, upper = np.array(rows).swapaxes(0, 1)
    logged = np.array([e.posterior.unknowns.logged for e in estimates])
    matrices, freedoms = zip(*(known or map(cox_reid.adjusted, estimates)), strict=True)
    information = np.array(matrices)
    if not known:
        priors = np.array([e.point.prior_curvature for e in estimates])
        information = information + np.eye(u.shape[1]) * priors[:, None]
    covariance = inverse(information)
    variance, own = covariance.diagonal(0, 1, 2), information.diagonal(0, 1, 2)
    widest = np.where(logged, WIDEST_LOG_ERROR, _WIDEST_SCALED_ERROR)
    # The second test finds an exact trade-off, however small the noise.
    loose = (variance > widest**2) | (variance * own > 1e-3 / _SINGULAR)
    vanishing = logged & (gradient > own) & (u < guess - 5)
    at_bound = (u <= lower) | (u >= upper) | vanishing
    errors = np.where(loose | at_bound, np.nan, np.sqrt(variance))
    parts = (information, freedoms, covariance, errors, loose, at_bound, loose & False)
    return list(map(Wald, *parts))


def warn_if_loose(estimate: Estimate, wald: Wald) -> None:
    """Draws are `tempered`, which must be said wherever that bears on the model."""
    layout = estimate.posterior.layout
    if loose := [layout.names[i] for i in np.flatnonzero(wald.unidentifiable[: layout.solved])]:
        warn(
            f"The draws understate the uncertainty of what is not identifiable: {listed(loose)}. "
            "Give it a prior, or hold it at a known value."
        )


def draws(
    estimate: Estimate, wald: Wald, n: int, random: np.random.Generator
) -> Float[np.ndarray, "draw unknown"]:
    """Coordinates from the normal distribution about the estimates, cut off at the bounds."""
    unknowns = estimate.posterior.unknowns
    warn_if_loose(estimate, wald)
    variances, axes = np.linalg.eigh(wald.tempered())
    root = axes * np.sqrt(np.maximum(variances, 0))
    u, outside = np.empty((n, len(root))), np.arange(n)
    for _ in range(_ATTEMPTS):
        u[outside] = estimate.point.u + random.standard_normal((len(outside), len(root))) @ root.T
        is_out = (u[outside] < unknowns.lower) | (u[outside] > unknowns.upper)
        outside = outside[is_out.any(axis=1)]
    return np.clip(u, unknowns.lower, unknowns.upper)
