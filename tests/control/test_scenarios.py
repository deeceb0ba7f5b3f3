import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import lambertw

import jaxepi as je
from tests.report.drawn import check_legends

MODEL, INIT = je.models.SIR(beta=0.5, gamma=0.2), {"S": 990, "I": 10}


def closed_form(beta):
    """SIR's cases, its peak and the peak's time (Harko, Lobo and Mak)."""
    rho = 200 / beta

    def infected(s):
        return 1000 - s + rho * np.log(s / 990)

    left = -rho * lambertw(-990 / rho * np.exp(-1000 / rho)).real
    return 990 - left, infected(rho), quad(lambda s: 1000 / (beta * s * infected(s)), rho, 990)[0]


def test_the_table_matches_sirs_closed_forms():
    scenarios = {"$masks$ <b>": {"beta": 0.35}, "other": MODEL.replace(beta=0.6)}
    found = je.control.compare(MODEL, INIT, 400, scenarios)
    table, expected = found.to_pandas(), np.array([closed_form(b) for b in (0.5, 0.35, 0.6)])
    assert list(table.index) == list(found) == ["baseline", *scenarios]
    np.testing.assert_allclose(table[["cases", "peak", "peak_time"]], expected, rtol=1e-6)
    np.testing.assert_allclose(table["cases_averted"], expected[0, 0] - expected[:, 0], atol=1e-5)
    assert table["deaths"].isna().all()
    assert "deaths" not in repr(found)
    assert "&lt;b&gt;" in found._repr_html_()
    figure = found.plot()
    assert figure.axes[0].get_legend().texts[1].get_text() == r"\$masks\$ <b>"
    check_legends(figure)
    plt.close(figure)


def test_deaths_and_the_peak_of_a_sum_are_scipys():
    def sicar(t, y, g):
        (S, I, C, A, _), n = y[:5], y[:5].sum()
        new = (1 - g) * (0.9 * C + 0.96 * A) * S / n
        onset = 0.48 * I + 0.1 * A - 0.99073 * C
        return [-new, new - 0.8 * I, onset, 0.32 * I - 0.1 * A, 0.76 * C, 0.23073 * C]

    ts = np.linspace(0, 200, 20001)
    before, after = (
        solve_ivp(sicar, (0, 200), [3e5, 0, 1, 2, 0, 0], "DOP853", ts, args=(g,), rtol=1e-10).y
        for g in (0.3, 0.5)
    )
    model, init = je.models.SICAR(mu=0), {"S": 3e5, "C": 1, "A": 2}
    row = je.control.compare(model, init, 200, {"masks": {"g": 0.5}}, peak="C + A")["masks"]
    assert row["deaths_averted"] == pytest.approx(before[5, -1] - after[5, -1], rel=1e-5)
    assert row["peak"] == pytest.approx(after[2:4].sum(axis=0).max(), rel=1e-6)
    assert row["peak_time"] == pytest.approx(ts[after[2:4].sum(axis=0).argmax()], abs=0.01)


def test_a_plan_is_a_scenario(plan):
    idle = plan.model.replace(phi2=je.Linear(np.linspace(0, 60, 21), np.zeros(21)))
    found = je.control.compare(idle, plan.init, 60, {"plan": plan}, cases="I")
    saved = plan.nothing.totals["I"] - plan.optimal.totals["I"]
    assert found["plan"]["cases_averted"] == pytest.approx(saved)


@pytest.mark.parametrize(
    ("scenarios", "options", "message"),
    [
        ({}, {}, "one or more"),
        ({"baseline": {}}, {}, "other than"),
        ({"a": 0.3}, {}, "In the scenario 'a': Give a dict"),
        ({"a": {"betta": 1}}, {}, "In the scenario 'a'.*Did you mean 'beta'"),
        ({"a": {}}, {"deaths": "death"}, "Unknown flow"),
    ],
)
def test_bad_input_is_explained(scenarios, options, message):
    with pytest.raises(je.InputError, match=message):
        je.control.compare(MODEL, INIT, 400, scenarios, **options)


def test_a_far_taller_curve_does_not_flatten_the_optimal_one(plan):
    (name,) = plan.optimal._curves
    tall = {name: 1000 * plan.nothing._curves[name]}
    figure = dataclasses.replace(
        plan, nothing=dataclasses.replace(plan.nothing, _curves=tall)
    ).plot()
    # No curve that stays in the panel is over four times as tall, and 5% is left above it.
    assert 1 / 4.2 < plan.optimal._curves[name].max() / figure.axes[0].get_ylim()[1] < 1
    label = figure.axes[0].get_legend().texts[0].get_text()
    assert float(label.split()[-1].replace(",", "")) == pytest.approx(tall[name].max(), rel=5e-3)
    check_legends(figure)
    plt.close(figure)
