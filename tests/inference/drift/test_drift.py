"""One drifting fit, compiled once, against Laplace's method written out densely on SciPy."""

import functools
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.inference.drift import search
from tests.inference import simulated
from tests.inference.simulated import DELAY, GAMMA, POPULATION

DAYS = np.arange(1.0, 71)
KNOTS = np.arange(0.0, 71, 7)
MODEL, INIT = je.models.SIR(je.RandomWalk(0.5), GAMMA), {"S": POPULATION - 500, "I": 500}
REPORT = je.Reporting("cases", delay=DELAY, weekday=True, completeness=[0.8, 0.5])
COMPLETE = np.concatenate([np.ones(68), [0.8, 0.5]])


def fit_to(data, model=MODEL, init=INIT, **options):
    observe = {"incidence(infection)": REPORT}
    options = {"free": "beta", "likelihood": "negative_binomial", "observe": observe} | options
    return je.fit(model, init, data, **options)


def reports(beta, seed):
    random = np.random.default_rng(seed)
    data = simulated.daily_reports(beta, len(DAYS), random)[0]
    cases = random.binomial(data["cases"], COMPLETE).astype(float)
    cases[30:36] = np.nan
    return {"day": DAYS, "cases": cases}


@pytest.fixture(scope="module")
def data():
    return reports(lambda t: GAMMA * np.exp(0.1 + 0.4 * np.cos(t / 10)), 0)


@pytest.fixture(scope="module")
def fitted(data):
    return fit_to(data)


def outcome(logs, week):
    """The expected reports and log Rt, for log beta at the knots."""
    beta = functools.partial(np.interp, xp=KNOTS, fp=np.exp(logs))
    s, total = simulated.solve(beta, DAYS, 500)
    mean = np.convolve(np.diff(total), DELAY)[: len(DAYS)] * COMPLETE
    return np.array(
        [mean * week[DAYS.astype(int) % 7], np.log(beta(DAYS) * s / POPULATION / GAMMA)]
    )


def slopes_of(function, x, step=1e-5):
    moves = step * np.eye(len(x))
    return np.stack([function(x + d) - function(x - d) for d in moves], axis=-1) / (2 * step)


@pytest.fixture(scope="module")
def dense(fitted, data):
    logs = np.log(np.concatenate([[fitted.parameters["beta.initial"]], fitted.model.beta.values]))
    week = np.array([*fitted.weekday_effects["incidence(infection)"].values()])
    (mean, log_rt), slopes = outcome(logs, week), slopes_of(lambda x: outcome(x, week), logs)
    seen, differences = ~np.isnan(data["cases"]), np.diff(np.eye(len(logs)), axis=0)

    def laplace(step, size):
        """The marginal log-likelihood, and the information on log beta at every knot."""
        weighted = slopes[0, seen] / np.sqrt(mean + mean**2 / size)[seen, None]
        information = weighted.T @ weighted + differences.T @ differences / step**2
        joint = stats.nbinom.logpmf(data["cases"], size, size / (size + mean))[seen].sum()
        joint += stats.norm.logpdf(np.diff(logs), 0, step).sum()
        return joint - np.linalg.slogdet(information[1:, 1:] / (2 * np.pi))[1] / 2, information

    return mean, log_rt, slopes[1], laplace


def test_the_marginal_likelihood_is_laplaces_and_is_at_its_best(fitted, dense):
    mean, _, _, laplace = dense
    np.testing.assert_allclose(fitted.residuals()["expected"], mean, rtol=1e-4)
    sizes = np.log([fitted.parameters["beta.step"], fitted.parameters["dispersion"]])
    assert fitted.log_likelihood == pytest.approx(laplace(*np.exp(sizes))[0], abs=2e-3)
    np.testing.assert_allclose(slopes_of(lambda x: laplace(*np.exp(x))[0], sizes), 0, atol=0.1)
    assert fitted.aic == pytest.approx(2 * 9 - 2 * fitted.log_likelihood)


