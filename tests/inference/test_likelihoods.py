import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as je
from jaxepi.inference import priors
from jaxepi.inference.transforms import Transform

START, WEEKS = {"S": 99_990, "I": 10}, 3.0 * np.arange(1, 41)


def negative_binomial(mean, k):
    return stats.nbinom(k, k / (k + mean))


@pytest.fixture(scope="module")
def new_cases(sir):
    def expected(beta, gamma, ts=WEEKS):
        return -np.diff(sir(beta, gamma, ts, (99_990, 10, 0))[0], prepend=99_990)

    return expected


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("normal(1/2, 2)", stats.norm(0.5, 2)),
        ("log-normal(0.2, 0.5)", stats.lognorm(0.5, scale=0.2)),
        ("gamma(3, 4)", stats.gamma(3, scale=1 / 4)),
        ("beta(1, 5)", stats.beta(1, 5)),
        ("Beta(2.5, 1)", stats.beta(2.5, 1)),
    ],
)
def test_priors(text, reference):
    prior, x = priors.parse("x", text), np.array([0.1, 0.7])
    np.testing.assert_allclose(prior.log_density(x), reference.logpdf(x))
    assert priors.parse("x", str(prior)) == prior


def test_priors_and_transforms_work_on_vectors():
    wide, share = priors.parse("x", "lognormal(2, 1)"), priors.parse("x", "beta(2, 3)")
    transform = Transform(np.array([True, False, True, True]), np.array([1, 5, 1, 1.0]))
    x = np.array([3, -7, 0.2, 0.5])
    expected = [*stats.lognorm(1, scale=2).logpdf(x[[0, 3]]), stats.beta(2, 3).logpdf(0.2), 0]
    assert priors.log_densities([wide, None, share, wide], x)[[0, 3, 2, 1]] == pytest.approx(
        expected
    )
    u = transform.coordinates(x)
    assert transform.natural(u) == pytest.approx(x)
    slopes = (transform.natural(u + 1e-6) - transform.natural(u - 1e-6)) / 2e-6
    assert transform.log_jacobian(u) == pytest.approx(np.log(slopes))


def fit_counts(data, **options):
    options |= {"observe": {"incidence(infection)": "cases"}, "likelihood": "negative_binomial"}
    return je.fit(je.models.SIR(), START, data, free=["beta", "gamma"], **options)


def test_negative_binomial_fit_matches_scipy(new_cases):
    cases = negative_binomial(new_cases(0.4, 0.2), 8).rvs(random_state=3)
    found = fit_counts({"day": WEEKS, "cases": cases})

    def loss(logs):
        beta, gamma, k = np.exp(logs)
        return -negative_binomial(new_cases(beta, gamma), k).logpmf(cases).sum()

    options = {"xatol": 1e-7, "fatol": 1e-10}
    best = optimize.minimize(loss, np.log([0.4, 0.2, 8]), method="Nelder-Mead", options=options)
    assert list(found.parameters.values()) == pytest.approx(np.exp(best.x), rel=1e-4)
    assert (found.log_likelihood, found.aic) == pytest.approx((-best.fun, 6 + 2 * best.fun))
    assert list(found.sample(2)) == ["beta", "gamma"]

    # Nine in ten new data sets' counts should fall in the 90% band.
    band = found.forecast(level=0.9)
    fresh = negative_binomial(new_cases(0.4, 0.2), 8).rvs((200, len(WEEKS)), random_state=4)
    inside = (fresh >= band["lower"].to_numpy()) & (fresh <= band["upper"].to_numpy())
    assert 0.85 < inside.mean() < 0.97


def test_a_short_series_in_a_batch_of_long_ones_equals_its_own_fit(new_cases):
    cases = negative_binomial(new_cases(0.4, 0.2), 30).rvs(random_state=3).astype(float)
    short = {"day": WEEKS[:15], "cases": cases[:15]}
    batch = fit_counts({"long": {"day": WEEKS, "cases": cases}, "short": short})
    alone = fit_counts({"day": WEEKS, "cases": np.where(WEEKS <= 45, cases, np.nan)})
    assert batch["short"].log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-5)
    assert batch["short"].parameters == pytest.approx(alone.parameters, rel=1e-3)


def test_counts_no_noisier_than_poisson_converge(new_cases):
    found = fit_counts({"day": WEEKS, "cases": np.round(new_cases(0.4, 0.2))})
    assert found.converged
    assert found.parameters["beta"] == pytest.approx(0.4, rel=1e-3)
    assert found.parameters["dispersion"] > 1e6
    assert found.sample(200)["beta"].std() == pytest.approx(found.standard_errors["beta"], rel=0.2)


def fit_reported(ts, cases):
    return je.fit(
        je.models.SIR(),
        START,
        {"day": ts, "cases": cases},
        observe={"reporting * incidence(I)": "cases"},
        free=["beta", "gamma"],
        likelihood="poisson",
    )


@pytest.mark.slow
def test_a_reporting_share_is_recovered_from_a_whole_outbreak(new_cases):
    cases = stats.poisson(0.3 * new_cases(0.4, 0.2)).rvs(random_state=1)
    found = fit_reported(WEEKS, cases)
    estimates = np.array(list(found.parameters.values()))

    def mean(x):
        return x[2] * new_cases(*x[:2])

    slopes = np.array([mean(estimates + h) - mean(estimates - h) for h in 1e-5 * np.eye(3)]) / 2e-5
    errors = np.sqrt(np.diag(np.linalg.inv(slopes / mean(estimates) @ slopes.T)))
    assert list(found.standard_errors.values()) == pytest.approx(errors, rel=1e-3)
    assert np.all(np.abs(estimates - [0.4, 0.2, 0.3]) < 3 * errors)
    assert np.all(np.abs(slopes @ (cases / mean(estimates) - 1) * errors) < 1e-2)
    assert found.log_likelihood == pytest.approx(stats.poisson(mean(estimates)).logpmf(cases).sum())


@pytest.mark.parametrize("seed", range(5))
def test_early_growth_cannot_tell_beta_from_the_reporting_share(new_cases, seed):
    days = np.arange(1.0, 19)
    cases = stats.poisson(0.3 * new_cases(0.4, 0.2, days)).rvs(random_state=seed)
    with pytest.warns(je.JaxepiWarning) as caught:
        found = fit_reported(days, cases)
    assert any("Not identifiable" in str(warning.message) for warning in caught)
    assert found.converged
    assert {"beta", "reporting"} <= set(found.unidentifiable)
    assert found.intervals(["beta", "reporting"])[["lower", "upper"]].isna().all(axis=None)
