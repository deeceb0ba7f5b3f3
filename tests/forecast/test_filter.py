import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import approx_fprime

import jaxepi as je
from jaxepi.forecasting import defaults, noise
from jaxepi.forecasting.forecaster import filter_program
from jaxepi.forecasting.season import seasonal_drift
from jaxepi.forecasting.transition import transition


def test_calibration_matches_the_closed_form():
    model = je.models.SEIRS(beta=0.9, sigma=0.5, gamma=0.2)
    step = transition(model, {"S": 990, "I": 10}, None, "incidence(onset)", 7.0, 7.0)
    assert (step.parameter, step.tracked) == ("beta", (1, 2))
    np.testing.assert_allclose(step.start, [1000, 0, 0, 0])
    np.testing.assert_allclose(0.9 * np.exp(step.threshold), 0.2, rtol=1e-6)
    # (r + sigma)(r + gamma) = beta sigma, so at 0, dr/dlog(beta) = sigma gamma / (sigma + gamma).
    np.testing.assert_allclose(1 / step.slope, 7 * 0.1 / 0.7, rtol=1e-4)
    np.testing.assert_allclose(step.mode, [1 / 3.5, 1 / 1.4], rtol=1e-6)
    with pytest.raises(je.InputError, match="No value of omega"):
        transition(model, None, "omega", "incidence(onset)", 7.0, 7.0)


def test_filter_matches_a_dense_kalman_filter():
    """Two weeks of four regions, by SciPy's solver, finite differences and a full covariance."""
    run, (step, settings, start, _, rows) = filter_program(4)
    counts = np.array([[900.0, 1100, 1250, np.nan], [1200, 1300, 1700, 1000]])
    gamma, mu, lanes = defaults.RATES["gamma"], defaults.RATES["mu"], slice(-4, None)
    start = start._replace(
        mean=np.asarray(start.mean) * [[0], [1], [1]] + [[np.log(600)], [0], [0]]
    )
    settings = settings._replace(gain=settings.gain**0, imported=0 * settings.imported)
    rows = rows._replace(
        count=np.vstack([np.ones((6, 4)), counts]),
        begun=np.arange(8)[:, None] >= np.full(4, 6),
        noise=np.full((8, 4), 0.01),
        dispersion=np.zeros((8, 4)),
    )
    belief, _ = run(step, settings, start, start, rows)
    drift, size, phi = settings.drift[:, -1], settings.size[:, -1], settings.persistence[-1]

    def week(x, y):
        beta = gamma * np.exp((x[1] + x[2]) / (7 * gamma))

        def field(t, v):
            new = beta * v[0] * v[1] / 1e6
            return [mu * v[2] - new, new - gamma * v[1], gamma * v[1] - mu * v[2], new]

        y = np.array([y[0], np.exp(x[0]), y[2]])
        end = solve_ivp(field, (0, 7), [*y * 1e6 / y.sum(), 0], rtol=1e-11, atol=1e-9).y[:, -1]
        return np.array([np.log(end[1]), phi * x[1], x[2], np.log(end[3])]), end[:3]

    x, ys = np.tile([np.log(600), 0, 0], (4, 1)), [np.array([1e6, 0, 0])] * 4
    p, everywhere = np.diag(np.tile(np.square(defaults.PRIOR), 4)), np.ones((4, 4))
    for seen in counts:
        p += np.kron(np.eye(4), np.diag([size[0], drift[0], settings.level[-1]]) ** 2)
        p += np.kron(everywhere, np.diag([size[1], drift[1], 0]) ** 2)
        slopes = [
            approx_fprime(v, lambda v, y=y: week(v, y)[0], 1e-6) for v, y in zip(x, ys, strict=True)
        ]
        means, ys = zip(*map(week, x, ys), strict=True)
        m, f = np.concatenate(means), block_diag(*slopes)
        p = f @ p @ f.T + np.kron(everywhere, np.diag([0, 0, 0, settings.common_noise[-1] ** 2]))
        at, state = 4 * np.flatnonzero(~np.isnan(seen)) + 3, np.arange(16) % 4 < 3
        gain = p[:, at] @ np.linalg.inv(p[np.ix_(at, at)] + 0.01 * np.eye(len(at)))
        x = (m + gain @ (np.log(seen[at // 4]) - m[at]))[state].reshape(4, 3)
        p = (p - gain @ p[at])[np.ix_(state, state)]

    np.testing.assert_allclose(belief.mean[:, lanes].T, x, atol=2e-3)
    shared = np.moveaxis(np.asarray(belief.shared)[..., lanes], -1, 0).reshape(12, -1)
    own = block_diag(*np.moveaxis(np.asarray(belief.own)[..., lanes], -1, 0))
    np.testing.assert_allclose(own + shared @ shared.T, p, atol=3e-4)
    assert p[1, 4] > 3e-3


def test_noise_and_weekdays_are_recovered():
    random, week = np.random.default_rng(0), np.array([1.4, 1.2, 1.1, 1.1, 1, 0.7, 0.5])
    mean = np.outer(np.exp(np.sin(np.arange(703) / 40)) * np.resize(week, 703), [5000, 5000])
    counts = random.poisson(mean * np.exp(random.normal(0, [0.05, 0.25], mean.shape))) * 1.0
    factors = noise.weekday_factors(counts, 7)
    np.testing.assert_allclose(factors[-7:, 0], np.resize(week, 710)[-7:], rtol=0.06)
    a, _ = noise.count_noise(counts, np.resize(week, 703)[:, None], 300)
    np.testing.assert_allclose(np.sqrt(a[-1]), [0.05, 0.25], rtol=0.15)


def test_a_season_grows_with_the_years_that_show_it():
    wave = 0.3 + np.cos(2 * np.pi * np.arange(400) / defaults.YEAR)

    def amplitude(weeks, ahead=8):
        past = np.tile(wave[:weeks, None, None], (1, 1, 2))
        found = seasonal_drift(past, np.ones((weeks, 2), bool), ahead, 1.0)[:, 0, 0]
        return np.mean(found / (wave[weeks : weeks + ahead] - 0.3))

    assert amplitude(26) == 0
    assert 0.4 < amplitude(75) < 0.5 < amplitude(179) < 0.75
