"""A fit with chance: iterated filtering finds the peak, and a response surface measures it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.values import checked_count
from jaxepi.data.names import listed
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
_STARTS, _PASSES, _PROBING_PASSES = 4, 40, 12
# The spread of the starts' coordinates about the guess.
_SCATTER = 0.7
# Over an interval as wide as this error gives, a ridge has room to bend.
_WIDE_LOG_ERROR = 0.2
# The default number of particles grows through these until a pass's noise is small enough.
_PARTICLES, _SMALL_NOISE = (2000, 8000, 32_000), 0.8
# The numbers of the search's passes come after those that a result uses.
_FIRST_PASS = 2**20
# How far the log density may stray from a quadratic, beyond its noise.
_MOST_LACK_OF_FIT = 1.0


class FilterSettings(NamedTuple):
    """What `fit` was asked for. The `ladder` lists numbers of particles to try."""

    method: Method
    ladder: tuple[int, ...]
    starts: int
    passes: int
    seed: int
    status: Callable[[str], None]

    @classmethod
    def of(cls, method: Method, particles: int | None, how: SearchOptions) -> "FilterSettings":
        ladder = _PARTICLES if particles is None else (checked_particles(particles),)
        passes = _PASSES if how.steps is None else checked_count("steps", how.steps)
        return cls(method, ladder, how.starts or _STARTS, passes, how.seed, how.progress)


@dataclasses.dataclass
class _SwarmSearch:
    """Hands out the passes' numbers, so that no two share their random numbers."""

    filter_: Filter
    status: Callable[[str], None]
    used: int = _FIRST_PASS

    def _reserve(self, passes: int) -> int:
        self.used += passes
        return self.used - passes

    def swarms(self, centres: np.ndarray, reaches: np.ndarray, passes: int) -> np.ndarray:
        first = self._reserve(len(centres) * passes)
        return iterated.swarms(self.filter_, centres, reaches, passes, first, self.status)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """One filter's estimate at each of the `points`."""
        self.status(f"measuring the peak with {self.filter_.particles:,} particles")
        sums = self.filter_.at(points, self._reserve(len(points)), lambda r: np.sum(r.log_mean))
        return np.array(sums) + _log_prior(self.filter_.posterior, points)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """A surer estimate, from several."""
        tried = self.log_densities(points.repeat(REPLICATES // 2, axis=0))
        return np.array([log_mean_exp(row)[0] for row in tried.reshape(len(points), -1)])


def fit_by_filtering(posterior: Posterior, request: FilterSettings) -> StochasticFit:
    """The work of `fit(stochastic=...)`, for one region."""
    posterior = _prepared(posterior)
    method, ladder, starts, passes, seed, status = request
    search = _SwarmSearch(Filter(posterior, method, ladder[0], seed), status)
    search.filter_.check(starts * passes, posterior.unknowns.guess)
    unknowns, random = posterior.unknowns, np.random.default_rng(seed)
    limits, half = (unknowns.lower, unknowns.upper), (unknowns.upper - unknowns.lower) / 2
    reaches = np.tile(np.minimum(1, half), (starts, 1))
    offsets = _SCATTER * reaches * random.standard_normal(reaches.shape)
    offsets[0] = 0
    swarms = search.swarms(np.clip(unknowns.guess + offsets, *limits), reaches, passes)
    heights = search.heights(swarms.mean(axis=-1))
    swarm = swarms[heights.argmax()]
    u, noise = swarm.mean(axis=-1), math.inf

    for particles in ladder:
        search.filter_ = dataclasses.replace(search.filter_, particles=particles)
        search.filter_.check_size()
        pilot = filtered_at(search.filter_, u)
        if (noise := pilot._noise) < _SMALL_NOISE and not pilot.collapsed:
            break
    if noise > 3 * MOST_NOISE:
        surface = Surface(u, 0 * u, np.eye(len(u)), np.zeros(len(u), bool), math.inf, False)
    else:
        reach = np.minimum(np.where(unknowns.logged, 1, 4), half)
        # The swarm is narrower than the peak, and a count must be seen to move by whole people.
        width = 4 * np.atleast_2d(np.cov(swarm)) + np.diag((0.02 * reach) ** 2)
        width += np.diag(counts_of(posterior) / unknowns.natural(u).clip(1) ** 2)
        surface = response_surface.climb(search.log_densities, u, width, limits, reach, random)
    agreed = int(np.sum(heights > heights.max() - 2 - min(noise, MOST_NOISE)))
    return _result(search, surface, agreed, starts)


def _long_ridges(search: _SwarmSearch, estimate: Estimate, normal: wald.Wald) -> Iterator[str]:
    """Warn of each wide interval that a bent ridge carries on past, unseen by the curvature.

    The unknown is held three standard errors off, and the others are searched again. The density
    should be 4.5 lower there. A point that is within 1.92 belongs inside the 95% interval.
    """
    unknowns, layout = estimate.posterior.unknowns, estimate.posterior.layout
    is_wide = unknowns.logged & (normal.errors > _WIDE_LOG_ERROR)
    spread, probes = normal.tempered(), []
    for i, side in itertools.product(np.flatnonzero(is_wide[: layout.solved]), (-3, 3)):
        centre = estimate.point.u + side * spread[i] / math.sqrt(spread[i, i])
        if unknowns.lower[i] <= centre[i] <= unknowns.upper[i]:
            probes.append((i, np.clip(centre, unknowns.lower, unknowns.upper)))
    if not probes:
        return
    held, centres = map(np.array, zip(*probes, strict=True))
    reaches = np.sqrt(np.diag(spread)).clip(max=1) * (np.arange(len(spread)) != held[:, None])
    ends = search.swarms(centres, reaches, _PROBING_PASSES).mean(axis=-1)
    is_near = search.heights(ends) > -estimate.point.loss - 1.92
    if far := [
        f"{layout.names[i]} = {unknowns.natural(u)[i]:.3g}"
        for i, u in zip(held[is_near], ends[is_near], strict=True)
    ]:
        yield (
            f"The data also fit {listed(far)}, three standard errors off, so the intervals and "
            "bands are too narrow on that side. Hold one value fixed, or give priors."
        )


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


def _result(search: _SwarmSearch, surface: Surface, agreed: int, starts: int) -> StochasticFit:
    filter_ = search.filter_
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
    normal = wald.examine([estimate], [(surface.information, math.inf)])[0].with_far(surface.flat)
    if converged:
        doubts += caveats.early_reports(estimate, found._sample(found._records.predicted).mean(0))
        doubts += filter_.check(1, u)
        doubts += _long_ridges(search, estimate, normal)
    return StochasticFit(estimate, normal, filter_, found.log_likelihood_error, doubts, found)
