"""One pass of a particle filter over the data, as one compiled program. Particles lie last.

A report may look back: to the opening of its interval, and over the lags of its delay. So beside
its state each particle remembers the sums that the series read, at the latest of the posterior's
times. With that memory it is a Markov chain, and the observation model is that of any other fit.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxepi.core import inputs, structure
from jaxepi.inference import priors
from jaxepi.inference.filters import particle
from jaxepi.inference.layout import Arrays, Layout
from jaxepi.inference.observation import expectation
from jaxepi.inference.observation.expectation import Theta
from jaxepi.inference.observation.quantities import Operand, flows_in
from jaxepi.inference.observation.series import Series
from jaxepi.inference.transforms import Values
from jaxepi.solve.stochastic import samplers, streams
from jaxepi.solve.stochastic.methods import Method
from jaxepi.solve.stochastic.tile import sample_tile
from jaxepi.solve.system import Totals

Streams = UInt32[Array, "2 particle"]


class Sizes(NamedTuple):
    """How many `particles` there are, how many times each remembers, and how many are `kept`."""

    particles: int
    memory: int
    kept: int


class PaddedReports(NamedTuple):
    """The data by distinct time, padded beyond the first `count`.

    Attributes:
        moments: where each time lies in the `ts` of the `Arrays`.
        rows: the rows of the `Arrays` that each time has. Several are replicates.
    """

    count: Int[Values, ""]
    moments: Int[Values, " time"]
    rows: Int[Values, "time replicate"]
    values: Float[Values, "time replicate series"]


class Swarm(NamedTuple):
    """The coordinates `u` of the unknowns: a column for each particle, or one for all.

    Particles with their own take normal steps within the limits: of the size `first` at time 0,
    and `later` after each report. `prior` is the power of the priors in each report's weight.
    """

    u: Float[Values, "unknown particle"]
    first: Float[Values, " unknown"]
    later: Float[Values, " unknown"]
    lower: Float[Values, " unknown"]
    upper: Float[Values, " unknown"]
    prior: Float[Values, ""]


class Record(NamedTuple):
    """What a pass leaves at each time. The first three are those of `particle.Weights`.

    Attributes:
        failure: the sampler's status, if it failed for any particle.
        mean: of the state, given the reports up to and with this one.
        states, expected: a fair sample of such states, and of the reports that they expect.
        predicted: a sample of the expected reports, given only the earlier ones.
    """

    log_mean: Float[Values, " time"]
    log_best: Float[Values, " time"]
    effective: Float[Values, " time"]
    failure: Int[Values, " time"]
    mean: Float[Values, "time state"]
    states: Float[Values, "time state kept"]
    expected: Float[Values, "time replicate series kept"]
    predicted: Float[Values, "time replicate series kept"]


class _Particles(NamedTuple):
    """Time j of `ts` is remembered in row j modulo the length of the memory."""

    state: Float[Array, "state particle"]
    memory: Float[Array, "time sum particle"]
    u: Float[Array, "unknown particle"]


def remembered(layout: Layout) -> list[tuple[tuple[int, ...], tuple[str, ...]]]:
    """The entries and flows of each sum that a series reads. One with no flows is of the state."""
    terms = (term for one in layout.series for term in one.observable.terms)
    return list(dict.fromkeys((term.entries, term.flows) for term in terms if term.entries))


def _sums(layout: Layout, ys: Array, before: Array) -> Float[Array, "sum particle"]:
    """What to remember of a state and its totals, which add to the running totals `before`."""
    model = layout.skeleton.join(layout.skeleton.shapes)
    size, groups = structure.size(model), math.prod(structure.shape(model)[1:])
    counted, sums = flows_in(one.observable for one in layout.series), []
    for (entries, flows), old in zip(remembered(layout), before, strict=True):
        firsts = [size + groups * counted.index(flow) for flow in flows] or [0]
        total = functools.reduce(operator.add, (ys[i + j] for i in firsts for j in entries))
        sums.append(total + old if flows else total)
    return jnp.stack(sums) if sums else before


def _natural(arrays: Arrays, u: Array) -> Theta:
    return arrays.transform.natural(u.T).T


def _started(layout: Layout, sizes: Sizes, arrays: Arrays, u: Array) -> _Particles:
    """The particles at time 0. A free starting value is rounded to whole people."""
    model = layout.skeleton.join(arrays.model)
    y0 = jax.vmap(lambda x: expectation.member(layout, arrays, x)[1], -1, -1)(_natural(arrays, u))
    y0 = jnp.where(structure.people(model)[:, None], jnp.round(y0), y0)
    y0 = jnp.broadcast_to(y0, (len(y0), sizes.particles))
    totals = Totals(flows_in(one.observable for one in layout.series)).size(model)
    nothing = jnp.zeros((len(remembered(layout)), sizes.particles))
    sums = _sums(layout, jnp.pad(y0, ((0, totals), (0, 0))), nothing)
    return _Particles(y0, jnp.broadcast_to(sums, (sizes.memory, *sums.shape)), u)


def _advanced(
    layout: Layout, method: Method, arrays: Arrays, old: _Particles, j: Array, random: Streams,
    cpu: bool,
) -> tuple[_Particles, Array]:  # fmt: skip
    """The particles at time j of `ts`, from the time before, and the sampler's worst status."""
    model, theta = layout.skeleton.join(arrays.model), _natural(arrays, old.u)
    values = {
        path: jnp.broadcast_to(theta[i], old.state.shape[1:])
        for i, path in enumerate(layout.paths)
        if not inputs.is_start(model, path)
    }
    ends = jax.lax.dynamic_slice_in_dim(jnp.asarray(arrays.ts), j - 1, 2)
    totals = Totals(flows_in(one.observable for one in layout.series))
    paths = sample_tile(
        model, old.state, ends, values, random, method, totals=totals, path=False, cpu=cpu
    )
    ys, depth = paths.ys[-1], len(old.memory)
    memory = old.memory.at[j % depth].set(_sums(layout, ys, old.memory[(j - 1) % depth]))
    return _Particles(ys[: len(old.state)], memory, old.u), paths.status.max().astype(int)


