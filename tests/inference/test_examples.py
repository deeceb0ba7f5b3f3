import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_measles(public_data):
    fit = example("measles.py")["fit_measles"](public_data / "layouts" / "Measles_Consett_1948.csv")
    expected = fit.residuals()["expected"]
    assert (fit.converged, fit.origin, len(expected)) == (True, 0, 53)
    # The file has 521 cases, and most in week 18.
    assert expected.sum() == pytest.approx(521, rel=0.15)
    assert abs(expected.idxmax() - 18) <= 2


def test_mexico_forecast(public_data, capsys):
    fit, table = example("mexico_forecast.py")["main"](public_data / "jhu")
    assert fit.converged
    assert list(table["actual"]) == [66992, 73041, 72239, 63542]
    assert str(table.index[0].date()) == "2020-12-05"
    assert ((table["lower"] < table["actual"]) & (table["actual"] < table["upper"])).sum() >= 3
    assert capsys.readouterr().out.count("Mean absolute error") == 2
