"""Fits of series with delays, weekdays, outliers, replicates and an unknown start."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je

START, DAYS = {"S": 99_980, "I": 20}, np.arange(1.0, 57)
WEEK = np.array([1.3, 1.1, 1.1, 1.0, 1.1, 0.8, 0.6])
MODEL_FILE = """
format = 2
infected = ["I"]
compartments = { S = 99980, I = 20, R = 0 }
parameters = { beta = 0.3, gamma = 0.2 }
flows = [
  { name = "infection", from = "S", to = "I", rate = "beta * S * I / (S + I + R)" },
  { name = "recovery", from = "I", to = "R", rate = "gamma * I" },
]

[fit]
free = ["beta"]
likelihood = "robust"

[[fit.observe]]
quantity = "incidence(infection)"
column = "cases"
delay = "gamma(5, 3)"
weekday = true
share = "fitted"
completeness = [0.8, 0.5]

[[fit.observe]]
quantity = "I"
column = "ill"
likelihood = "lognormal"
share = 0.1
"""
FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-2.json"


@pytest.fixture(scope="module")
def means(sir):
    """Cases and prevalence as the model file describes them, by quadrature over the delay."""

    def expected(beta, share, week, days=DAYS, late=(0.8, 0.5)):
        fine = np.arange(1, 20 * days[-1] + 1) / 20
        s, i, _ = sir(beta, 0.2, fine, (99_980, 20, 0))
        new, delay = -np.diff(s, prepend=99_980), stats.gamma(25 / 9, scale=9 / 5)
        cases = np.diff(delay.cdf(days[:, None] - fine + 0.025) @ new, prepend=0)
        cases[54:56] *= late
        # The first row is a Saturday.
        factors = week[(days.astype(int) + 4) % 7] / week.mean()
        return share * cases * factors, 0.1 * i[19::20]

    return expected


@pytest.fixture(scope="module")
def folder(means, tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("reported"), np.random.default_rng(0)
    cases, ill = means(0.5, 0.3, WEEK)
    cases = random.negative_binomial(200, 200 / (200 + cases))
    cases[[30, 36]] *= [0, 20]
    ill = np.where(DAYS % 4, np.nan, ill * random.lognormal(0, 0.1, len(DAYS)))
    table = {"date": pd.date_range("2031-03-01", periods=len(DAYS)), "cases": cases, "ill": ill}
    pd.DataFrame(table).to_csv(folder / "data.csv", index=False)
    (folder / "model.toml").write_text(MODEL_FILE)
    return folder


@pytest.fixture(scope="module")
def reported(folder):
    model = folder / "model.toml"
    options = je.inference.fit_options(model)
    with pytest.warns(je.JaxepiWarning, match="dump"):
        return je.fit(*je.load_model(model), folder / "data.csv", starts=4, **options)


@pytest.mark.slow
def test_the_truth_is_recovered_through_delay_weekdays_and_outliers(reported):
    for name, truth in (("beta", 0.5), ("reporting", 0.3)):
        assert abs(reported.parameters[name] - truth) < 3 * reported.standard_errors[name]
        assert reported.standard_errors[name] < 0.05 * truth
    assert list(reported.weekday_effects["incidence(infection)"].values()) == pytest.approx(
        WEEK, rel=0.1
    )
    assert reported.parameters["dispersion"] > 60
    assert reported.noise_sd == pytest.approx(0.1, rel=0.4)
    assert reported.likelihood == "robust, lognormal"
    assert all(word in repr(reported) for word in ("dump", "Sun 0.", "delay gamma(5.0, 3.0)"))


def test_expected_reports_and_their_likelihood_match_scipy(reported, means):
    week = np.array([*reported.weekday_effects["incidence(infection)"].values()])
    beta, share, k = (reported.parameters[n] for n in ("beta", "reporting", "dispersion"))
    table = reported.forecast(7, n=20)
    # The grid of the delay is a day, which shows while the epidemic is a few days old.
    expected = np.concatenate(means(beta, share, week, np.arange(1.0, 64)))
    np.testing.assert_allclose(table["expected"], expected, rtol=0.012, atol=0.03)

    (y, mean), (ill, median) = (
        rows[["observed", "expected"]].dropna().to_numpy().T
        for _, rows in table.groupby("series", sort=False)
    )
    wild = (mean + 1) / (y + mean + 1) - (mean + 1) / (y + mean + 2)
    total = np.log(0.98 * stats.nbinom(k, k / (k + mean)).pmf(y) + 0.02 * wild).sum()
    sd = np.sqrt(np.mean(np.log(ill / median) ** 2))
    total += stats.lognorm(sd, scale=median).logpdf(ill).sum()
    assert reported.log_likelihood == pytest.approx(total, abs=1e-5)


def test_it_is_saved_whole(reported, tmp_path):
    reported.save(tmp_path / "fit.json")
    again = je.load_fit(tmp_path / "fit.json")
    for name in ("parameters", "standard_errors", "observe", "warnings", "aic", "noise_sd"):
        assert getattr(again, name) == getattr(reported, name)
    pd.testing.assert_frame_equal(again.intervals("beta"), reported.intervals("beta"))


def test_format_2_still_opens():
    fit = je.load_fit(FIXTURE)
    assert json.loads(FIXTURE.read_text())["format"] == 2
    assert (fit.parameters["beta"], fit.parameters["reporting"]) == pytest.approx((0.5, 0.3), 0.03)
    assert fit.observe["I"] == je.Reporting("ill", likelihood="lognormal", share=0.1)
    assert fit.observe["incidence(infection)"].completeness == (0.8, 0.5)


@pytest.mark.slow
def test_flags_say_what_a_model_file_says(cli, reported, folder):
    files, common = (folder / "model.toml", folder / "data.csv"), ("--starts", 4, "--json")
    assert cli("fit", *files, *common).json["parameters"] == reported.parameters
    (folder / "bare.toml").write_text(MODEL_FILE.partition("[fit]")[0])
    flags = [
        *("--observe", "incidence(infection)=cases", "--observe", "I=ill", "--free", "beta"),
        *("--likelihood", "ill=lognormal", "--likelihood", "robust", "--weekday", "cases"),
        *("--delay", "cases=gamma(5,3)", "--completeness", "cases=0.8,0.5"),
        *("--share", "ill=1/10", "--share", "fitted"),
    ]
    found = cli("fit", folder / "bare.toml", files[1], *flags, *common).json
    assert found["parameters"] == reported.parameters
    assert found["weekday_effects"] == reported.weekday_effects


def test_reports_from_before_the_start_are_noticed(folder):
    model = folder / "model.toml"
    late = je.read_cases(folder / "data.csv", start="2031-03-15")
    options = je.inference.fit_options(model) | {"dumps": "drop", "starts": 4}
    with pytest.warns(je.JaxepiWarning) as caught:
        je.fit(je.load_model(model)[0], {"S": 97_000, "I": 1300, "R": 1700}, late, **options)
    assert any("before the model's start" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("free = ", "fre = "), r"In \[fit\] of .*Did you mean 'free'"),
        (("weekday = ", "weekdays = "), "Did you mean 'weekday'"),
        (('column = "ill"', ""), "needs a quantity and a column"),
        (('quantity = "I"', 'quantity = "incidence(infection)"'), "observed twice"),
        (('free = ["beta"]', "free = 3"), "free cannot be 3"),
    ],
)
def test_a_bad_fit_table_is_named(tmp_path, change, message):
    (tmp_path / "model.toml").write_text(MODEL_FILE.replace(*change))
    with pytest.raises(je.InputError, match=message):
        je.inference.fit_options(tmp_path / "model.toml")


def test_weekdays_need_daily_rows(fit_school, school):
    weekly = {**school, "day": 7 * school["day"]}
    with pytest.raises(je.InputError, match="need daily rows"):
        fit_school(data=weekly, observe={"I": je.Reporting("infected", weekday=True)})


@pytest.mark.slow
def test_replicates_in_rows_or_columns_are_fitted_side_by_side(fit_school, sir):
    days = 2.0 * np.arange(8)
    a, b = sir(1.5, 0.5, days)[1] + np.random.default_rng(0).normal(0, 8, (2, 8))
    best = optimize.least_squares(lambda x: np.ravel(sir(*x, days)[1] - [a, b]), [1.5, 0.5])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 14)
    rows = {"day": np.r_[days, days], "replicate": [1] * 8 + [2] * 8, "infected": np.r_[a, b]}
    long = fit_school(data=pd.DataFrame(rows))
    for found in (long, fit_school(data={"day": days, "a": a, "b": b}, observe={"I": ["a", "b"]})):
        np.testing.assert_allclose(found.to_pandas().T, [best.x, errors], rtol=1e-4)
    assert "replicate" in long.warnings[0]
    assert "replicate" in repr(long)


@pytest.mark.slow
def test_a_slip_in_a_running_total_is_left_out_and_told(fit_school, sir):
    days = np.arange(14.0)
    total = 500 - sir(0.825, 0.3, days, (497, 3, 0))[0]
    total[5] *= 10
    with pytest.warns(je.JaxepiWarning, match="downward revision"):
        found = fit_school(
            *(je.models.SIR(gamma=0.3), {"S": 497, "I": 3}, {"day": days, "total": total}),
            observe={"cumulative(infection)": "total"},
            free="beta",
        )
    assert found.parameters["beta"] == pytest.approx(0.825, rel=1e-5)
    assert "downward revision" in found.warnings[0]
    assert "downward revision" in repr(found)


@pytest.mark.slow
def test_a_line_list_is_counted(fit_school, fitted, school):
    dates = pd.date_range("1978-01-21", periods=15).repeat(school["infected"].astype(int))
    found = fit_school(data=pd.DataFrame({"in_bed": dates}), observe={"I": "count"}, count="in_bed")
    assert found.parameters == pytest.approx(fitted.parameters, rel=1e-5)


@pytest.mark.slow
def test_the_start_date_is_fitted(sir, tmp_path):
    days = np.arange(0.0, 15)

    def infected(beta, origin):
        return sir(lambda t: beta * np.exp(-0.02 * t), 0.45, days - origin)[1]

    data = infected(1.2, -3.4) + np.random.default_rng(0).normal(0, 2, 15)
    best = optimize.least_squares(lambda x: infected(*x) - data, [1.2, -3.4])
    found = je.fit(
        je.models.SIR(beta=je.Decay(2, 0.02), gamma=0.45),
        {"S": 762, "I": 1},
        {"date": pd.date_range("2031-03-10", periods=15), "infected": data},
        observe={"I": "infected"},
        free=["beta.initial", "origin"],
        bounds={"origin": ("2031-02-01", None)},
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 13)
    np.testing.assert_allclose(found.to_pandas().T, [best.x, errors], rtol=1e-4)
    assert found.origin == str(np.datetime64("2031-03-10") + np.timedelta64(round(best.x[1]), "D"))
    found.save(tmp_path / "fit.json")
    assert je.load_fit(tmp_path / "fit.json").origin == found.origin


def test_rt_is_r0_times_the_share_still_susceptible(fitted, sir, school):
    table, best = fitted.rt(), np.array([*fitted.parameters.values()])
    expected = best[0] / best[1] * sir(*best, school["day"])[0] / 763
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)
    draws = np.array([*fitted.sample(400).values()]).T
    later = [beta / gamma * sir(beta, gamma, [6])[0, 0] / 763 for beta, gamma in draws]
    width = np.log(table.loc[6, "upper"] / table.loc[6, "lower"])
    assert width == pytest.approx(2 * stats.t(13).ppf(0.975) * np.log(later).std(), rel=0.1)


def test_a_long_fit_tells_how_it_is_going(fit_school, monkeypatch, capsys):
    monkeypatch.setattr("jaxepi.inference.progress._QUIET_SECONDS", 0)
    for progress, expected in ((True, "fit: 0 of 16 starts agree"), (False, "")):
        with pytest.warns(je.JaxepiWarning, match="did not converge"):
            fit_school(init={"S": 763}, progress=progress)
        assert capsys.readouterr().err[:25] == expected
