"""The noise of few reports, with allowance for the unknowns that were fitted to them.

A fitted curve passes nearer its data than the true one does, so the likeliest noise is too small.
Cox and Reid's adjusted profile likelihood mends that: the noise maximises

    log L - log det(J'WJ) / 2,    or, to first order,    log L - sum(h log w) / 2,

where w are the reports' weights and h their leverages. For least squares this is the familiar
division by n - p. Satterthwaite's approximation then gives the degrees of freedom of Student's t.
"""

import math

import numpy as np

from jaxepi.inference.observation.likelihoods import Likelihood
from jaxepi.inference.posterior import Estimate, Posterior

_LEAST_FREEDOM = 3.0
_GRID = np.linspace(0, 1, 25)


def residual_freedom(posterior: Posterior) -> int:
    return posterior.data.count - posterior.layout.moving


def noise_sds(estimate: Estimate) -> dict[str, float]:
    """Each standard deviation, from the unbiased variance."""
    posterior, point = estimate.posterior, estimate.point
    counts = np.count_nonzero(~np.isnan(posterior.data.values), axis=0)
    freedom = counts * residual_freedom(posterior) / counts.sum()
    return {
        name: math.sqrt(point.details["squares"][own].sum() / freedom[own].sum())
        for name, own in posterior.layout.noise_sds.items()
    }


def adjusted(estimate: Estimate) -> tuple[np.ndarray, float]:
    """The data's information about the unknowns, and the degrees of freedom of its noise."""
    posterior, point = estimate.posterior, estimate.point
    layout, freedom = posterior.layout, residual_freedom(posterior)
    if not (layout.dispersions or layout.noise_sds):
        return point.curvature, math.inf
    if "linear" in point.details and estimate.converged:
        return _by_leverage(estimate)
    if layout.noise_sds and not (layout.dispersions or layout.others):
        return point.curvature * (freedom / (freedom + layout.moving)), freedom
    return point.curvature, freedom


def _by_leverage(estimate: Estimate) -> tuple[np.ndarray, float]:
    posterior, point = estimate.posterior, estimate.point
    layout, y, moving = posterior.layout, posterior.data.values, posterior.layout.moving
    seen, linear = ~np.isnan(y), point.details["linear"][:, : len(y)]
    mean, slopes = np.where(seen, linear[0], 1), linear[1:]
    spreads, squares = np.ones(len(layout.series)), point.details["squares"]
    for own in layout.noise_sds.values():
        spreads[own] = math.sqrt(squares[own].sum() / seen[:, own].sum()) + 1e-100
    dispersed = {i: layout.names.index(s.spread) for i, s in enumerate(layout.series) if s.spread}
    spreads[list(dispersed)] = np.exp(point.u[list(dispersed.values())])

    def weights() -> np.ndarray:
        columns = zip(layout.series, y.T, mean.T, spreads, strict=True)
        return np.array([one.likelihood.weight(n, m, k) for one, n, m, k in columns]).T

    flat, w = slopes.reshape(moving, -1), weights().ravel()
    total = flat * w @ flat.T + np.diag(point.prior_curvature[:moving])
    scale = np.sqrt(total.diagonal() + 1e-100)[:, None]
    inverse = np.linalg.pinv(total / scale / scale.T, 1e-12, hermitian=True) / scale / scale.T
    leverage = (w * (flat * (inverse @ flat)).sum(axis=0)).reshape(y.shape)

    # For each noise parameter: how the fit's variance leans on it, and how well it is known.
    leanings = []
    for own in layout.noise_sds.values():
        count, used = seen[:, own].sum(), leverage[:, own].sum()
        spreads[own] *= math.sqrt(count / max(count - used, 1))
        leanings.append((used, max(count - used, 1)))
    for i, k in dispersed.items():
        family, h = layout.series[i].likelihood, leverage[:, i]
        lowest = max(min(point.u[k], 8) - 4, posterior.unknowns.lower[k])
        if not layout.priors[k]:
            spreads[i] = _dispersion(family, y[:, i], mean[:, i], h, lowest, point.u[k])
        felt = np.where(seen[:, i], np.abs(mean[:, i]) / (np.abs(mean[:, i]) + spreads[i]), 0)
        leanings.append((h @ felt, (1 - h) @ felt**2 + 2 * point.prior_curvature[k] + 1e-300))
    information = point.curvature.copy()
    information[:moving, :moving] = flat * weights().ravel() @ flat.T
    doubt = sum(lean**2 / known for lean, known in leanings) / (leverage.sum() ** 2 + 1e-300)
    most = residual_freedom(posterior)
    return information, float(min(max(1 / (doubt + 1e-300), _LEAST_FREEDOM), most))


def _dispersion(
    family: Likelihood, y: np.ndarray, mean: np.ndarray, h: np.ndarray, low: float, high: float
) -> float:
    """The adjusted dispersion, whose logarithm lies between `low` and the likeliest, `high`."""
    for _ in range(2):
        logs = low + (high - low) * _GRID
        k = np.exp(logs)[:, None]
        variance = family.variance(np.abs(mean) + 1e-10, k)
        best = int((family.misfit(y, mean, k).sum(axis=1) - np.log(variance) @ h / 2).argmin())
        low, high = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    return math.exp((low + high) / 2)
