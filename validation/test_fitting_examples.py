import runpy
from pathlib import Path

import pytest

from tests.test_examples import run_example

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_measles_finds_what_was_simulated(tmp_path, monkeypatch):
    table = run_example("measles", tmp_path, monkeypatch)["fit"].intervals(["beta", "reporting"])
    assert ((table["lower"] < [20, 0.2]) & (table["upper"] > [20, 0.2])).all()


def test_measles(public_data):
    fit = example("measles.py")["fit_measles"](public_data / "layouts" / "Measles_Consett_1948.csv")
    expected = fit.residuals()["expected"]
    assert (fit.converged, fit.origin, len(expected)) == (True, 0, 53)
    # The file has 521 cases, and most in week 18.
    assert expected.sum() == pytest.approx(521, rel=0.15)
    assert abs(expected.idxmax() - 18) <= 2


@pytest.mark.parametrize(
    ("country", "start", "end", "init", "expected"),
    [
        ("Mexico", "02-28", "06-27", (729900, 100), (0.259715, 0.198054, 0.00124523, 0.00126459)),
        ("Colombia", "03-06", "09-02", (804965, 35), (0.112427, 0.0487836, 4.95206e-4, 5.11897e-4)),
        ("Ecuador", "03-01", "06-29", (59825, 175), (0.103169, 0.0244538, 7.82866e-4, 6.87879e-4)),
    ],
)
def test_johns_hopkins_fits(cli, public_data, country, start, end, init, expected):
    found = cli(
        *("fit", "sir", *sorted((public_data / "jhu").glob("*.csv")), "--json"),
        *(
            "--where",
            f"Country/Region={country}",
            "--start",
            f"2020-{start}",
            "--end",
            f"2020-{end}",
        ),
        *("--init", f"S={init[0]}", "--init", f"I={init[1]}", "--free", "beta,gamma"),
        *("--observe", "I=confirmed-deaths-recovered", "--observe", "R=deaths+recovered"),
        *("--observe", "I+R=confirmed"),
    ).json
    values = [*found["parameters"].values(), *found["standard_errors"].values()]
    assert values == pytest.approx(expected, rel=1e-4)
