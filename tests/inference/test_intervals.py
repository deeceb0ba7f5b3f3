import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as je

BEST, ERRORS = np.array([1.66665, 0.442027]), np.array([0.0254824, 0.0154111])
T = stats.t(13).ppf(0.975)


@pytest.fixture(scope="module")
def covariance(sir, school):
    steps = 1e-5 * np.eye(2)
    courses = [
        sir(*(BEST + h), school["day"])[1] - sir(*(BEST - h), school["day"])[1] for h in steps
    ]
    slopes = np.array(courses) / 2e-5
    return 4416.26 / 13 * np.linalg.inv(slopes @ slopes.T)


def test_curvature_intervals_follow_the_delta_method(fitted, sir, covariance):
    def quantities(x):
        ts = np.linspace(0, 14, 28_001)
        _, infected, removed = sir(*x, ts)
        top = infected.argmax()
        bend, rise, _ = np.polyfit(ts[top - 1 : top + 2], infected[top - 1 : top + 2], 2)
        return np.array([*x, x[0] / x[1], 1 / x[1], infected[top], -rise / bend / 2, removed[-1]])

    names = ["beta", "gamma", "r0", "1 / gamma", "peak(I)", "peak_time(I)", "final(R)"]
    slopes = np.array(
        [np.log(quantities(BEST + h) / quantities(BEST - h)) for h in 1e-4 * np.eye(2)]
    )
    errors = np.sqrt(np.diag(slopes.T @ covariance @ slopes)) / 2e-4
    expected = quantities(BEST)[:, None] * np.exp(T * errors[:, None] * [0, -1, 1])
    np.testing.assert_allclose(fitted.intervals(names), expected, rtol=1e-4)
    assert list(fitted.intervals().index) == ["beta", "gamma", "r0"]


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("beta", lambda held, x: (held, x)), ("beta / gamma", lambda held, x: (held * x, x))],
)
def test_profile_intervals_end_where_the_f_test_rejects(fitted, sir, school, name, parameters):
    def excess(held):
        def misses(x):
            return sir(*parameters(held, x[0]), school["day"])[1] - school["infected"]

        return 2 * optimize.least_squares(misses, [0.44]).cost - 4416.26 * (1 + T**2 / 13)

    estimate, *ends = fitted.intervals(name, method="profile").loc[name]
    expected = [optimize.brentq(excess, estimate, estimate * far) for far in (0.8, 1.2)]
    assert ends == pytest.approx(expected, rel=1e-4)
    profile = fitted.profile(name)
    assert profile.idxmin() == pytest.approx(estimate)
    assert profile.index.is_monotonic_increasing
    assert np.interp(ends, profile.index, profile) == pytest.approx(
        15 * np.log1p(T**2 / 13), rel=0.03
    )


@pytest.mark.parametrize("method", ["curvature", "bootstrap"])
def test_samples_have_the_estimates_covariance(fitted, covariance, method):
    draws = fitted.sample(4000, seed=1, method=method)
    values = np.array([draws["beta"], draws["gamma"]])
    assert values.mean(axis=1) == pytest.approx(BEST, rel=3e-3)
    assert values.std(axis=1) == pytest.approx(ERRORS, rel=0.05)
    assert np.corrcoef(values)[0, 1] == pytest.approx(covariance[0, 1] / ERRORS.prod(), abs=0.05)
    again, other = (fitted.sample(20, seed=seed, method=method)["beta"] for seed in (1, 2))
    np.testing.assert_array_equal(again, fitted.sample(20, seed=1, method=method)["beta"])
    assert not np.allclose(again, other)


def test_bootstrap_intervals_are_percentiles_of_the_refits(fitted):
    draws = fitted.sample(300, method="bootstrap")
    table = fitted.intervals(["gamma", "r0"], method="bootstrap", n=300, level=0.8)
    expected = np.quantile([draws["gamma"], draws["beta"] / draws["gamma"]], [0.1, 0.9], axis=1)
    np.testing.assert_allclose(table[["lower", "upper"]], expected.T)