def test_the_band_of_rt(fitted, dense):
    _, log_rt, slopes, laplace = dense
    information = laplace(fitted.parameters["beta.step"], fitted.parameters["dispersion"])[1]
    errors = np.sqrt(np.diag(slopes @ np.linalg.solve(information, slopes.T)))
    rt = fitted.rt()
    np.testing.assert_array_equal(rt.index, DAYS)
    np.testing.assert_allclose(np.log(rt["estimate"]), log_rt, atol=1e-5)
    # The fit's band also allows for the step size and the weekdays, so it is a little wider.
    widths = np.log(rt["upper"] / rt["lower"]) / (2 * stats.t(64 - 9).ppf(0.975))
    assert 0.999 < (widths / errors).min() < (widths / errors).median() < 1.05


def test_the_fitted_model_carries_its_path(fitted):
    run = je.simulate(fitted.model, fitted.init, np.arange(71.0))
    np.testing.assert_allclose(fitted.rt()["estimate"], je.analysis.effective_r(run)[1:], 1e-5)
    beta = fitted.drift()
    np.testing.assert_allclose(beta["estimate"], fitted.model.beta(DAYS))
    # Next to nobody is immune, so Rt is as uncertain as beta.
    rt = fitted.rt()
    np.testing.assert_allclose(beta["upper"] / beta["lower"], rt["upper"] / rt["lower"], 1e-2)


def test_draws_of_the_path_stay_with_the_data(fitted, dense):
    draws, band = fitted.sample(400), fitted.drift().loc[KNOTS[1:]]
    logs = np.log([draws["beta.initial"], *(draws[f"beta.values[{i}]"] for i in range(10))])
    np.testing.assert_allclose(logs[1:].std(axis=1), np.log(band["upper"] / band["lower"]) / 4, 0.2)
    week = np.array([*fitted.weekday_effects["incidence(infection)"].values()])
    for path in logs.T[:5]:
        np.testing.assert_allclose(outcome(path, week)[0, 7:], dense[0][7:], rtol=0.5)


def test_a_forecast_carries_future_drift(fitted):
    table = fitted.forecast(14, n=400)
    past = table.dropna()
    assert ((past["lower"] <= past["observed"]) & (past["observed"] <= past["upper"])).mean() >= 0.9
    random, knots, ends = np.random.default_rng(0), np.arange(0.0, 85, 7), []
    for _ in range(60):
        steps = random.normal(0, fitted.parameters["beta.step"], 2).cumsum()
        path = np.asarray(fitted.model.beta(knots)) * np.exp(np.pad(steps, (11, 0)))
        total = simulated.solve(functools.partial(np.interp, xp=knots, fp=path), range(1, 85), 500)[
            1
        ]
        ends.append(np.convolve(np.diff(total), DELAY)[83])
    # The coming steps alone give this spread, and what is unknown today adds to it.
    width = np.log(table["expected_upper"] / table["expected_lower"])
    assert width.loc[84] > 4 * np.log(ends).std() > 2 * width.loc[60]


def test_the_last_filtered_state_is_that_of_the_band(fitted):
    mean, covariance = fitted._smoothed.last_state()
    run = je.simulate(fitted.model, fitted.init, np.arange(71.0))
    np.testing.assert_allclose(mean[:3], [run[name][-1] for name in "SIR"], rtol=1e-4)
    assert 0.03 < np.sqrt(covariance[1, 1]) / mean[1] < 1


