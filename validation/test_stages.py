"""Stages and ageing in whole tasks, against SciPy, NumPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from tests.core.structured.test_ages import CONTACTS

MODEL = je.add_stages(je.models.SIR(beta=0.5, gamma=0.2), I=5)
INIT, TS = {"S": 990, "I": 10}, np.arange(0, 60.0, 3)


def by_scipy(ts):
    """S, the sum of the stages, R, and the days of illness."""

    def field(_, y):
        chain = np.append(0.5 * y[0] * y[1:6].sum() / 1000, y[1:6])
        return [-chain[0], *-np.diff(chain), chain[-1], y[1:6].sum()]

    y = solve_ivp(field, (0, 57), [990, 10, *[0] * 6], t_eval=ts, rtol=1e-11, atol=1e-11).y
    return np.array([y[0], y[1:6].sum(axis=0), y[6], y[7]])


def test_a_sweep_reports_sums():
    own = {"late": lambda member: member.final["I"] + member["I"][1]}
    outputs = ["trajectory", "peak", "integral", "r0", own]
    swept = je.sweep(MODEL, INIT, TS, {"I": [10.0], "beta": [0.5]}, outputs, rtol=1e-9).isel(
        member=0
    )
    expected = by_scipy(TS)
    np.testing.assert_allclose(swept["trajectory"].T, expected[:3], rtol=1e-6, atol=1e-6)
    highest = by_scipy(np.linspace(0, 57, 5701))[1].max()
    assert swept["peak"].sel(compartment="I") == pytest.approx(highest, rel=1e-5)
    assert swept["integral"].sel(compartment="I") == pytest.approx(expected[3, -1])
    assert swept["late"] == pytest.approx(expected[1, [1, -1]].sum())
    assert swept["r0"] == pytest.approx(2.5)


def test_the_command_reports_sums(cli, tmp_path):
    je.save_model(MODEL, INIT, tmp_path / "staged.toml")
    found = cli(
        "simulate", tmp_path / "staged.toml", "--until", 57, "--init", "I=10", "--json"
    ).json
    assert found["final"] == pytest.approx(
        dict(zip("SIR", by_scipy(TS)[:, -1], strict=False)), 1e-5
    )
    assert found["integrals"]["I"] == pytest.approx(by_scipy(TS)[3, -1])


def test_a_fit_observes_the_sum_and_frees_the_start():
    data = pd.DataFrame({"day": TS, "ill": by_scipy(TS)[1]})
    options = {"observe": {"I": "ill"}, "free": ["beta", "I"], "likelihood": "poisson"}
    fit = je.fit(MODEL.replace(beta=0.4), INIT | {"I": 5}, data, **options)
    assert fit.parameters == pytest.approx({"beta": 0.5, "I": 10}, rel=1e-4)


def test_r0_with_ageing_and_scaling_to_it():
    ageing, mu, gamma = np.array([1 / 15, 1 / 50, 0]), 0.02, 2.0
    model = je.stratify(je.models.SIRVital(0.1, gamma, mu), CONTACTS, ageing=ageing)
    moves = np.diag(ageing) - np.diag(ageing[:-1], -1)
    sizes = np.linalg.solve(moves + mu * np.eye(3), [mu, 0, 0])
    new = sizes[:, None] * CONTACTS / sizes
    radius = np.abs(np.linalg.eigvals(new @ np.linalg.inv(moves + (gamma + mu) * np.eye(3)))).max()
    init = {"S": [200, 500, 100]}
    assert je.r0(model, init) == pytest.approx(0.1 * radius)
    assert je.with_r0(model, init, 15).beta == pytest.approx(15 / radius)


def test_scaling_a_parameter_that_r0_is_not_in_proportion_to():
    model = je.models.SIRVital(1.5, je.Steps([5], [0.4, 0.8]), 0.1)
    scaled = je.with_r0(model, {"S": 1}, 5, "gamma", t=0)
    np.testing.assert_allclose(scaled.gamma.values, [0.2, 0.4])
    with pytest.raises(je.InputError, match="No multiple of gamma"):
        je.with_r0(model, {"S": 1}, 16, "gamma", t=0)
