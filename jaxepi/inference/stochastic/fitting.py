"""A fit with chance: iterated filtering finds the peak, and a response surface measures it."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.values import checked_count
from jaxepi.inference import priors
from jaxepi.inference.filters.particle import log_mean_exp
from jaxepi.inference.optimize import response_surface
from jaxepi.inference.optimize.multistart import SearchOptions
from jaxepi.inference.optimize.point import Point
from jaxepi.inference.optimize.response_surface import Surface
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.stochastic import iterated
from jaxepi.inference.stochastic.filtered import MOST_NOISE
from jaxepi.inference.stochastic.passes import Filter, checked_particles
from jaxepi.inference.stochastic.result import REPLICATES, StochasticFit, counts_of, filtered_at
from jaxepi.inference.uncertainty import caveats, wald
from jaxepi.inference.unknowns import Unknowns, inside
from jaxepi.solve.stochastic.methods import Method

MOST_UNKNOWNS = 20
_STARTS, _PASSES = 4, 40
# The default number of particles grows through these until a pass's noise is small enough.
_PARTICLES, _SMALL_NOISE = (2000, 8000, 32_000), 0.8
# The numbers of the search's passes come after those that a result uses.
_FIRST_PASS = 2**20
# How far the log density may stray from a quadratic, beyond its noise.
_MOST_LACK_OF_FIT = 1.0


class Request(NamedTuple):
    """What `fit` was asked for. The `ladder` lists numbers of particles to try."""

    method: Method
    ladder: tuple[int, ...]
    starts: int
    passes: int
    seed: int
    status: Callable[[str], None]

    @classmethod
    def of(cls, method: Method, particles: int | None, how: SearchOptions) -> "Request":
        ladder = _PARTICLES if particles is None else (checked_particles(particles),)
        passes = _PASSES if how.steps is None else checked_count("steps", how.steps)
        return cls(method, ladder, how.starts or _STARTS, passes, how.seed, how.progress)


def fit_by_filtering(posterior: Posterior, request: Request) -> StochasticFit:
    """The work of `fit(stochastic=...)`, for one region."""
    posterior = _prepared(posterior)
    method, ladder, starts, passes, seed, status = request
    filter_ = Filter(posterior, method, ladder[0], seed)
    filter_.check(starts * passes)
    swarms = iterated.swarms(filter_, starts, passes, _FIRST_PASS, status)
    numbers = itertools.count(_FIRST_PASS + starts * passes)

    def log_densities(points: np.ndarray) -> np.ndarray:
        first, *_ = (next(numbers) for _ in points)
        sums = filter_.at(points, first, lambda record: np.sum(record.log_mean))
        return np.array(sums) + _log_prior(posterior, points)

    ends = swarms.mean(axis=-1)
    tried = log_densities(ends.repeat(REPLICATES // 2, axis=0)).reshape(starts, -1)
    heights = np.array([log_mean_exp(row)[0] for row in tried])
    u, swarm = ends[heights.argmax()], swarms[heights.argmax()]
    for particles in ladder:
        status(f"measuring the noise of {particles:,} particles")
        filter_ = dataclasses.replace(filter_, particles=particles)
        filter_.check(REPLICATES)
        pilot = filtered_at(filter_, u)
        if pilot._noise < _SMALL_NOISE and not pilot.collapsed:
            break

    def surveyed(points: np.ndarray) -> np.ndarray:
        status(f"measuring the peak with {filter_.particles:,} particles")
        return log_densities(points)

    unknowns, size = posterior.unknowns, len(u)
    reach = np.minimum(np.where(unknowns.logged, 1, 4), (unknowns.upper - unknowns.lower) / 2)
    if pilot._noise > 3 * MOST_NOISE:
        surface = Surface(u, 0 * u, np.eye(size), np.zeros(size, bool), math.inf, False)
    else:
        # The swarm is narrower than the peak wherever resampling outruns its steps.
        width = 4 * np.atleast_2d(np.cov(swarm)) + np.diag((0.02 * reach) ** 2)
        width += np.diag(counts_of(posterior) / unknowns.natural(u).clip(1) ** 2)
        limits, random = (unknowns.lower, unknowns.upper), np.random.default_rng(seed)
        surface = response_surface.climb(surveyed, u, width, limits, reach, random)
    agreed = int(np.sum(heights > heights.max() - 2 - min(pilot._noise, MOST_NOISE)))
    return _result(filter_, surface, agreed, starts)


def _log_prior(posterior: Posterior, u: np.ndarray) -> np.ndarray:
    values = posterior.unknowns.natural(u).T
    return np.sum(priors.log_densities(posterior.layout.priors, values), axis=0)


def _prepared(posterior: Posterior) -> Posterior:
    """With each `noise_sd` among the unknowns, and each free count at one person or more."""
    layout, model, data = posterior.layout, posterior.model, posterior.data
    if layout.free_origin:
        raise InputError(
            "The origin cannot be free in a stochastic fit. Give one, and free the starting "
            "number of infected in its place."
        )
    for name in (paths.split(path).name for path in layout.paths):
        if isinstance(model.parameters.get(name), RandomWalk):
            raise InputError(
                f"A stochastic fit cannot estimate the random walk {name}. Make it constant or a "
                "schedule such as Steps, or put noise on the flow (noise=, --noise)."
            )
    rows, y0 = posterior.unknowns.rows(), posterior.y0.copy()
    for i in np.flatnonzero(counts_of(posterior)):
        logged, scale, low, high, guess = map(float, rows[i])  # type: ignore[arg-type]
        if (low := max(math.ceil(low), 1)) >= (high := float(np.floor(high))):
            raise InputError(f"{layout.names[i]} counts people, and its bounds leave no choice.")
        rows[i] = (bool(logged), scale, low, high, inside(guess, low, high))
        # The checks of the start should see the guess, which need not be whole.
        y0 = np.asarray(inputs.assign(model, y0, {layout.names[i]: round(rows[i][-1])})[1])  # type: ignore[arg-type]
    posterior = dataclasses.replace(posterior, y0=y0, unknowns=Unknowns.of(rows))

    guesses = []
    for own in layout.noise_sds.values():
        jumps = []
        for i in own:
            y = data.values[~np.isnan(data.values[:, i]), i]
            jumps += list(layout.series[i].likelihood.errors(y[1:], y[:-1]))
        guesses.append(math.sqrt(np.mean(np.square(jumps or [0]))) or 1.0)
    bounds = [(guess / 1e4, math.inf) for guess in guesses]
    posterior = posterior.with_unknowns(list(layout.noise_sds), guesses, bounds)
    if (size := len(posterior.layout.names)) > MOST_UNKNOWNS:
        raise InputError(
            f"A stochastic fit takes at most {MOST_UNKNOWNS} unknowns, and this has {size}. Free "
            "fewer, or fit the equations in its place."
        )
    if data.count <= size:
        raise InputError(
            f"{data.count} values cannot settle {size} unknowns. Give more data, or free fewer."
        )
    return posterior


def _result(filter_: Filter, surface: Surface, agreed: int, starts: int) -> StochasticFit:
    posterior, unknowns = filter_.posterior, filter_.posterior.unknowns
    values = unknowns.natural(surface.u)
    u = np.where(counts_of(posterior), unknowns.coordinates(values.round().clip(1)), surface.u)
    found = filtered_at(filter_, u)
    if not math.isfinite(found.log_likelihood):
        raise SolveError(found._caveats[0])
    doubts = list(found._caveats)
    converged = surface.settled and not doubts
    if converged and surface.scatter > math.hypot(1.5 * found._noise, _MOST_LACK_OF_FIT):
        doubts.append(
            "The log-likelihood is far from quadratic about its peak, so the standard errors and "
            "bands are rough, and may be too narrow. Hold one value fixed, or give priors."
        )
    loss = -found.log_likelihood - _log_prior(posterior, u)
    point = Point(u, np.array(loss), -surface.gradient, surface.information, 0 * u)
    estimate = Estimate(posterior, point, converged, agreed, starts)
    if converged:
        doubts += caveats.early_reports(estimate, found._sample(found._records.predicted).mean(0))
    normal = wald.examine([estimate], [(surface.information, math.inf)])[0].with_far(surface.flat)
    return StochasticFit(estimate, normal, filter_, found.log_likelihood_error, doubts, found)
