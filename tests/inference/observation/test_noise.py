import jax
import numpy as np
import pytest
from scipy import stats

from jaxepi.inference.observation import likelihoods
from jaxepi.inference.observation.likelihoods import LIKELIHOODS


def negative_binomial(mean, k):
    return stats.nbinom(k, k / (k + mean))


def robust(y, mean, k):
    wild = -np.diff([(mean + 1) / (y + i + mean + 1) for i in (0, 1)], axis=0)[0]
    return np.log(0.98 * negative_binomial(mean, k).pmf(y) + 0.02 * wild)


REFERENCES = {
    "normal": lambda y, mean, sd: stats.norm(mean, sd).logpdf(y),
    "lognormal": lambda y, mean, sd: stats.lognorm(sd, scale=mean).logpdf(y),
    "poisson": lambda y, mean, _: stats.poisson(mean).logpmf(y),
    "negative_binomial": lambda y, mean, k: negative_binomial(mean, k).logpmf(y),
    "robust": robust,
}


@pytest.mark.parametrize("spread", [1e-3, 0.4, 7.0, 3e4])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_densities_match_scipy(name, spread):
    y = np.array([1.0 * (name == "lognormal"), 1, 2, 17, 4000, 2e6, np.nan])
    mean = np.array([3, 0.2, 2, 30, 3900, 1e6, 5])
    expected = np.append(REFERENCES[name](y[:-1], mean[:-1], spread), 0)
    found = LIKELIHOODS[name].log_density(y, mean, spread)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_score_is_the_slope_and_stays_finite_at_a_mean_of_zero(name):
    y, mean = np.array([9, 40, 3, np.nan, 2]), np.array([12, 11, 0, np.nan, -1e-9])
    score = np.asarray(jax.jit(LIKELIHOODS[name].score)(y, mean, 4.0))
    above, below = (REFERENCES[name](y[:2], mean[:2] + h, 4.0) for h in (1e-5, -1e-5))
    assert score[:2] == pytest.approx((above - below) / 2e-5, rel=1e-6)
    assert np.isfinite(score + LIKELIHOODS[name].misfit(y, mean, 4.0)).all()
    assert score[2] > 0 == score[3]


@pytest.mark.parametrize(("name", "spread"), [*zip(LIKELIHOODS, [3, 0.3, 1, 6, 6], strict=True)])
def test_samples_weights_and_residuals_agree_with_the_density(name, spread):
    family, mean = LIKELIHOODS[name], np.full(200_000, 40.0)
    y = family.sample(mean, spread, np.random.default_rng(0))
    above, below = (REFERENCES[name](y, mean + h, spread) for h in (1e-4, -1e-4))
    score = (above - below) / 2e-4
    assert abs(score.mean()) < 0.01 * score.std()
    # The robust weight is that of reweighted least squares, a little above the information.
    slack = 0.1 if name == "robust" else 0.02
    assert family.weight(y, mean, spread).mean() == pytest.approx(score.var(), rel=slack)
    if name != "robust":
        assert family.residuals(y, mean, spread).std() == pytest.approx(1, rel=0.01)


def test_an_outlier_has_next_to_no_weight():
    family, y = likelihoods.named("Robust"), np.array([0, 1050, 1e5])
    weights = family.weight(y, np.full(3, 1000.0), 100.0)
    assert weights * (1000 + 1e6 / 100) == pytest.approx([0, 1, 0], abs=0.01)
