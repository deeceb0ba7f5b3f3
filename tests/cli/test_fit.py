import json
from pathlib import Path

import pytest

import jaxepi as je

SCHOOL = Path(__file__).parents[2] / "examples" / "boarding_school.csv"
MODEL = ("--init", "S=762", "--init", "I=1", "--observe", "I=infected")
FIT = (*MODEL, "--free", "beta", "--free", "gamma")
ESTIMATES = pytest.approx({"beta": 1.66665, "gamma": 0.442027}, rel=1e-5)


def test_boarding_school(cli):
    found = cli("fit", "sir", SCHOOL, *FIT, "--likelihood", "normal", "--json").json
    assert (found["converged"], found["parameters"]) == (True, ESTIMATES)
    errors = {"beta": 0.0254824, "gamma": 0.0154111}
    assert found["standard_errors"] == pytest.approx(errors, rel=1e-4)
    assert found["r0"] == pytest.approx(1.66665 / 0.442027, rel=1e-5)


def test_rt_is_printed_at_the_times_of_the_data(cli):
    rows = cli("fit", "sir", SCHOOL, *FIT, "--rt", "--json").json["rt"]
    assert [row["time"] for row in rows] == list(range(15))
    assert rows[0]["estimate"] == pytest.approx(1.66665 / 0.442027 * 762 / 763, rel=1e-5)
    assert all(row["lower"] < row["estimate"] < row["upper"] for row in rows)


def test_text_and_files(cli, tmp_path):
    out, plot, residuals = (tmp_path / name for name in ("fit.json", "fit.png", "left.svg"))
    files = ("--out", out, "--plot", plot, "--residuals", residuals)
    run = cli("fit", "sir", SCHOOL, *FIT, "--ahead", 1, "--uncertainty", "profile", *files)
    assert run.status == 0
    assert all(text in run.out for text in ("1.66665", "R0", "95% intervals", "Forecast"))
    assert "Held fixed: S=762, I=1." in run.out
    assert je.load_fit(out).parameters == ESTIMATES
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "<svg" in residuals.read_text()
    assert cli("fit", "sir", SCHOOL, *FIT, "--out", out).status == 2


def test_regions_with_dates_intervals_and_forecasts(cli, tmp_path):
    counts = je.read_cases(SCHOOL)["infected"]
    lines = [
        f"{town};{day + first}/01/1978;{count:g}"
        for town, first in (("a", 13), ("b", 15))
        for day, count in enumerate(counts)
    ]
    (tmp_path / "towns.csv").write_text("\n".join(["town;date;infected", *lines]))
    flags = ("--by", "town", "--ahead", 1, "--uncertainty", "curvature", "--json")
    regions = cli("fit", "sir", tmp_path / "towns.csv", *FIT, *flags).json["regions"]
    assert [one["parameters"] for one in regions.values()] == [ESTIMATES] * 2
    assert [one["forecast"][0]["time"] for one in regions.values()] == ["1978-01-28", "1978-01-30"]
    assert regions["a"]["intervals"]["beta"]["lower"] == pytest.approx(1.6125, rel=1e-4)


def test_the_window_sets_the_start(cli, tmp_path):
    (tmp_path / "late.csv").write_text(SCHOOL.read_text().replace("0,1\n", "", 1))
    found = cli("fit", "sir", tmp_path / "late.csv", *FIT, "--start", 0, "--json").json
    assert (found["origin"], found["parameters"]) == (0, ESTIMATES)


def test_no_convergence_exits_1_and_saves_nothing(cli, tmp_path):
    flags = ("--init", "S=763", "--observe", "I=infected", "--free", "beta,gamma", "--json")
    run = cli("fit", "sir", SCHOOL, *flags, "--out", tmp_path / "fit.json")
    found = json.loads(run.out)
    assert (run.status, found["converged"], found["standard_errors"]["beta"]) == (1, False, None)
    assert "did not converge" in run.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "--observe I=infected"),
        (MODEL, "--free"),
        ((*MODEL, "--free", "bet"), "Did you mean 'beta'"),
        ((*FIT, "--bounds", "beta=3"), "beta=0:2"),
        ((*FIT, "--prior", "beta=wide"), "lognormal"),
        ((*FIT, "--uncertainty", "guess"), "Unknown method"),
        ((*FIT, "--delay", "deaths=gamma(5,2)"), "Choose from: infected"),
        ((*FIT, "--weekday", "yes"), "fitted, drifting"),
        ((*FIT, "--drift", "bet"), "Did you mean 'beta'"),
        ((*FIT, "--shared", "beta"), "Only regions"),
        ((*FIT, "--ahead", "-1"), "0 or more"),
        ((*FIT, "--by", "day", "--out", "fit.json"), "take one fit"),
    ],
)
def test_bad_input_exits_2(cli, flags, message):
    run = cli("fit", "sir", SCHOOL, *flags)
    assert (run.status, run.out) == (2, "")
    assert message in run.err