def _expected(
    layout: Layout, arrays: Arrays, particles: _Particles, rows: Int[Array, " replicate"]
) -> Float[Array, "replicate series particle"]:
    """What each particle expects the `rows` of one time to show, as in `expectation.expected`."""
    theta, memory, sums = _natural(arrays, particles.u), particles.memory, remembered(layout)

    def value(term: Operand, closes: Array, opens: Array) -> Array:
        if not term.entries:
            times = jnp.asarray(arrays.ts)[closes]
            return expectation.parameter(layout, arrays, theta, term, times)
        which = sums.index((term.entries, term.flows))
        total = memory[closes % len(memory), which]
        return total - memory[opens % len(memory), which] if term.kind == "incidence" else total

    def column(i: int, one: Series) -> Array:
        reads, (formula, terms) = jnp.asarray(arrays.reads[i])[..., rows[0]], one.observable
        lagged = formula.evaluate({term.name: value(term, *reads) for term in terms})
        delay = one.reporting.delay
        mean = (delay.weights()[:, None] * lagged).sum(axis=0) if delay else lagged[0]
        if arrays.baseline is not None and one.observable.kind == "cumulative":
            first = {t.name: 0.0 if t.entries else value(t, *(0 * reads[:, :1])) for t in terms}
            baseline = arrays.baseline[rows, i][:, None]
            mean = mean + jnp.where(jnp.isnan(baseline), 0, baseline - formula.evaluate(first))
        return jnp.broadcast_to(mean, (len(rows), particles.state.shape[1]))

    mean = jnp.stack([column(i, one) for i, one in enumerate(layout.series)], axis=1)
    now = arrays._replace(
        completeness=None if arrays.completeness is None else arrays.completeness[rows],
        weekdays=None if arrays.weekdays is None else arrays.weekdays[rows],
    )
    return expectation.reported(layout, now, theta, mean)


def spreads(layout: Layout, theta: Values) -> list[Values | float]:
    """Each series' dispersion or standard deviation, from the unknowns along the first axis."""
    names = (one.spread or one.noise_sd for one in layout.series)
    return [theta[layout.names.index(name)] if name else 1.0 for name in names]


def log_weights(
    layout: Layout, theta: Values, y: Float[Values, "... series 1"], mean: Values
) -> Float[Values, "... particle"]:
    """log p(y | mean) of all the series together. A missing value adds nothing."""
    pairs = enumerate(zip(layout.series, spreads(layout, theta), strict=True))
    terms = (one.likelihood.log_density(y[..., i, :], mean[..., i, :], k) for i, (one, k) in pairs)
    return functools.reduce(operator.add, terms)