def test_saving_and_loading(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.json")
    again = je.load_fit(path)
    assert (again.parameters, again.aic) == (fitted.parameters, fitted.aic)
    pd.testing.assert_frame_equal(again.residuals(), fitted.residuals())
    np.testing.assert_allclose(again.model.beta(DAYS), fitted.model.beta(DAYS))
    document = json.loads(path.read_text())
    document["drift"]["noise"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(je.InputError, match="damaged"):
        je.load_fit(path)


def test_the_command_gives_rt(cli, fitted, data, tmp_path):
    pd.DataFrame(data).to_csv(tmp_path / "cases.csv", index=False)
    flags = ["--init", f"S={INIT['S']}", "--init", "I=500", "--set", "gamma=0.2", "--drift", "beta"]
    flags += ["--set", "beta=0.05", "--observe", "incidence(infection)=cases", "--json"]
    flags += ["--delay", ",".join(map(str, DELAY)), "--weekday", "fitted"]
    flags += ["--completeness", "0.8,0.5", "--likelihood", "negative_binomial"]
    rows = cli("fit", "sir", tmp_path / "cases.csv", *flags).json["rt"]
    assert [*rows[0]] == ["time", "estimate", "lower", "upper"]
    np.testing.assert_allclose(pd.DataFrame(rows).set_index("time"), fitted.rt(), rtol=5e-3)


def test_the_figure_has_the_series_rt_and_the_residuals(fitted):
    series, rt, residuals = fitted.plot(n=20).figure.axes
    np.testing.assert_array_equal(series.lines[-1].get_ydata(), fitted.residuals()["observed"])
    np.testing.assert_array_equal(rt.lines[0].get_ydata(), fitted.rt()["estimate"])
    np.testing.assert_array_equal(residuals.lines[-1].get_ydata(), fitted.residuals()["residual"])
    plt.close("all")


def test_no_drift_is_said_and_a_bound_keeps_some():
    steady = reports(lambda t: 0.25 + 0 * t, 1)
    with pytest.warns(je.JaxepiWarning, match="no clear drift in beta"):
        found = fit_to(steady)
    np.testing.assert_allclose(found.drift()["estimate"], 0.25, rtol=0.02)
    with pytest.warns(je.JaxepiWarning, match="beta.step = 0.05"):
        assert fit_to(steady, bounds={"beta.step": (0.05, None)}).at_bound == ("beta.step",)


def test_a_region_that_cannot_be_fitted_is_no_result_and_spoils_no_other(fitted, data):
    inits = {"good": INIT, "empty": {"S": POPULATION}}
    with pytest.warns(je.JaxepiWarning, match="empty: The fit did not converge"):
        fits = fit_to(dict.fromkeys(inits, data), init=inits)
    assert fits["good"].parameters == fitted.parameters
    assert not fits["empty"].converged
    with pytest.raises(je.SolveError):
        fits["empty"].rt()


def test_a_gap_from_simulate_is_said(data, monkeypatch):
    monkeypatch.setattr(search, "integration_error", lambda *_: 0.05)
    monkeypatch.setattr(search, "MOST_STEPS_IN_A_STAGE", 7)
    with pytest.warns(je.JaxepiWarning, match="differ from simulate by 5% or more"):
        fit_to(data)


def test_events_are_refused(data):
    model = je.add_events(MODEL, je.Pulse("S", "R", share=0.1, start=20, every=50))
    with pytest.raises(je.InputError, match="cannot take pulses"):
        fit_to(data, model)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"gamma": je.RandomWalk(0.2, every=10)}, {}, "a multiple of the shorter"),
        ({"gamma": je.RandomWalk(0.0)}, {}, "starts on a bound"),
        ({"gamma": 1e5}, {}, "too fast"),
        ({"beta": je.RandomWalk(0.3, every=1e-6)}, {}, "Raise its `every`"),
        ({"gamma": je.Steps([9], [0.2, 0.1])}, {"free": ["gamma.times"]}, "cannot be free"),
        ({}, {"bounds": {"beta.every": (1, 2)}}, "Unknown free name 'beta.every'"),
    ],
)
def test_refusals(data, changes, options, message):
    with pytest.raises(je.InputError, match=message):
        fit_to(data, MODEL.replace(changes), **options)
