import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.forecasting.forecaster import prepared
from jaxepi.forecasting.transition import transition


def table(values, freq="7D"):
    """The same expected counts in three regions, with Poisson noise."""
    dates, random = (
        pd.date_range("2023-01-07", periods=len(values), freq=freq),
        np.random.default_rng(2),
    )
    parts = ({"date": dates, "region": r, "cases": random.poisson(values)} for r in "abc")
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def test_the_function_is_not_hidden_by_its_package():
    assert callable(je.forecast)
    assert je.forecasting.forecast is je.forecast


@pytest.mark.parametrize("growth", [-0.2, 0, 0.3])
def test_a_steady_trend_goes_on(growth, usual):
    values = 1000 * np.exp(growth * np.arange(-11, 5))
    rows = je.forecast(
        table(values[:12]), **usual | {"population": 1e9}, kind="incidence"
    ).to_pandas()
    rows = rows.loc["a"].to_numpy()
    assert rows[0, 0] == pytest.approx(values[12], rel=0.1)
    assert np.all((rows[:, 3] < values[12:]) & (values[12:] < rows[:, 4]))
    assert np.all(np.diff(rows[:, 4] / rows[:, 3]) > 0)


def test_a_new_outbreak_may_go_on_growing(usual):
    values = np.exp(0.8 * np.arange(12))
    found = je.forecast(table(values[:8]), **usual, kind="incidence")
    assert np.all(found.to_pandas().loc["a", "upper_95"] > values[8:])


def test_weekdays_carry_on(usual):
    values = 800 * np.resize([1.5, 1.3, 1.2, 1.2, 1.1, 0.7, 0], 67)
    rows = je.forecast(table(values[:60], "D"), **usual, periods=7).to_pandas().loc["b"]
    np.testing.assert_allclose(rows["median"], values[60:], rtol=0.12, atol=40)


def test_one_wild_count_is_not_believed(counts, usual, found):
    wild = counts.copy()
    wild.loc[37, "cases"] *= 10
    medians = je.forecast(wild, **usual).to_pandas()["median"]
    np.testing.assert_allclose(medians, found.to_pandas()["median"], rtol=0.2, atol=2)


def test_incomplete_counts_are_made_up(counts, usual, found):
    partial = counts.assign(cases=counts.cases // np.where(counts.date == counts.date.max(), 2, 1))
    medians = je.forecast(partial, **usual, completeness=[0.5]).to_pandas()["median"]
    np.testing.assert_allclose(medians, found.to_pandas()["median"], rtol=0.1, atol=2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0] * 40, "is 0 throughout"),
        ([np.nan] * 39 + [50], "under 6 counts"),
        ([50] * 20 + [np.nan] * 20, "lacks the latest count"),
        ([50, 1e9, 0, 1e12] * 10, "more counts in one period than people"),
        ([50, -3, np.nan, 50] * 10, "negative count"),
    ],
)
def test_an_awkward_region_spoils_no_other(values, message, counts, usual, found):
    data = counts.assign(cases=[*counts.cases[:120], *values])
    with pytest.warns(je.JaxepiWarning, match=message):
        rows = je.forecast(data, **usual).to_pandas()
    np.testing.assert_allclose(rows["median"][:12], found.to_pandas()["median"][:12], rtol=0.15)
    assert np.all(rows.loc["d", "upper_95"] > 1.5 * rows.loc["d", "median"])


def test_a_region_without_population_is_left_out(counts, usual):
    with pytest.warns(je.JaxepiWarning, match="in d has no population"):
        found = je.forecast(counts, **usual | {"population": {"A": 1e6, "b": 1e6, "c": 1e7}})
    assert list(found.quantiles().index.unique("region")) == ["a", "b", "c"]
    with pytest.raises(je.InputError, match="d has no forecast"):
        found.total()


def test_rates_are_not_rounded(counts, usual, found):
    rates = je.forecast(counts.assign(cases=counts.cases / 1001), **usual).to_pandas()
    expected = found.to_pandas().loc["c", "median"] / 1001
    np.testing.assert_allclose(rates.loc["c", "median"], expected, rtol=0.25)


def test_daily_totals_become_whole_weeks(usual):
    days = table(np.full(45, 20.0), "D")
    totals = days.assign(cases=days.groupby("region").cases.cumsum())
    expected = days[days.region == "a"].set_index("date").cases.resample("W-SAT").sum()[1:-1]
    with pytest.warns(je.JaxepiWarning, match="running total"):
        from_totals = prepared(totals, **usual, per="week").history.known()
    for now in (from_totals, prepared(days, **usual, per="week").history.known()):
        assert now.counts[1:, 0, 0].tolist() == expected.tolist()
        assert now.times[-1] == expected.index[-1]
        assert np.isnan(now.counts[0]).all()


@pytest.mark.parametrize("freq", ["MS", "ME", "14D"])
def test_times_ahead_keep_the_calendar(freq, usual):
    dates = pd.date_range("2023-01-07", periods=29, freq=freq)
    found = je.forecast(table(np.full(25, 300.0), freq), **usual)
    assert list(found.times) == list(dates[25:])
    assert found.to_pandas()["median"].between(240, 360).all()


def test_regions_err_together(found):
    total = found.total()
    np.testing.assert_array_equal(total.paths[:, 0], found.paths.sum(axis=1))
    assert np.corrcoef(np.log(found.paths[:, [0, 2], 0, -1].T))[0, 1] > 0.3


def test_a_region_that_is_the_sum_is_not_added_again(found):
    past = np.concatenate([found.past[:3], found.past[:3].sum(axis=0, keepdims=True)])
    with pytest.warns(je.JaxepiWarning, match="d is the sum"):
        total = dataclasses.replace(found, past=past).total()
    np.testing.assert_array_equal(total.paths[:, 0], found.paths[:, :3].sum(axis=1))


