"""Fits that drift: Italy's first two years, and how often the bands hold a known truth."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.inference import simulated

DAYS = 252


@pytest.mark.filterwarnings("ignore:.*one-day dump")
def test_italy_leaves_no_weekly_pattern(public_data):
    (file,) = public_data.glob("layouts/dpc-*")
    table = pd.read_csv(file)
    days = pd.to_datetime(table["data"].str[:10])
    data = pd.DataFrame(
        {"date": days, "cases": table["nuovi_positivi"], "deaths": table["deceduti"].diff()}
    )[days < "2022"]
    data.loc[data["deaths"] < 0, "deaths"] = np.nan
    report = functools.partial(je.Reporting, weekday="drifting")
    fit = je.fit(
        je.models.SEIRS(beta=je.RandomWalk(0.5), sigma=1 / 3, gamma=1 / 5, omega=1 / 365),
        {"S": 59e6, "I": 100},
        data,
        observe={
            "incidence(onset)": report("cases", delay="gamma(5, 3)", share=0.4),
            "incidence(recovery)": report("deaths", delay="gamma(12, 6)", share="drifting"),
        },
        free=["beta"],
        likelihood="robust",
        origin="2020-02-01",
    )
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
