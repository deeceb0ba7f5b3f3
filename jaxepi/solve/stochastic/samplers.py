"""Binomial, Poisson, multinomial and gamma draws for every lane at once.

A count is the quantile of one uniform number. No lane then waits for another's rejections, and
scenarios that share their numbers get counts that move together.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.solve.stochastic.elementary import atanh_ratio, least, log, normal_quantile, polynomial
from jaxepi.solve.stochastic.streams import Streams, numbered, uniform

__all__ = ["binomial", "count", "multinomial", "normal_quantile", "poisson", "unit_gamma"]

_TERMS_AT_ONCE = 16
# Past this mean the first term could underflow, and the expansion is right in any case.
_LARGEST_SUMMED = 480
# Gamma noise of a larger shape differs from 1 by less than its acceptance test can resolve.
_LARGEST_SHAPE = 1e12


def binomial(u: Array, n: ArrayLike, p: ArrayLike) -> Array:
    """The quantile `u` of the successes in `n` trials, each with the chance `p`."""
    return count(u, n, p, 0.0)


def poisson(u: Array, mean: ArrayLike) -> Array:
    """The quantile `u` of a Poisson count."""
    return count(u, 0.0, 0.0, mean)


def count(u: Array, n: ArrayLike, p: ArrayLike, poisson_mean: ArrayLike) -> Array:
    """The least k with P(X <= k) >= u. X is binomial, or Poisson where `n` and `p` are 0.

    The first 16 probabilities are summed. A larger count is the Cornish-Fisher expansion, rounded.
    Where that lies within its error of a tie, about once in a thousand draws, the sum goes on
    instead. So up to a mean of 480 the quantile is exact. Beyond, it is off by one for less than
    one `u` in a million, a share that falls with the square of the mean.
    """
    u, n, p, poisson_mean = jnp.broadcast_arrays(u, n, p, poisson_mean)
    # Counting the failures keeps p at most 1/2.
    is_mirrored = p > 0.5
    u, p = jnp.where(is_mirrored, 1 - u, u), jnp.where(is_mirrored, 1 - p, p)
    mean = n * p + poisson_mean
    inverse = 1 / ((1 - p) * (2 - p))
    per_failure, half = inverse * (2 - p), inverse * (1 - p)
    first = jnp.exp(-2 * mean * half * atanh_ratio(p * half, 15))
    # P(k) / P(k - 1) = rise / k - odds.
    rise, odds = (mean + p) * per_failure, p * per_failure

    def summed(k: ArrayLike, term: Array, left: Array, found: Array) -> tuple[Array, Array, Array]:
        for i in range(1, _TERMS_AT_ONCE + 1):
            left = left - term
            found = found + jnp.where(left > 0, 1.0, 0.0)
            term = term * (rise * (1 / (k + i)) - odds)
        return term, left, found

    few = summed(0, first, u, jnp.zeros_like(u))[2]
    x, error = _cornish_fisher(normal_quantile(u), mean, p)
    nearest = jnp.floor(x + 0.5)
    is_sure = (jnp.abs(x - nearest) + error < 0.5) | ~(mean < _LARGEST_SUMMED)
    quick = jnp.where(few < _TERMS_AT_ONCE, few, jnp.where(is_sure, nearest, -1))
    quick = lax.optimization_barrier(quick)

    def sum_on() -> Array:
        def unfinished(state: tuple[Array, ...]) -> Array:
            return jnp.any(state[2] > 0)

        def onward(state: tuple[Array, ...]) -> tuple[Array, ...]:
            term, left, found = summed(*state)
            k = state[0] + _TERMS_AT_ONCE
            # Rounding can leave the whole sum short of a `u` that is all but 1.
            return k, term, jnp.where((k > mean) & ~(term > 1e-17), 0, left), found

        start = jnp.zeros(()), first, jnp.where(quick < 0, u, 0), jnp.zeros_like(u)
        return jnp.where(quick < 0, lax.while_loop(unfinished, onward, start)[3], quick)

    found = lax.cond(jnp.any(quick < 0), sum_on, lambda: quick)
    found = jnp.where(poisson_mean > 0, found, least(found, n))
    return jnp.where(is_mirrored, n - found, found)


def _cornish_fisher(w: Array, mean: Array, p: Array) -> tuple[Array, Array]:
    """The x that rounds to the quantile at the normal score `w`, and a bound on its error.

    This is the series in 1 / sigma for the binomial's cumulants, less Sheppard's corrections for a
    lattice. The bound has the form of the first term left out, and is about twice the largest
    error found for counts of 16 or more.
    """
    variance, d, v = mean * (1 - p), 1 - 2 * p, w * w
    s, e = 1 / jnp.sqrt(variance), d * d
    last = (
        polynomial(e, (4887 / 622080, 6282 / 622080, -433 / 622080)),
        polynomial(e, (-81 / 155520, -531 / 155520, 64 / 155520)),
        polynomial(e, (-39 / 69120, -54 / 69120, 1 / 69120)),
    )
    terms = (
        d * (v - 1) * (1 / 6),
        w * (v * (e - 3) + (3 - 7 * e)) * (1 / 144),
        d * (e - 9) * polynomial(v, (16 / 6480, -7 / 6480, -3 / 6480)),
        w * polynomial(v, last),
    )
    x = mean + (variance * s * w + polynomial(s, terms))
    return x, (0.04 + 0.002 * v * v * v) * ((s * s) * (s * s))


def multinomial(
    streams: Streams,
    step: Array,
    n: Float[Array, "... lane"],
    weights: Float[Array, "way ... lane"],
) -> Float[Array, "way ... lane"]:
    """`n` shared among ways in proportion to their weights, each a binomial draw from the rest."""
    draws = numbered((len(weights) - 1, *n.shape))

    def add(rest: Array, weight: Array) -> tuple[Array, Array]:
        rest = rest + weight
        return rest, jnp.where(weight > 0, weight / rest, 0)

    def take(left: Array, way: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = binomial(uniform(streams, step, way[0]), left, way[1])
        return left - taken, taken

    shares = lax.scan(add, weights[-1], weights[:-1], reverse=True)[1]
    left, taken = lax.scan(take, n, (draws, shares))
    return jnp.concatenate([taken, left[None]])


def unit_gamma(streams: Streams, step: Array, shape: Float[Array, "... lane"]) -> Array:
    """A gamma variable of mean 1 and variance 1 / `shape`, by Marsaglia and Tsang's rejection.

    It is drawn for the shape a + 1, and multiplied by U^(1/a), which holds for any a above 0.
    """
    varies = (shape > 0) & (shape < _LARGEST_SHAPE)
    shape = jnp.where(varies, shape, 1)
    d, draws = shape + 2 / 3, numbered(shape.shape)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tried, found = state
        z = normal_quantile(uniform(streams, step, draws + (tried + 1) * draws.size))
        u = uniform(streams, step, draws + (tried + 2) * draws.size)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (log(u) < z * z / 2 + d * (1 - v + log(v)))
        return tried + 2, jnp.where((found < 0) & accepted, d * v, found)

    start = jnp.uint32(0), jnp.full_like(shape, -1)
    found = lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, start)[1]
    return jnp.where(varies, found * jnp.exp(log(uniform(streams, step, draws)) / shape) / shape, 1)
