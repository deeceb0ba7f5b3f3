"""The scoreboard of docs/forecasting.md. Run with -s to see its rows."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.forecasting import flat_baseline, weighted_interval_score
from jaxepi.forecasting.forecaster import prepared
from jaxepi.forecasting.scores import LEVELS, is_covered

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
SEASONS = ("2023-24", "2024-25")
# Populations in millions, rounded. A forecast hardly depends on them.
TUNED = {
    **{"US": 331, "India": 1380, "Brazil": 213, "Russia": 146, "Mexico": 129, "Japan": 126},
    **{"Germany": 83, "United Kingdom": 68, "France": 65, "Poland": 38, "Indonesia": 274},
    **{"Pakistan": 221, "Bangladesh": 165, "Philippines": 110, "Turkey": 84, "Iran": 84},
    **{"South Africa": 59, "Colombia": 51, "Spain": 47, "Argentina": 45},
}
UNSEEN = {
    **{"Nigeria": 206, "Ethiopia": 115, "Egypt": 102, "Vietnam": 97, "Thailand": 70, "Kenya": 54},
    **{"Burma": 54, "Korea, South": 51, "Algeria": 44, "Ukraine": 44, "Iraq": 40, "Canada": 38},
    **{"Afghanistan": 39, "Morocco": 37, "Saudi Arabia": 35, "Peru": 33, "Malaysia": 32},
    **{"Nepal": 29, "Venezuela": 28, "Australia": 25},
}


def published(folder, season, model):
    """A model's quantiles and the counts, on the tasks that CDC scored."""
    rows = pd.read_csv(folder / f"quantiles_{season}.csv.gz", dtype={"location": str})
    rows = rows[(rows.model == f"FluSight-{model}") & (rows.scored == 1)]
    rows = rows.set_index(["reference_date", "location", "horizon"]).sort_index()
    return rows[list(map(str, LEVELS))], rows["observed"].to_numpy()


def relative(quantiles, baseline, observed, scale=np.asarray):
    ours, flat = (weighted_interval_score(scale(q), scale(observed)) for q in (quantiles, baseline))
    return ours.mean() / flat.mean()


def shown(name, forecasts, log, counts, half, most):
    print(f"\n| {name} | {forecasts:,} | {log:.2f} | {counts:.2f} | {half:.0%} | {most:.1%} |")


@pytest.fixture(scope="module")
def flusight(public_data):
    folder = public_data / "flusight"
    counts = pd.read_csv(folder / "truth_vintages.csv.gz", dtype={"location": str})
    options = {"by": "location", "population": folder / "locations.csv", "columns": "value"}
    dates = pd.read_csv(folder / "reference_dates.csv")
    return folder, dates, {"data": counts[counts.location != "US"], **options}


@pytest.mark.parametrize("season", SEASONS)
def test_scores_match_cdcs_table(flusight, season):
    (ensemble, observed), (flat, _) = (
        published(flusight[0], season, m) for m in ("ensemble", "baseline")
    )
    table = pd.read_csv(flusight[0] / f"published_{season}.csv")
    row = table[table.Model.str.startswith("FluSight-ensemble")].iloc[0]
    assert relative(ensemble, flat, observed, np.log1p) == pytest.approx(
        row["Relative WIS"], abs=0.01
    )
    for band in (50, 95):
        held = 100 * is_covered(ensemble.to_numpy(), observed, band).mean()
        assert held == pytest.approx(row[f"{band}% Coverage (%)"], abs=0.1)


def test_baseline_matches_cdcs(flusight):
    folder, dates, options = flusight
    history, (theirs, observed) = (
        prepared(**options).history,
        published(folder, SEASONS[0], "baseline"),
    )
    ours = {}
    for _, reference, as_of in dates[dates.season == SEASONS[0]].to_numpy():
        counts = history.known(np.datetime64(as_of).astype(float)).counts[..., 0]
        for region, series in zip(history.regions, counts.T, strict=True):
            ours |= {(reference, region, h): q for h, q in enumerate(flat_baseline(series, 4))}
    ours = np.array([ours[task] for task in theirs.index])
    # On its first three dates, CDC's own median is not the last count of that date's vintage.
    later = theirs.index.get_level_values("reference_date") >= "2023-11-04"
    np.testing.assert_array_equal(ours[later, 11], theirs["0.5"][later])
    assert relative(ours, theirs, observed, np.log1p) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("season", "ensemble"), [("2023-24", 0.71), ("2024-25", 0.62)])
def test_flusight(flusight, season, ensemble):
    folder, dates, options = flusight
    dates = dates[dates.season == season].set_index("as_of")["reference_date"]
    found = je.backtest(**options, dates=dates.index).quantiles
    ours = {
        (dates[str(date.date())], region, horizon - 1): q
        for (date, region, _, horizon, _), q in zip(found.index, found.to_numpy(), strict=True)
    }
    flat, observed = published(folder, season, "baseline")
    ours = np.array([ours[task] for task in flat.index])
    log, counts = relative(ours, flat, observed, np.log1p), relative(ours, flat, observed)
    half, most = (is_covered(ours, observed, band).mean() for band in (50, 95))
    shown(f"FluSight {season}", len(ours), log, counts, half, most)
    assert log <= ensemble
    assert counts < 0.85
    assert 0.88 <= most <= 0.98


def check(name, found, target):
    shown(
        name,
        len(found.scores),
        found.relative_wis_log,
        found.relative_wis,
        *found.coverage.values(),
    )
    assert found.relative_wis_log < target
    assert 0.85 <= found.coverage[95] <= 0.98


@pytest.mark.parametrize("countries", [TUNED, UNSEEN], ids=["tuned", "unseen"])
def test_covid_deaths(public_data, countries):
    found = je.backtest(
        public_data / "jhu" / "time_series_covid19_deaths_global.csv",
        by="Country/Region",
        where={"Country/Region": list(countries)},
        population={name: 1e6 * size for name, size in countries.items()},
        kind="cumulative",
        per="week",
        first="2020-04-01",
        last="2022-12-31",
        every=2,
    )
    check(f"COVID-19 deaths, {next(iter(countries))} and others", found, 0.85)


@pytest.mark.parametrize(
    ("column", "kind"), [("nuovi_positivi", "incidence"), ("deceduti", "cumulative")]
)
def test_italy(public_data, column, kind):
    file = public_data / "layouts" / "dpc-covid19-ita-andamento-nazionale.csv"
    dates = {"first": "2020-04-01", "last": "2022-12-31", "every": 15}
    found = je.backtest(file, column, population=59.6e6, kind=kind, periods=28, **dates)
    print(found.summary("horizon").iloc[[0, 3, 6, 13, 27]].round(2))
    check(f"Italy, {column}", found, 0.9)


def test_ilinet(public_data):
    found = je.backtest(
        public_data / "layouts" / "cdc_ILINet_states_cut.csv",
        "ILITOTAL",
        by="REGION",
        population={"California": 39e6, "Texas": 29e6},
        first="2012-10-01",
        every=5,
    )
    check("ILINet", found, 0.9)