def test_forecast_and_residuals(fitted, sir, school):
    table = fitted.forecast(1, n=4000)
    assert list(table.index) == list(range(16))
    mean = sir(*BEST, np.arange(16))[1]
    np.testing.assert_allclose(table["expected"], mean, rtol=1e-4)
    courses = [sir(*x, [6])[1, 0] for x in zip(*fitted.sample(500, seed=5).values(), strict=True)]
    peak = table.loc[6]
    assert [peak["expected_lower"], peak["expected_upper"]] == pytest.approx(
        np.quantile(courses, [0.025, 0.975]), rel=0.015
    )
    width = 2 * 1.96 * np.hypot(np.std(courses), fitted.noise_sd)
    assert peak["upper"] - peak["lower"] == pytest.approx(width, rel=0.06)
    assert np.isnan(table.loc[15, "observed"])
    scaled = (school["infected"] - mean[:15]) / np.sqrt(4416.26 / 13)
    np.testing.assert_allclose(fitted.residuals()["residual"], scaled, atol=1e-3)


def test_figures(fitted, school):
    ax = fitted.plot(2, n=50)
    dots = ax.lines[-1].get_xydata()
    np.testing.assert_array_equal(dots[~np.isnan(dots[:, 1])].T, list(school.values()))
    assert ax.lines[0].get_xdata()[-1] == 16
    in_time, _ = fitted.plot_residuals().axes
    np.testing.assert_array_equal(in_time.lines[-1].get_ydata(), fitted.residuals()["residual"])
    plt.close("all")


def test_log_density(fitted, sir, school):
    def reference(beta):
        return stats.norm(sir(beta, 0.5, school["day"])[1], 20).logpdf(school["infected"]).sum()

    def density(beta):
        return fitted.log_density({"beta": beta, "gamma": 0.5, "noise_sd": 20})

    both = jax.jit(jax.value_and_grad(density))
    slope = (reference(1.6 + 1e-5) - reference(1.6 - 1e-5)) / 2e-5
    assert both(1.6) == pytest.approx((reference(1.6), slope), rel=1e-6)
    assert both(-1.0)[0] == -np.inf
    # What cannot be solved must not hand a sampler NaN.
    assert both(1e30) == (-np.inf, 0)


@pytest.mark.slow
def test_nuts_matches_quadrature(fitted, sir, school):
    pytest.importorskip("blackjax")
    posterior = je.inference.nuts(fitted, draws=1000, warmup=300, chains=2).posterior
    assert posterior["beta"].shape == (2, 1000)
    # With flat priors on the logarithms, the noise integrates out to (sum of squares)^(-n/2).
    steps = np.linspace(-6, 6, 21)
    grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    grid = BEST * np.exp(grid * ERRORS / BEST)
    weights = [np.sum((sir(*x, school["day"])[1] - school["infected"]) ** 2) ** -7.5 for x in grid]
    mean = np.average(grid, 0, weights)
    spread = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    draws = np.array([np.ravel(posterior[name]) for name in ("beta", "gamma")])
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 0.15 * spread)
    assert draws.std(axis=1) == pytest.approx(spread, rel=0.1)


def test_chains_that_are_too_short_are_called_so(fitted):
    pytest.importorskip("blackjax")
    with pytest.warns(je.JaxepiWarning) as caught:
        je.inference.nuts(fitted, draws=8, warmup=3, chains=4)
    said = " ".join(str(warning.message) for warning in caught)
    assert "R-hat above 1.01" in said
    assert "under 400 effective draws" in said


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.intervals(method="profil"), "Did you mean 'profile'"),
        (lambda fit: fit.intervals(level=95), "between 0 and 1"),
        (lambda fit: fit.intervals("I"), r"peak\(I\)"),
        (lambda fit: fit.intervals("peak(I)", until=-1), "positive time"),
        (lambda fit: fit.sample(0), "1 or more"),
        (lambda fit: fit.sample(5, method="profile"), "Unknown method"),
        (lambda fit: fit.forecast(-1), "0 or more"),
        (lambda fit: fit.forecast(1e12), "Lower ahead or n"),
        (lambda fit: fit.log_density({"gama": 1}), "Did you mean 'gamma'"),
    ],
)
def test_bad_questions_are_named(fitted, ask, message):
    with pytest.raises(je.InputError, match=message):
        ask(fitted)
