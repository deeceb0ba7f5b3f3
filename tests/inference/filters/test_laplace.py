"""For a linear Gaussian model, Laplace's method must find the exact marginal likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxepi.inference.filters import laplace
from jaxepi.inference.filters.state_space import StateSpace

REGIONS, STAGES = 3, 20


def level(fixed, data, given):
    """A region's own mean, plus a walk with a part of its own and a part that all share."""
    x, noise, mean, log_own, log_common, _, common = given
    x = x + jnp.exp(log_own) * noise + jnp.exp(log_common) * common
    return jnp.stack([x, x + mean])


def test_the_exact_marginal_likelihood_is_maximised():
    random = np.random.default_rng(0)
    steps = 0.5 * random.normal(size=(REGIONS, STAGES)) + random.normal(size=STAGES)
    y = steps.cumsum(axis=1) + random.normal([[3], [0], [-2]], 0.6, steps.shape)
    seen = random.random(y.shape) > 0.1

    def exact(theta):
        own, common, noise = np.exp(2 * theta[REGIONS:])
        walk = np.minimum.outer(*[np.arange(1, STAGES + 1)] * 2)
        covariance = np.kron(own * np.eye(REGIONS) + common, walk) + noise * np.eye(y.size)
        errors, kept = (y - theta[:REGIONS, None])[seen], np.ix_(seen.ravel(), seen.ravel())
        return -stats.multivariate_normal(cov=covariance[kept]).logpdf(errors)

    def misfit(mean, constants):
        sd = np.exp(constants[:, 3, None, None])
        z, weight = (mean - y[..., None]) / sd, np.ones_like(mean) / sd**2
        value = z**2 / 2 + np.log(sd * np.sqrt(2 * np.pi))
        terms = (value, z / sd, 1 - z**2, weight, 0 * z, -2 * weight)
        return laplace.Misfit(*(seen[..., None] * term for term in terms))

    columns, index = np.array([[0, 1, 2, 3, 4 + k] for k in range(STAGES)]), np.arange(4 + STAGES)
    space = StateSpace(level, (), y, np.zeros((REGIONS, 1)), columns, np.array([False]))
    start = np.zeros((REGIONS, len(index)))
    problem = laplace.Marginal(
        space,
        shared=index > 0,
        latent=index > 3,
        misfit=misfit,
        spreads=index[None] == 3,
        lower=start - np.inf,
        upper=start + np.inf,
        penalty=lambda g: (0.0, 0 * g, 0 * g),
    )
    at = space.run(np.zeros((REGIONS, STAGES, 1)), start)
    found, converged = laplace.minimise(problem, at, tolerance=1e-9)
    theta = np.concatenate([found.at.constants[:, 0], found.at.constants[0, 1:4]])
    assert converged
    assert found.loss == pytest.approx(exact(theta), abs=1e-7)
    np.testing.assert_allclose(theta, optimize.minimize(exact, 0 * theta).x, atol=1e-3)
