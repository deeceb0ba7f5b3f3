"""Streams against JAX's cipher, and quantiles against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxepi.solve.stochastic import elementary, samplers, streams


def test_the_cipher_is_that_of_jax():
    key, counters = np.split(np.random.default_rng(0).integers(0, 2**32, 66, np.uint32), [2])
    found = jax.jit(streams.threefry)(key, counters[:32], counters[32:])
    assert np.array_equal(np.concatenate(found), threefry_2x32(key, counters))


def test_uniform_numbers_stay_inside_the_interval():
    ends = streams.as_uniform(jnp.array([0, 2**64 - 1], jnp.uint64))
    assert ends.tolist() == [2.0**-53, 1 - 2.0**-53]


def test_elementary_functions():
    u = np.concatenate([np.geomspace(2.0**-53, 0.5, 500), 1 - np.geomspace(2.0**-53, 0.5, 500)])
    x = np.geomspace(1e-30, 690, 1000)
    assert jax.jit(elementary.normal_quantile)(u) == pytest.approx(special.ndtri(u), abs=2e-13)
    assert jax.jit(elementary.log)(x) == pytest.approx(np.log(x), rel=2e-15, abs=0)
    assert jax.jit(elementary.survival)(x) == pytest.approx(np.exp(-x), rel=2e-15, abs=0)
    assert jax.jit(elementary.chance_within)(x) == pytest.approx(-np.expm1(-x), rel=2e-15, abs=0)


def test_counts_are_the_quantiles_of_scipy():
    rng, size, count = np.random.default_rng(0), 20_000, jax.jit(samplers.count)
    u, zero = special.ndtr(rng.uniform(-6, 6, size)), np.zeros(size)
    n, mean = np.round(10 ** rng.uniform(0, 9, size)), 10 ** rng.uniform(-2, 4, size)
    p = np.where(mean < n, mean / n, rng.random(size))
    p[:100], p[100:200], p[200:5000] = 0, 1, 1 - p[200:5000]
    for found, exact in (
        (count(u, n, p, zero), stats.binom(n, p)),
        (count(u, zero, zero, mean), stats.poisson(mean)),
    ):
        assert np.all((exact.cdf(found - 1) < u) & (u <= exact.cdf(found)))
