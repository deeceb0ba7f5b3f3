"""Fits that drift: Italy's first two years, and how often the bands hold a known truth."""

import functools
import runpy

import numpy as np
import pytest

import jaxepi as je
from tests.inference import simulated
from tests.test_examples import EXAMPLES, run_example

DAYS = 252


@pytest.mark.filterwarnings("ignore:.*(one-day dump|revision)")
def test_italy_leaves_no_weekly_pattern(public_data):
    (file,) = public_data.glob("layouts/dpc-*")
    fit = runpy.run_path(EXAMPLES.parent / "benchmarks" / "italy.py")["fit_italy"](file)
    assert fit.converged
    for name, rows in fit.residuals().dropna().groupby("series"):
        z = rows["residual"].clip(-4, 4)
        # A pattern that had changed would cancel over two years, but not within each half-year.
        cells = z.groupby([z.index.year, z.index.month > 6, z.index.day_of_week])
        scores = cells.mean() * np.sqrt(cells.size())
        lags = [z.autocorr(lag) for lag in (7, 14, 21)]
        print(name, "largest score", scores.abs().max().round(2), "lags", np.round(lags, 3))
        assert scores.abs().max() < 3.3  # the 0.1% level, for each of 28
        assert max(lags) < 3 / np.sqrt(len(z))
    # The counts rose fast in early March and in October 2020, and fell all through April.
    rt = fit.rt()
    assert rt.loc["2020-03-01", "lower"] > 1
    assert (rt.loc["2020-04-05":"2020-04-30", "upper"] < 1).all()
    assert (rt.loc["2020-10-01":"2020-10-20", "lower"] > 1).all()


def test_the_example_finds_what_was_simulated(tmp_path, monkeypatch):
    fit = run_example("surveillance", tmp_path, monkeypatch)["fit"]
    table = fit.intervals(["reporting", "I"])
    assert ((table["lower"] < [0.01, 150]) & (table["upper"] > [0.01, 150])).all()
    week = [*fit.weekday_effects["0.4 * incidence(infection)"].values()]
    np.testing.assert_allclose(week, simulated.WEEK, rtol=0.1)


def test_a_rate_that_the_path_could_stand_in_for():
    """On a smooth path the marginal likelihood drives gamma far up, and Rt towards 1."""
    random = np.random.default_rng(0)
    data, truth = simulated.daily_reports(_waves("smooth", random), DAYS, random)
    fit = functools.partial(
        je.fit,
        je.models.SIR(je.RandomWalk(0.3), 0.3),
        {"S": simulated.POPULATION - 500, "I": 500},
        data,
        observe={
            "incidence(infection)": je.Reporting("cases", delay=simulated.DELAY, weekday=True)
        },
        free=["beta", "gamma"],
        likelihood="negative_binomial",
    )
    with pytest.warns(je.JaxepiWarning, match="Not identifiable from these data: .*gamma"):
        loose = fit()
    assert loose.rt()["lower"].isna().mean() > 0.5
    rt = fit(priors={"gamma": "lognormal(0.2, 0.2)"}).rt()
    assert np.mean((rt["lower"] < truth) & (truth < rt["upper"])) > 0.9


def test_two_kinds_of_series_settle_the_recovery_rate():
    """Irregular times, a switch between them, a slower bounded walk, and a likelihood for each."""
    random, days = np.random.default_rng(0), np.arange(121.0)
    beta, campaign = 0.3 * np.exp(0.3 * np.cos(days / 15)), je.Steps([33.3], [0, 0.004])
    model = je.models.SIRVaccination(je.Linear(days, beta), 0.2, 0.01, 0.3, campaign)
    times, init = np.sort(random.uniform(0, 120, 90)), {"S": 1e6, "I": 100}
    run = je.simulate(model, init, [0, *times])
    # The first row is taken to cover as long as the second, so its count is left out.
    recovered = np.asarray(run.incidence("recovery"))
    data = {
        "day": times,
        "ill": np.asarray(run["I"][1:]) * random.lognormal(0, 0.05, 90),
        "recovered": [np.nan, *simulated.counts(recovered[1:], 200, random)],
    }
    # These data say next to nothing of phi1, so its step needs a prior.
    fit = je.fit(
        model.replace(beta=je.RandomWalk(0.3, 5), phi1=je.RandomWalk(0.3, 10), gamma=0.4),
        init,
        data,
        observe={
            "I": je.Reporting("ill", likelihood="lognormal"),
            "incidence(recovery)": "recovered",
        },
        free=["beta", "gamma"],
        likelihood="negative_binomial",
        priors={"phi1.step": "lognormal(0.1, 0.3)"},
        origin=0,
        interval="previous",
    )
    assert abs(fit.parameters["gamma"] - 0.2) < 3 * fit.standard_errors["gamma"] < 0.02
    assert fit.noise_sd == pytest.approx(0.05, rel=0.25)
    rt, truth = fit.rt(), je.analysis.effective_r(run)[1:]
    assert np.mean((rt["lower"] < truth) & (truth < rt["upper"])) > 0.9


def _waves(kind, random):
    """Three waves of transmission, none of them a weekly random walk."""
    days = np.arange(DAYS + 1.0)
    if kind in ("smooth", "rough"):
        period = DAYS / 3 * random.uniform(0.92, 1.08)
        logs = random.uniform(0.25, 0.4) * np.cos(2 * np.pi * days / period)
        wobble = np.convolve(random.normal(0, 0.03, DAYS + 41), 0.9 ** np.arange(41), "valid")
        logs += wobble * (kind == "rough")
    else:
        changes = DAYS / 6 * np.arange(1, 6) + random.uniform(-7, 7, 5)
        levels = random.uniform(0.18, 0.3, 6) * [1, -1, 1, -1, 1, -1]
        corners = (changes[:, None] + np.array([-1, 1]) * {"ramps": 7, "jumps": 0.5}[kind]).ravel()
        logs = np.interp(days, corners, levels.repeat(2)[1:-1])
    return functools.partial(np.interp, xp=days, fp=simulated.GAMMA * np.exp(logs))


@pytest.mark.filterwarnings("ignore:Not identifiable")
def test_the_band_of_rt_holds_the_truth():
    model, random = je.models.SIR(je.RandomWalk(0.5), simulated.GAMMA), np.random.default_rng(1)
    report = je.Reporting("cases", delay=simulated.DELAY, weekday=True)
    held = {kind: [] for kind in ("smooth", "rough", "ramps", "jumps")}
    for kind in [*held] * 50:
        data, truth = simulated.daily_reports(_waves(kind, random), DAYS, random)
        rt = je.fit(
            model,
            {"S": simulated.POPULATION - 500, "I": 100},
            data,
            observe={"incidence(infection)": report},
            free=["beta", "I"],
            likelihood="negative_binomial",
        ).rt()
        held[kind].append(np.mean((rt["lower"] < truth) & (truth < rt["upper"])))
    print({kind: round(np.mean(shares), 3) for kind, shares in held.items()})
    assert 0.90 < np.mean(list(held.values())) < 0.98
