"""Why a stochastic fit uses iterated filtering: a race against a differentiable filter with Optax.

Both estimate beta, gamma, the reporting share and the dispersion of the Consett outbreak from the
same starts, with as many passes and particles. Whole counts have no pathwise derivative, so the
gradient comes from Fisher's identity: each particle carries the score of its own path, which may
be discounted at each report, as in pypomp's DPOP. The best of several settings stands for it.
"""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from particle import DT, FILE, INIT, OPTIONS, POPULATION, VALUES, Row, Table, consett

import jaxepi as je
from jaxepi.inference import unknowns
from jaxepi.inference.filters.particle import normalised, systematic
from jaxepi.inference.fitting import layout_of
from jaxepi.inference.observation import observations, series
from jaxepi.inference.observation.likelihoods import NegativeBinomial
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.stochastic import iterated
from jaxepi.inference.stochastic.passes import Filter
from jaxepi.solve.stochastic import streams
from jaxepi.solve.stochastic.methods import as_method
from jaxepi.solve.stochastic.samplers import count

_DRAWS = np.arange(16).reshape(8, 2, 1)
_RATES, _DISCOUNTS = (0.1, 0.3), (0.8, 1.0)


@functools.partial(jax.jit, static_argnums=0)
def _gradient(particles: int, cases: Array, u: Array, discount: Array, key: Array) -> Array:
    beta, gamma, share, dispersion = jnp.exp(u)

    def day(state: tuple[Array, ...], uniforms: Array) -> tuple[tuple[Array, ...], None]:
        S, I, H, scores = state
        sizes = jnp.stack([S, I])
        hazards = DT * jnp.stack([beta * I / POPULATION, jnp.full_like(I, gamma)])
        moved = count(uniforms, sizes, -jnp.expm1(-hazards), 0.0, cpu=True)
        slopes = jnp.where(moved > 0, moved * hazards / jnp.expm1(hazards), 0)
        scores = scores.at[:2].add(slopes - (sizes - moved) * hazards)
        return (S - moved[0], I + moved[0] - moved[1], H + moved[1], scores), None

    def week(state: tuple[Array, ...], given: tuple[Array, Array]) -> tuple[tuple, Array]:
        (S, I, scores), (y, key) = state, given
        uniforms = streams.uniform(streams.streams_of(key, 0, jnp.arange(particles)), 0, _DRAWS)
        (S, I, H, new), _ = jax.lax.scan(day, (S, I, 0 * I, discount * scores), uniforms[:7])

        def log_density(x: Array) -> Array:
            mean, size = share * jnp.exp(x[0]) * H, dispersion * jnp.exp(x[1])
            return NegativeBinomial().log_density(y, mean, size)

        new = new.at[2:].add(jax.jacfwd(log_density)(jnp.zeros(2)).T)
        shares = normalised(log_density(jnp.zeros(2))).shares
        chosen = systematic(shares, uniforms[7, 0, 0])
        gain = new @ shares - discount * scores.mean(axis=1)
        return (S[chosen], I[chosen], new[:, chosen]), gain

    start = jnp.full(particles, float(INIT["S"])), jnp.ones(particles), jnp.zeros((4, particles))
    return jax.lax.scan(
        week, start, (cases, jax.random.key_data(jax.random.split(key, len(cases))))
    )[1].sum(axis=0)


def _by_gradient(
    data: Table, u: np.ndarray, seed: int, particles: int, passes: int, rate: float, discount: float
) -> np.ndarray:
    adam = optax.chain(
        optax.clip_by_global_norm(30), optax.adam(optax.cosine_decay_schedule(rate, passes), b1=0.5)
    )
    state, update = adam.init(u), jax.jit(adam.update)
    for key in jax.random.split(jax.random.key(seed), passes):
        step, state = update(-_gradient(particles, 1.0 * data["cases"], u, discount, key), state)
        u = np.minimum(u + step, [np.inf, np.inf, 0, np.inf])
    return np.exp(u)


def _by_iterated_filtering(
    data: Table, u: np.ndarray, seed: int, particles: int, passes: int
) -> np.ndarray:
    """The search of `fit` alone, without the refinement that follows it."""
    model, observe = je.models.SIR(), series.reportings(OPTIONS["observe"])
    layout = layout_of(model, observe, ["beta", "gamma"], NegativeBinomial(), {})
    cases = observations.as_cases(data, ["cases"], None, None)
    table = observations.observations_of(cases, layout.series, rules={})
    y0 = np.array([*INIT.values()], float)
    free = unknowns.build(layout, model, y0, table, {})
    posterior = Posterior(layout, model, y0, free, table)
    filter_ = Filter(posterior, as_method("binomial", DT), particles, seed)
    centre = np.minimum(u, free.upper)[None]
    (swarm,) = iterated.swarms(filter_, centre, np.ones((1, 4)), passes, 0, lambda _: None)
    return np.exp(swarm.mean(axis=-1))


def measure(starts: int = 6, particles: int = 1000, passes: int = 40) -> list[Row]:
    """The log-likelihood where each search ends, from starts up to e-fold from the course's."""
    if not FILE.exists():
        return []
    data, rows = consett(), []
    guesses = np.log([*VALUES.values()]) + np.random.default_rng(0).uniform(-1, 1, (starts, 4))
    searches = {"iterated filtering": _by_iterated_filtering}
    for rate, discount in itertools.product(_RATES, _DISCOUNTS):
        name = f"Adam at {rate}, discount {discount}"
        searches[name] = functools.partial(_by_gradient, rate=rate, discount=discount)

    def judged(values: np.ndarray) -> float:
        asked = {"parameters": dict(zip(VALUES, values, strict=True)), "replicates": 2}
        with warnings.catch_warnings(action="ignore", category=je.JaxepiWarning):
            found = je.particle_filter(
                je.models.SIR(), INIT, data, particles=2000, **asked, **OPTIONS
            )
        return found.log_likelihood

    for name, search in searches.items():
        ends = [judged(search(data, u, seed, particles, passes)) for seed, u in enumerate(guesses)]
        rows.append(
            {
                "method": name,
                "best": max(ends),
                "median": float(np.median(ends)),
                "worst": min(ends),
            }
        )
    return rows
