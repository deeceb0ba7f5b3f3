import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.forecasting.forecaster import prepared

DATES = {"first": "2023-07-01", "last": "2023-07-22"}


@pytest.fixture(scope="module")
def tested(counts, usual):
    return je.backtest(counts, **usual, **DATES)


@pytest.fixture(scope="module")
def vintages(counts):
    """Each count is first reported at 60%, on the Wednesday after, and in full a week later."""
    early = counts.assign(as_of=counts.date + pd.Timedelta(days=4), cases=0.6 * counts.cases // 1)
    return pd.concat([counts.assign(as_of=counts.date + pd.Timedelta(days=11)), early])


@pytest.mark.slow
def test_each_date_is_the_forecast_of_the_data_until_then(tested, counts, usual):
    alone = je.forecast(counts[counts.date <= "2023-07-08"], **usual).quantiles()
    np.testing.assert_array_equal(tested.quantiles.loc["2023-07-08"], alone)
    observed = tested.scores.loc["2023-07-08", "b"]["observed"]
    assert (
        observed.tolist()
        == counts.query("region == 'b' and date > '2023-07-08'").cases[:4].tolist()
    )


def test_later_data_change_no_earlier_forecast(tested, counts, usual):
    is_later = counts.date > DATES["last"]
    changed = counts.assign(cases=np.where(is_later, 10**6, counts.cases))
    changed = pd.concat([changed[is_later & (counts.region == "a")].assign(region="0"), changed])
    with pytest.warns(je.JaxepiWarning, match="0 has no counts"):
        again = je.backtest(changed, **usual, **DATES)
    pd.testing.assert_frame_equal(again.quantiles, tested.quantiles)
    assert again.scores["wis"].mean() > 10 * tested.scores["wis"].mean()


def test_later_vintages_change_no_earlier_forecast(vintages, counts, usual):
    revised = counts.assign(as_of=pd.Timestamp("2023-12-01"), cases=3 * counts.cases)
    before = je.backtest(vintages, **usual, **DATES)
    after = je.backtest(pd.concat([revised, vintages]), **usual, **DATES)
    pd.testing.assert_frame_equal(after.quantiles, before.quantiles)
    assert after.scores["observed"].equals(3 * before.scores["observed"])
    assert [day.day for day in before.scores.index.unique("date")] == [5, 12, 19]


def test_completeness_is_learnt_from_vintages(vintages, counts, usual):
    history = prepared(vintages, **usual).history
    date = float(np.datetime64("2023-07-05").astype(int))
    now = history.known(date)
    final = counts.query("region == 'c' and date < '2023-07-05'").cases.to_numpy()
    assert now.counts[:, 2, 0].tolist() == [*final[:-1], 0.6 * final[-1] // 1]
    share, _ = history.revisions(now, date)
    np.testing.assert_allclose(share[-3:, 2, 0], [1, 1, 0.6], atol=0.02)


def test_dates_run_on_dask(tested, counts, usual):
    from distributed import Client

    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with Client(processes=False, threads_per_worker=1, n_workers=1, **options) as own:
        remote = je.backtest(counts, **usual, **DATES, client=own)
    pd.testing.assert_frame_equal(remote.scores, tested.scores)


def test_command(cli, tested, counts, tmp_path):
    counts.to_csv(data := tmp_path / "c.csv", index=False)
    flags = ("backtest", data, "--column", "cases", "--by", "region", "--population", "5e6")
    flags += ("--paths", 400, "--to", DATES["last"], "--from")
    found, scores = cli(*flags, DATES["first"], "--json").json, tested.scores
    assert found["relative_wis"] == pytest.approx(scores.wis.sum() / scores.baseline_wis.sum())
    assert found["relative_wis_log"] == tested.relative_wis_log < 1
    q = tested.quantiles
    assert found["coverage"] == {
        "50": scores.observed.between(q[0.25], q[0.75]).mean(),
        "95": scores.observed.between(q[0.025], q[0.975]).mean(),
    }
    assert [row["horizon"] for row in found["by_horizon"]] == [1, 2, 3, 4]
    assert "16 forecasts from 1 date" in cli(*flags, DATES["last"]).out
    assert "2023-01-07 to 2023-10-07" in cli(*flags, "2030-01-01").err
    assert len(tested.plot().axes) == 4
    plt.close("all")
