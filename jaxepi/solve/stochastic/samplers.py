"""Binomial, Poisson, multinomial and gamma draws for every lane at once.

A count is the quantile of one uniform number. No lane then waits for another's rejections, and
scenarios that share their numbers get counts that move together.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.solve.batched import xla
from jaxepi.solve.stochastic.elementary import (
    atanh_ratio,
    least,
    log,
    normal_quantile,
    polynomial,
    survival,
)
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


def count(
    u: Array, n: ArrayLike, p: ArrayLike, poisson_mean: ArrayLike, *, cpu: bool = False
) -> Array:
    """The least k with P(X <= k) >= u. X is binomial, or Poisson where `n` and `p` are 0.

    The first 16 probabilities are summed. A larger count is the Cornish-Fisher expansion, rounded.
    Where that lies within its error of a tie, at most once in a few hundred draws, the sum goes on
    instead. So up to a mean of 480 the quantile is exact. Beyond, it is off by one for less than
    one `u` in a million, a share that falls with the square of the mean.
    """
    apart = functools.partial(xla.kept_apart, cpu=cpu)
    u, n, p, poisson_mean = jnp.broadcast_arrays(u, n, p, poisson_mean)
    # Counting the failures keeps p at most 1/2.
    u, p, chance = jnp.where(p > 0.5, 1 - u, u), least(p, 1 - p), p
    mean = n * p + poisson_mean
    terms = apart(_first_terms)(mean, p)
    few = apart(lambda terms, u: _summed(0, terms, terms.first, u, 0.0)[2])(terms, u)

    def sum_on(quick: Array) -> Array:
        def onward(state: tuple[Array, ...]) -> tuple[Array, ...]:
            k, term, left, found = state
            return k + _TERMS_AT_ONCE, *_summed(k, terms, term, left, found, mean)

        start = jnp.zeros(()), terms.first, jnp.where(quick < 0, u, -1), jnp.zeros_like(u)
        found = lax.while_loop(lambda state: jnp.any(state[2] > 0), onward, start)[3]
        return jnp.where(quick < 0, found, quick)

    def expand() -> Array:
        many = apart(_rounded_if_sure)(apart(normal_quantile)(u), mean, p)
        quick = jnp.where(few < _TERMS_AT_ONCE, few, many)
        return lax.cond(jnp.any(quick < 0), sum_on, lambda x: x, quick)

    found = lax.cond(jnp.any(few == _TERMS_AT_ONCE), expand, lambda: few) if cpu else expand()
    return apart(_unmirrored)(found, n, chance)


def _unmirrored(found: Array, n: Array, p: Array) -> Array:
    found = jnp.where(p > 0, least(found, n), found)
    return jnp.where(p > 0.5, n - found, found)


class _Terms(NamedTuple):
    """P(0) is `first`, and P(k) / P(k - 1) is `rise / k - odds`."""

    first: Array
    rise: Array
    odds: Array


def _first_terms(mean: Array, p: Array) -> _Terms:
    inverse = 1 / ((1 - p) * (2 - p))
    per_failure, half = inverse * (2 - p), inverse * (1 - p)
    # n log(1 - p) = -2 n atanh(p / (2 - p)), in a form that holds at p = 0.
    first = survival(2 * mean * half * atanh_ratio(p * half, 15))
    return _Terms(first, (mean + p) * per_failure, p * per_failure)


def _summed(
    k: ArrayLike,
    terms: _Terms,
    term: Array,
    left: Array,
    found: ArrayLike,
    mean: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Take P(k), which is `term`, and those after it from what is `left` of u, and count.

    Rounding can leave the whole sum short of a `u` that is all but 1. Given the `mean`, the count
    then stops where the terms past it no longer matter.
    """
    for i in range(1, _TERMS_AT_ONCE + 1):
        left = left - term
        if mean is not None:
            left = jnp.where((k + i > mean) & ~(term > 1e-17), -1, left)
        found = found + jnp.where(left > 0, 1.0, 0.0)
        term = term * (terms.rise * (1 / (k + i)) - terms.odds)
    return term, left, jnp.asarray(found)


def _rounded_if_sure(w: Array, mean: Array, p: Array) -> Array:
    """The quantile at the normal score `w`, or -1 where only the sum can tell."""
    x, error = _cornish_fisher(w, mean, p)
    nearest = jnp.floor(x + 0.5)
    is_sure = (jnp.abs(x - nearest) + error < 0.5) | ~(mean < _LARGEST_SUMMED)
    return jnp.where(is_sure, nearest, -1)


def _cornish_fisher(w: Array, mean: Array, p: Array) -> tuple[Array, Array]:
    """The x that rounds to the quantile at the normal score `w`, and a bound on its error.

    This is the series in 1 / sigma for the binomial's cumulants, less Sheppard's corrections for a
    lattice. The bound has the form of the first term left out, and is about twice the largest
    error found for counts of 16 or more.
    """
    variance, d, v = mean * (1 - p), 1 - 2 * p, w * w
    # XLA would turn 1 / sqrt into a function that stops the loop from using vectors.
    sigma = jnp.sqrt(variance)
    s, e = sigma / variance, d * d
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
    x = mean + (sigma * w + polynomial(s, terms))
    return x, (0.04 + 0.002 * v * v * v) * ((s * s) * (s * s))


def multinomial(
    streams: Streams,
    step: Array,
    n: Float[Array, "... lane"],
    weights: Float[Array, "way ... lane"],
    *,
    cpu: bool = False,
) -> Float[Array, "way ... lane"]:
    """`n` shared among ways in proportion to their weights, each a binomial draw from the rest."""
    draws = numbered((len(weights) - 1, *n.shape))

    def add(rest: Array, weight: Array) -> tuple[Array, Array]:
        rest = rest + weight
        return rest, jnp.where(weight > 0, weight / rest, 0)

    def take(left: Array, way: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = count(uniform(streams, step, way[0], cpu=cpu), left, way[1], 0.0, cpu=cpu)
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