def _perturbed(swarm: Swarm, u: Values, size: Values, random: Streams) -> Array:
    u = jnp.asarray(u)

    def stepped() -> Array:
        draws = jnp.stack([streams.uniform(random, 1, i) for i in range(len(u))])
        steps = size[:, None] * samplers.normal_quantile(draws)
        return jnp.clip(u + steps, swarm.lower[:, None], swarm.upper[:, None])

    return u if u.shape[1] == 1 else jax.lax.cond(jnp.any(size > 0), stepped, lambda: u)


def one_pass(
    layout: Layout,
    method: Method,
    sizes: Sizes,
    arrays: Arrays,
    reports: PaddedReports,
    swarm: Swarm,
    key: UInt32[Array, " 2"],
    number: Int[Array, ""],
    *,
    cpu: bool,
) -> tuple[Record, Float[Array, "unknown particle"]]:
    """A program for `compiled`: the pass with this `number`, and the swarm's `u` at its end.

    At each time the particles move on by the model, are weighed by the likelihood of the reports,
    and are resampled. A random number depends only on the key, the pass, the particle and the time.
    """
    random = streams.streams_of(key, number, jnp.arange(sizes.particles))
    # Even folds move the states, and odd ones the unknowns and the resampling.
    moving, choosing = (lambda j, odd=odd: streams.fold(random, 2 * j + odd) for odd in (0, 1))
    kept = np.arange(sizes.kept) * sizes.particles // sizes.kept

    def advance(j: Array, carried: tuple[_Particles, Array]) -> tuple[_Particles, Array]:
        particles, status = _advanced(layout, method, arrays, carried[0], j, moving(j), cpu)
        return particles, jnp.maximum(carried[1], status)

    def assimilate(time: Array, particles: _Particles) -> tuple[_Particles, Record]:
        since = jnp.where(time > 0, reports.moments[time - 1], 0)
        particles, failure = jax.lax.fori_loop(
            since + 1, reports.moments[time] + 1, advance, (particles, jnp.zeros((), int))
        )
        mean = _expected(layout, arrays, particles, reports.rows[time])
        theta, own = _natural(arrays, particles.u), choosing(time + 1)
        logs = log_weights(layout, theta, reports.values[time][..., None], mean).sum(axis=0)
        if any(layout.priors):
            log_prior = priors.log_densities(layout.priors, theta).sum(axis=0)
            logs += jnp.where(swarm.prior > 0, swarm.prior * log_prior, 0)
        weights = particle.normalised(jnp.where(jnp.isnan(particles.state[0]), jnp.nan, logs))
        ancestors = particle.systematic(weights.shares, streams.uniform(own[:, :1], 0, 0)[0])
        # Turning the sample's grid at random keeps it fair to every particle.
        turn = (streams.uniform(own[:, :1], 0, 1)[0] * sizes.particles).astype(int)
        sample = (kept + turn) % sizes.particles
        average = jnp.where(weights.shares > 0, weights.shares * particles.state, 0).sum(axis=1)
        chosen = ancestors[sample]
        samples = (particles.state[:, chosen], mean[..., chosen], mean[..., sample])
        new = jax.tree.map(lambda a: a if a.shape[-1] == 1 else _taken(a, ancestors), particles)
        new = new._replace(u=_perturbed(swarm, new.u, swarm.later, own))
        return new, Record(*weights[1:], failure, average, *samples)

    def step(time: Array, carried: tuple[_Particles, Record]) -> tuple[_Particles, Record]:
        particles, row = assimilate(time, carried[0])
        return particles, jax.tree.map(lambda all_, x: all_.at[time].set(x), carried[1], row)

    start = _started(layout, sizes, arrays, _perturbed(swarm, swarm.u, swarm.first, choosing(0)))
    replicates, series = reports.values.shape[1:]
    shapes = [(), (), (), (), (len(start.state),), (len(start.state), sizes.kept)]
    shapes += [(replicates, series, sizes.kept)] * 2
    blank = Record(*(jnp.zeros((len(reports.moments), *shape)) for shape in shapes))
    blank = blank._replace(failure=jnp.zeros(len(reports.moments), int))
    end, record = jax.lax.fori_loop(0, reports.count, step, (start, blank))
    return record, end.u


def _taken(values: Array, ancestors: Array) -> Array:
    return values.at[..., ancestors].get(mode="promise_in_bounds")
