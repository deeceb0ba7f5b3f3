"""From the posteriors that `fit` has read to a result for each region."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from jaxepi.core import inputs
from jaxepi.inference import priors as prior_forms
from jaxepi.inference.drift.assembly import assembled
from jaxepi.inference.drift.effects import effects_of
from jaxepi.inference.drift.problem import JointProblem
from jaxepi.inference.drift.result import DriftFit, Verdict
from jaxepi.inference.drift.search import Optimum, search
from jaxepi.inference.drift.smoothing import Smoothed
from jaxepi.inference.drift.stage import EpidemicStage, StageOutput
from jaxepi.inference.filters import kalman
from jaxepi.inference.filters.laplace import Expansion
from jaxepi.inference.optimize.point import Point
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.regions.pooling import with_pooling
from jaxepi.inference.uncertainty import wald
from jaxepi.inference.unknowns import Limits, Unknowns

# Steps that may be a hundred times as large leave a path as good as free. A standard error that
# then grows fivefold did not come from the data.
_FREE_PATH, _GROWTH = 1e-4, 5.0


def fit_jointly(
    posteriors: Mapping[Hashable, Posterior],
    shared: Sequence[str],
    pooled: Sequence[str],
    bounds: Mapping[str, Limits],
    priors: Mapping[str, str],
    progress: Callable[[str], None],
) -> list[DriftFit]:
    """A fit for each region. `bounds` and `priors` are those of the effects' deviations.

    Regions that have nothing in common are fitted one by one, so none can spoil another.
    """
    if shared or pooled:
        first = next(iter(posteriors.values()))
        effects = with_pooling(effects_of(first), first, shared, pooled)
        return _fits(search(assembled(posteriors, effects, bounds, priors), progress))
    problems = {
        name: assembled({name: one}, effects_of(one), bounds, priors)
        for name, one in posteriors.items()
    }
    fits = []
    for name, problem in problems.items():
        label = "" if name is None else f"{name}: "
        fits += _fits(search(problem, lambda news, label=label: progress(label + news)))
    return fits


def _with_medians(problem: JointProblem, region: int) -> Posterior:
    """The region's posterior, with the median of each pooled unknown beside its own value."""
    posterior, pooled = problem.posteriors[region], problem.effects.pooled
    layout, rows = posterior.layout, posterior.unknowns.rows()
    own, priors = [layout.names.index(effect.name) for effect in pooled], list(layout.priors)
    for i in own:
        priors += [priors[i]]
        priors[i] = None
    others = (*layout.others, *(f"{effect.name}.median" for effect in pooled))
    layout = dataclasses.replace(layout, others=others, priors=tuple(priors))
    unknowns = Unknowns.of(rows + [rows[i] for i in own])
    return dataclasses.replace(posterior, layout=layout, unknowns=unknowns)


def _reported(
    problem: JointProblem, found: Expansion, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By region, the coordinates of the unknowns of `_with_medians`, and their covariance."""
    count, stage = len(problem.stage.names), problem.stage
    u, covariance = found.at.constants[:, :count], covariances[:, :count, :count]
    if stage.pooled:
        own = StageOutput(EpidemicStage.coordinates, stage)
        slopes, u = (table[:, 0] for table in problem.space.jacobians(found.at, own))
        first, _ = next(kalman.smoother(found.linear, found.filtered, covariances))
        covariance = slopes @ first @ slopes.mT
    # Gauss-Newton's curvature in a standard deviation is half of its average information.
    shrink = np.ones(u.shape[1])
    shrink[np.flatnonzero(problem.mask(problem.effects.deviations))] = 0.5**0.5
    return u, covariance * shrink * shrink[:, None]


def _rests_on_the_walk(problem: JointProblem, found: Expansion) -> np.ndarray:
    """By region, the constant rates and shares that a free path could stand in for.

    The marginal likelihood does settle them, but only by taking the path to be just as rough as a
    random walk. A real path is not, and the estimate can then be far out with a small error.
    """
    stage, layout = problem.stage, problem.posteriors[0].layout
    rates = [p for p in layout.paths if "." not in p and not inputs.is_start(problem.model, p)]
    drifting = [walk.name for walk in stage.walks]
    asked = problem.mask(name for name in (*rates, *layout.shares) if name not in drifting)
    if not (drifting and asked.any()):
        return np.zeros((len(problem.posteriors), len(stage.names)), bool)
    is_walk = np.arange(stage.noises) < stage.noises - len(stage.pooled)
    free = found.loosened(is_walk, _FREE_PATH).covariances().diagonal(0, 1, 2)
    usual = found.factored(0 * free).covariances().diagonal(0, 1, 2)
    return (asked & (free > _GROWTH**2 * usual) & (free > wald.SUSPECT_LOG_ERROR**2))[
        :, ~problem.is_latent
    ]


def _fits(optimum: Optimum) -> list[DriftFit]:
    problem, at, found, converged, errors = optimum
    first, regions = problem.posteriors[0], len(problem.posteriors)
    posteriors = [_with_medians(problem, region) for region in range(regions)]
    size, is_unknown = len(posteriors[0].layout.names), ~problem.is_latent
    covariances = np.zeros((*at.constants.shape, len(is_unknown)))
    u, reported = np.array([p.unknowns.guess for p in posteriors]), np.zeros((regions, size, size))
    gradient, log_likelihood = np.zeros((regions, size)), -math.inf
    far = np.zeros((regions, size), bool)
    if found:
        far[:, : is_unknown.sum()] = converged and _rests_on_the_walk(problem, found)
        covariances = found.factored(0 * at.constants).covariances()
        u, reported = _reported(problem, found, covariances)
        gradient[:, : is_unknown.sum()] = problem.marginal.whole(found.slopes.gradient)[
            :, is_unknown
        ]
        log_likelihood = problem.marginal.penalty(at.constants)[0] - found.loss
        for i, one in enumerate(first.layout.series):
            log_likelihood += one.likelihood.constant(problem.grid.data.values[..., i]).sum()
    unknowns = round(np.sum(regions / problem.copies[is_unknown]))
    freedom = max(sum(one.data.count for one in posteriors) - unknowns, 3)
    freedom = freedom if problem.marginal.spreads.any() else math.inf

    def fit(region: int, posterior: Posterior) -> DriftFit:
        # What is held on a bound has no covariance, and is kept apart from the rest.
        held = np.diag(reported[region].diagonal() == 0)
        information = wald.inverse(reported[region] + held)
        values, loss = posterior.unknowns.natural(u[region]), -log_likelihood
        if any(posterior.layout.priors):
            loss -= float(prior_forms.log_densities(posterior.layout.priors, values).sum())
        point = Point(u[region], loss, gradient[region], information, np.zeros(size))
        estimate = Estimate(posterior, point, converged, 1, 1)
        alone = dataclasses.replace(
            problem, posteriors=(problem.posteriors[region],), least_stages=problem.stages
        )
        smoothed = Smoothed(alone, at.noise[region], at.constants[region], covariances[region])
        verdict = Verdict(unknowns, float(np.fmin(errors[region], 1)))
        (normal,) = wald.examine([estimate], [(information, freedom)])
        return DriftFit(
            estimate,
            normal.with_far(far[region]),
            smoothed,
            verdict,
        )

    return [fit(region, posterior) for region, posterior in enumerate(posteriors)]
