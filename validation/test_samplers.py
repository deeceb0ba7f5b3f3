"""The samplers' distributions, from n = 1 to 1e9 and far into the tails."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxepi.solve.stochastic import samplers, streams

SIZE = 2**17
count = jax.jit(functools.partial(samplers.count, cpu=True))
CASES = [
    (n, p)
    for n in (1, 2, 7, 30, 100, 1000, 10**5, 10**7, 10**9)
    for p in {0.5, 0.03, 0.3, 0.9, *(mean / n for mean in (0.1, 5, 14, 40, 470, 490) if mean < n)}
] + [(0, mean) for mean in (0.01, 1, 9, 16, 30, 100, 479, 481, 1e4, 1e9)]


def quantiles(u, n, p):
    """With n = 0, p stands for a Poisson mean."""
    arguments = (n, p, 0) if n else (0, 0, p)
    return np.asarray(count(u, *(np.full(SIZE, x, float) for x in arguments)))


def exact(n, p):
    return stats.binom(n, p) if n else stats.poisson(p)


@mpmath.workdps(40)
def tails(n, p, k):
    """P(X <= k) and P(X > k). SciPy rounds 1 - p, which shows at n = 1e9."""
    if n < 10**7 or n * p > 500:
        return exact(n, p).cdf(k), exact(n, p).sf(k)
    p = mpmath.mpf(p)
    sums = np.cumsum([mpmath.binomial(n, j) * p**j * (1 - p) ** (n - j) for j in range(700)])
    return sums[k.astype(int)].astype(float), (1 - sums[k.astype(int)]).astype(float)


@functools.cache
def lanes():
    return streams.streams_of(streams.seed_key(3), 0, jnp.arange(SIZE))


@pytest.mark.parametrize(("n", "p"), CASES)
def test_each_step_of_the_quantile_is_in_its_place(n, p):
    """Just under P(X <= k) the count is at most k, and just over it more."""
    law = exact(n, p)
    k = np.unique(np.round(law.mean() + (law.std() + 1) * np.linspace(-8, 8, 2000)))
    # SciPy's incomplete gamma function loses its tails at a mean of 1e9.
    reach = 4 if (n, p) == (0, 1e9) else 7
    below, above = tails(n, p, k := k[k >= 0])
    kept = np.minimum(below, above) > special.ndtr(-reach)
    k, below, above = k[kept], below[kept], above[kept]
    room = 1e-9 * np.minimum(below, above) + 3e-14 * (1 + min(law.mean(), 480) / 10)
    if min(law.mean(), n - law.mean() if n else np.inf) >= 480:
        room += 1e-3 * law.pmf(k) * (np.abs(special.ndtri(below)) / reach + 0.1) ** 6
        room += 1e-6 * law.pmf(k)
    room = np.minimum(room, np.minimum(below, above) / 2)
    assert np.all(quantiles(np.resize(below - room, SIZE), n, p)[: len(k)] <= k)
    assert np.all(quantiles(np.resize(below + room, SIZE), n, p)[: len(k)] > k)


@pytest.mark.parametrize(("n", "p"), CASES)
def test_draws_pass_a_chi_square_test(n, p):
    law, step = exact(n, p), CASES.index((n, p))
    found = quantiles(jax.jit(streams.uniform)(lanes(), step, 0), n, p)
    edges = np.unique(law.ppf(special.ndtr(np.linspace(-3.8, 3.8, 40))))
    edges = edges[(law.sf(edges) * SIZE > 5) & (law.cdf(edges) * SIZE > 5)]
    expected = SIZE * np.diff(law.cdf(edges), prepend=0, append=1)
    observed = np.bincount(np.searchsorted(edges, found), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > 1e-3 / len(CASES)


def test_the_ends_of_the_interval_give_possible_counts():
    u = np.resize([2.0**-53, 1 - 2.0**-53], SIZE)
    for n, p in CASES:
        low, high = quantiles(u, n, p)[:2]
        law = exact(n, p)
        assert 0 <= low <= high <= (n or np.inf)
        assert law.cdf(low - 1) < 1e-12
        assert law.sf(high) < 1e-12
        assert law.cdf(low) > 1e-19
        assert law.sf(high - 1) > 1e-19


def test_neighbouring_streams_steps_and_branches_are_unrelated():
    own, uniform = lanes(), jax.jit(streams.uniform)
    keys = own, streams.branch(own, 1), streams.branch(own, 0, 1), streams.fold(own, 0)
    u = [uniform(key, *counter) for key in keys for counter in ((0, 0), (0, 1), (1, 0))]
    u = np.array([*u, np.roll(u[0], 1)])
    assert stats.kstest(u[:-1].ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(u) - np.eye(len(u))).max() < 4.5 / np.sqrt(SIZE)


@pytest.mark.parametrize("shape", [0.05, 0.7, 1, 30, 1e6])
def test_gamma(shape):
    found = jax.jit(samplers.unit_gamma)(lanes(), 0, jnp.full(SIZE, shape, float))
    assert stats.kstest(found, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3


def test_multinomial():
    p = np.array([0.2, 0, 0.5, 0.3, 0])
    found = jax.jit(samplers.multinomial)(lanes(), 0, jnp.full(SIZE, 5.0), 7 * p[:, None])
    outcomes, observed = np.unique(found, axis=1, return_counts=True)
    expected = SIZE * stats.multinomial(5, p).pmf(outcomes.T)
    assert stats.chisquare(observed, expected).pvalue > 1e-3