def test_chances_are_read_from_paths(found):
    paths = np.reshape([[1, 9, 3, 0], [7, 2, 7, 0], [1, 2, 3, 4], [0, 6, 0, 0.0]], (4, 1, 1, 4))
    one = dataclasses.replace(found, paths=paths, regions=("a",))
    assert one.peak()["chance"].tolist() == [1 / 8, 1 / 2, 1 / 8, 1 / 4]
    assert one.chance_above(3).to_numpy().T.tolist() == [
        [0.25, 0.5, 0.25, 0.25],
        [0.25, 0.75, 0.75, 1],
    ]
    expected = np.quantile(paths[:, 0, 0], [0.25, 0.6], axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(one.quantiles([0.25, 0.6]).T, expected)


def test_a_scenario_changes_only_what_follows_it(found):
    np.testing.assert_array_equal(found.scenario({"beta": 1}).paths, found.paths)
    fewer = found.scenario({"contacts": 0.7}, found.times[1] + np.timedelta64(1, "D"))
    np.testing.assert_array_equal(fewer.paths[..., :2], found.paths[..., :2])
    ratio = np.median(fewer.paths[:, 2, 0] / found.paths[:, 2, 0], axis=0)
    # Near R = 1, growth falls by 0.3 gamma a day, and new infections by 30% at once.
    fall = 0.3 * 7 * je.forecasting.forecaster.defaults.RATES["gamma"]
    assert ratio[2] == pytest.approx(0.7 * -np.expm1(-fall) / fall, rel=0.1)
    with pytest.raises(je.InputError, match="Start it after"):
        found.scenario({"contacts": 0.7}, "2020-01-01")
    assert len(found.plot(beside=fewer).axes) == 4
    plt.close("all")


class Ward(je.Model):
    """Mass action, a rate of another name, and a reported compartment that is not infected."""

    stay: float = 0.15
    clearance: float = 0.3
    contagion: float = 1e-3
    compartments = ("well", "ill", "ward")
    infected = ("ill",)

    def flows(self, t, y):
        return [
            je.Flow("catching", "well", "ill", self.contagion * y.well * y.ill),
            je.Flow("admission", "ill", "ward", self.clearance * y.ill),
            je.Flow("discharge", "ward", None, self.stay * y.ward),
        ]


@pytest.mark.slow
def test_a_users_model_forecasts_its_own_peak(usual):
    init = {"well": 1e5, "ill": 3}
    ward = np.asarray(je.simulate(Ward(contagion=4.2e-6), init, 7.0 * np.arange(15))["ward"])[1:]
    options = {"model": Ward(), "init": init, "observe": {"ward": "cases"}, "share": 1}
    found = je.forecast(
        table(ward[:10]), **usual | {"population": 1e5}, **options, kind="prevalence"
    )
    assert found.method == "Ward with drift in contagion."
    rows = found.to_pandas().loc["a"]
    assert np.all((rows["lower_95"] < ward[10:]) & (ward[10:] < rows["upper_95"]))
    assert ward[10:].argmax() == rows["median"].argmax() < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 0}, "number of people"),
        ({"population": {"z": 5}}, "Spell them alike"),
        ({"periods": 0}, "periods must be"),
        ({"as_of": "2023-01-08"}, "two times at least"),
        ({"drift": "betta"}, "Did you mean 'beta'"),
        ({"observe": {"cumulative(infection)": "cases"}}, "new counts"),
        ({"per": "month"}, "per week"),
    ],
)
def test_bad_input_is_named(options, message, counts, usual):
    with pytest.raises(je.InputError, match=message):
        je.forecast(counts, **usual | options)


def test_command(cli, counts, found, tmp_path):
    counts.replace({"region": {"a": "01"}}).to_csv(data := tmp_path / "c.csv", index=False)
    (sizes := tmp_path / "p.csv").write_text("region,population\n1,5e6\nb,5e6\nc,5e6\nd,5e6\n")
    flags = ("forecast", data, "--column", "cases", "--by", "region", "--populations", sizes)
    flags += ("--paths", 400, "--hubverse", hub := tmp_path / "hub.csv", "--target", "wk inc")
    rows = cli(*flags, "--json", "--total", "--above", 100).json["forecasts"]
    assert [rows[0][key] for key in ("region", "series", "time")] == ["01", "cases", "2023-10-14"]
    assert list(rows[0]["quantiles"])[:6] == ["0.01", "0.025", "0.05", "0.1", "0.15", "0.2"]
    assert [list(row["quantiles"].values()) for row in rows] == found.quantiles().values.tolist()
    lines = hub.read_text().splitlines()
    assert lines[0] == (
        "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    )
    value = rows[1]["quantiles"]["0.01"]
    assert lines[24] == f"2023-10-14,wk inc,1,2023-10-21,01,quantile,0.01,{value:d}"
    assert len(lines) == 1 + 4 * 4 * 23
    assert "--overwrite" in cli(*flags).err
    assert "Scenario: contacts times 0.7" in cli(*flags[:10], "--scenario", "contacts=0.7").out


def test_what_fixed_steps_would_miss_is_refused_or_warned_of():
    arguments = (None, "beta", "incidence(infection)", 7.0, 7.0)
    pulsed = je.add_events(je.models.SIRS(), je.Pulse("S", "R", share=0.5, at=10))
    with pytest.raises(je.InputError, match="A forecast cannot take pulses"):
        transition(pulsed, *arguments)
    with pytest.warns(je.JaxepiWarning, match="switch twice within 0.25"):
        transition(je.models.SIRS(gamma=je.Steps([9, 9.25], [0.2, 5, 0.2])), *arguments)
