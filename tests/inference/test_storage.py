import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-1.json"


def test_a_saved_fit_reopens_whole(fit_school, school, tmp_path):
    data = {"date": pd.date_range("1978-01-21", periods=15), "infected": school["infected"].copy()}
    data["infected"][4] = np.nan
    fitted = fit_school(data=data, bounds={"beta": (0.5, 9)})
    fitted.save(tmp_path / "fit.json")
    with pytest.raises(je.InputError, match="exists"):
        fitted.save(tmp_path / "fit.json")
    again = je.load_fit(tmp_path / "fit.json")
    for name in ("parameters", "standard_errors", "init", "aic", "origin", "observe", "converged"):
        assert getattr(again, name) == getattr(fitted, name)
    np.testing.assert_array_equal(again.sample(9)["beta"], fitted.sample(9)["beta"])
    pd.testing.assert_frame_equal(again.forecast(1, n=20), fitted.forecast(1, n=20))
    assert again.forecast(1, n=20).index[-1] == pd.Timestamp("1978-02-05")


def test_format_1_still_opens(sir):
    fit = je.load_fit(FIXTURE)
    assert fit.parameters == pytest.approx({"beta": 1.66665, "gamma": 0.442027}, rel=1e-5)
    assert fit.standard_errors["gamma"] == pytest.approx(0.0154111, rel=1e-4)
    assert fit.sample(2000)["beta"].std() == pytest.approx(0.0254824, rel=0.05)
    expected = sir(1.66665, 0.442027, np.arange(16))[1]
    np.testing.assert_allclose(fit.forecast(1, n=20)["expected"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format=3), "Upgrade jaxepi"),
        (lambda d: d.update(kind="sweep"), "not a saved fit"),
        (lambda d: d.pop("optimum"), "'optimum' is missing"),
        (lambda d: d["optimum"].update(information=[1]), "damaged"),
        (lambda d: d["data"]["times"].reverse(), "out of order"),
        (lambda d: d["unknowns"].pop("beta"), "damaged"),
        (lambda d: d.update(observe={"Q": "infected"}), "Unknown compartment"),
        (lambda d: d.update(unknowns=3), "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, change, message):
    document = json.loads(FIXTURE.read_text())
    change(document)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(je.InputError, match=message):
        je.load_fit(tmp_path / "fit.json")


@pytest.mark.parametrize("text", ["", "day,cases\n1,2", "[" * 100_000, "[]"], ids=len)
def test_text_that_is_no_fit_is_refused(tmp_path, text):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(je.InputError, match="not a saved fit"):
        je.load_fit(tmp_path / "fit.json")
