import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.cli import control_modes

SETTINGS = ["beta=0.5", "gamma=0.2", "mu=0", "phi1=0", "phi2=0"]
VACCINE = [
    *("control", "sir_vaccination", "--init", "S=990", "--init", "I=10", "--until", 60),
    *(word for setting in SETTINGS for word in ("--set", setting)),
]
PROBLEM = [*VACCINE, "--control", "phi2=0:0.1", "--effort", "phi2=10", "--starts", 2]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_optimum_is_printed_saved_and_drawn(cli):
    found = cli(*PROBLEM, "--cost", "I=1", "--out", "plan.toml", "--plot", "a.png", "--json").json
    # Pontryagin's solution, from the sweep in tests/control/test_optimum.py, and 0.053% more.
    assert found["optimal"]["cost"] == pytest.approx(1.48664 * 1.00053, rel=1e-5)
    assert found["optimal"]["cost"] < found["constant"]["cost"] < found["nothing"]["cost"]
    assert (found["feasible"], found["converged"]) == (True, True)
    saved = je.load_model("plan.toml")[0].parameters["phi2"]
    assert found["schedules"]["phi2"] == {
        "schedule": "linear",
        "times": saved.times.tolist(),
        "values": saved.values.tolist(),
    }
    assert Path("a.png").stat().st_size > 10_000
    assert "exists" in cli(*PROBLEM, "--cost", "I=1", "--out", "plan.toml").err
    assert "best constant" in cli(*PROBLEM, "--cost", "I=1", "--out", "plan.csv").out
    np.testing.assert_allclose(pd.read_csv("plan.csv")["phi2"], saved.values)


@pytest.mark.slow
def test_an_infeasible_problem_fails_and_writes_nothing(cli):
    limits = ["--cost", "infection=1", "--cap", "I=11", "--budget", "vaccination=300"]
    run = cli(*PROBLEM, *limits, "--out", "plan.toml", "--json")
    assert run.status == 1
    assert "infeasible" in run.err
    assert json.loads(run.out)["feasible"] is False
    assert not Path("plan.toml").exists()


def test_scenarios_are_tabled(cli):
    start = ["control", "sir", "--set", "beta=0.5", "--set", "gamma=0.2", "--until", 60]
    flags = ["--scenario", "=both:beta=0.25,gamma=1/10", "--out", "table.csv", "--json"]
    rows = cli(*start, *flags).json["scenarios"]
    # Halving both rates only slows the clock.
    assert rows["=both"]["peak"] == pytest.approx(rows["baseline"]["peak"])
    assert rows["=both"]["peak_time"] == pytest.approx(2 * rows["baseline"]["peak_time"])
    assert rows["=both"]["deaths"] is None
    assert list(pd.read_csv("table.csv")["scenario"]) == ["baseline", "'=both"]


@pytest.mark.parametrize("changes", ["beta=0.25@10,gamma=0.1", "late.toml"])
def test_a_scenario_may_start_later_or_come_from_a_file(changes):
    late = je.models.SIR(beta=je.Steps([10], [0.5, 0.25]), gamma=0.1)
    je.save_model(late, {"S": 9}, "late.toml")
    found = control_modes._scenario(je.models.SIR(beta=0.5, gamma=0.2), changes)
    assert found.beta(np.array([9.9, 10])).tolist() == [0.5, 0.25]
    assert found.gamma == 0.1


def test_controllability_at_each_equilibrium(cli):
    flags = ["--controllability", "--control", "g", "--control", "pi", "--proportions"]
    free, endemic = cli("control", "olarte-f0.4-g0.3", *flags, "--json").json["controllability"]
    assert (free["rank"], free["controllable"]) == (0, False)
    assert (endemic["rank"], endemic["controllable"]) == (4, True)
    assert endemic["state"]["R"] == pytest.approx(0.698887, rel=1e-6)


@pytest.mark.slow
def test_a_fit_brings_its_model_and_its_uncertainty(cli):
    school, free = je.models.boarding_school(), ["beta", "gamma"]
    fit = je.fit(je.models.SIR(), {"S": 762, "I": 1}, school, observe={"I": "infected"}, free=free)
    fit.save("fit.json")
    problem = ["--until", 30, "--control", "beta=0.3:1.6", "--cap", "I=100", "--pieces", 6]
    problem += ["--starts", 1, "--steps"]
    found = cli("control", "--fit", "fit.json", *problem, "--draws", 20, "--json").json
    assert found["optimal"]["constraints"][0]["share"] == 0.95
    assert list(found["schedules"]["beta"]) == ["schedule", "times", "values"]
    _, times, values = found["schedules"]["beta"].values()
    ts, peaks = np.linspace(0, 30, 30_001), []
    for beta, gamma in zip(*(fit.sample(20, seed=0)[name] for name in free), strict=True):

        def sir(t, y, share=beta / fit.parameters["beta"], gamma=gamma):
            new = share * values[np.searchsorted(times, t)] * y[0] * y[1] / 763
            return [-new, new - gamma * y[1]]

        peaks.append(solve_ivp(sir, (0, 30), [762, 1], t_eval=ts, rtol=1e-9, atol=1e-9).y[1].max())
    assert sorted(peaks)[18] == pytest.approx(100, rel=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sir", "Say what to do"),
        ("--control beta=0:1", "either MODEL or --fit"),
        ("sir --fit a.json --control beta=0:1", "either MODEL or --fit"),
        ("--fit none.json --control beta=0:1", "Cannot read"),
        ("--fit none.json --control beta=0:1 --draws 0", "--draws is 0"),
        ("sir --control beta", "g=0.3:0.9"),
        ("sir --control beta=0:1", "nothing to gain"),
        ("sir --control beta=0:1 --cap I=lots", "--cap I"),
        ("sir --control beta=0:1 --quantile 0.9", "without --fit"),
        ("sir --control beta=0:1 --peak I", "without --scenario"),
        ("sir --control beta=0:1 --cap I=9 --out plan.json", "Use .toml"),
        ("sir --scenario a:beta=1 --begin 0", "--begin has no meaning"),
        ("sir --scenario beta=1", "masks:g=0.5"),
        ("sir --scenario a:beta=1 --scenario a:beta=2", "Two scenarios"),
        ("sir --scenario a:beta=-1@3", "negative"),
        ("sir --scenario a:none.toml", "Cannot read"),
        ("sir --controllability --control beta --plot a.png", "--plot has no meaning"),
    ],
)
def test_bad_input_exits_with_a_message(cli, words, message):
    run = cli("control", *words.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err
