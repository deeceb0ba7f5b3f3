"""Pulses and triggers in every engine and task, against SciPy and closed forms."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from tests.test_examples import run_example

INIT, END = {"S": 9990, "I": 10}, 200.0
NUMBERS = {"beta": 0.4, "doses_share": 0.1, "doses_start": 20.0, "closed_above": 500.0}
MODEL = je.add_events(
    je.models.SIR(beta=0.4, gamma=0.1),
    je.Trigger("closed", when="I", above=500, until=100, set={"beta": "0.1 * beta"}),
    je.Pulse("S", "R", share=0.1, start=20, every=50, name="doses"),
)


def by_scipy(beta, doses_share, doses_start, closed_above):
    """S, I, R, the days closed and the doses given, by the end."""
    y, t, closed, pulse = np.array([9990.0, 10, 0, 0, 0]), 0.0, False, doses_start

    def field(_, y):
        cases = beta * (0.1 if closed else 1) * y[0] * y[1] / 1e4
        return [-cases, cases - 0.1 * y[1], 0.1 * y[1], closed, 0]

    def crossing(_, y):
        return 100 - y[1] if closed else y[1] - closed_above

    crossing.terminal, crossing.direction = True, 1
    while t < END:
        span = (t, min(pulse, END))
        run = solve_ivp(field, span, y, "DOP853", events=crossing, rtol=1e-12, atol=1e-12)
        t, y = run.t[-1], run.y[:, -1]
        if run.status:
            closed = not closed
        elif t < END:
            y, pulse = y + doses_share * y[0] * np.array([-1, 0, 1, 0, 1]), pulse + 50
    return y


def slope(name, h=1e-5):
    up, down = (by_scipy(**NUMBERS | {name: NUMBERS[name] * (1 + d)}) for d in (h, -h))
    return (up - down) / (2 * h * NUMBERS[name])


EXPECTED = by_scipy(**NUMBERS)


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()], ids=["explicit", "implicit"])
def test_a_run_and_its_totals(solver):
    run = je.simulate(MODEL, INIT, [0, END], solver=solver)
    found = [*(run[c][-1] for c in "SIR"), run.integral("closed"), run.cumulative("doses")[-1]]
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-5)
    assert EXPECTED[3] > 60


def test_a_peak_at_a_threshold_and_outputs_at_a_pulse():
    run = je.simulate(MODEL, INIT, [0, 20, 20 + 1e-9, END])
    assert run.peak("I").value == pytest.approx(500, rel=1e-7)
    assert run["S"][2] == pytest.approx(0.9 * run["S"][1])
    first = je.simulate(MODEL, INIT, [0, 5, 10, 70])
    second = je.simulate(MODEL, first.final, [70, 80, 90, END])
    assert second["S"][-1] == pytest.approx(EXPECTED[0], rel=1e-5)


@pytest.mark.parametrize("adjoint", [None, diffrax.RecursiveCheckpointAdjoint()])
def test_gradients(adjoint):
    def susceptible(numbers):
        return je.simulate(MODEL.replace(numbers), INIT, [0, END], adjoint=adjoint)["S"][-1]

    for name, found in jax.grad(susceptible)(NUMBERS).items():
        assert found == pytest.approx(slope(name)[0], rel=1e-4)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-3), ("float32", 1e-2)])
def test_a_sweep(dtype, error):
    vary = {"doses_start": [0, 20, 33.3], "closed_above": [300, 500, 2000]}
    swept = je.sweep(MODEL, INIT, [0, END], vary, dtype=dtype)
    for i in range(3):
        expected = by_scipy(**NUMBERS | {name: values[i] for name, values in vary.items()})
        np.testing.assert_allclose(swept["final"][i, :3], expected[:3], rtol=error, atol=0.1)


def test_endless_switching_is_an_error():
    chatter = je.Trigger("closed", when="I", above=500, until="500 + 0 * t", set={"beta": 0})
    with pytest.raises(je.SolveError, match="closed switches on and off without end"):
        je.simulate(je.add_events(je.models.SIR(0.4, 0.1), chatter), INIT, [0, END])


def test_pulses_that_tie_each_get_their_gradient():
    pulses = (je.Pulse(None, "I", amount=n, start=5, name=name) for n, name in ((1, "a"), (3, "b")))
    model = je.add_events(je.models.SIR(0, 0.1), *pulses)
    times = {"a_start": 5.0, "b_start": 5.0}
    found = jax.grad(lambda x: je.simulate(model.replace(x), {"S": 1}, [0, 10])["I"][-1])(times)
    np.testing.assert_allclose([*found.values()], 0.1 * np.exp(-0.5) * np.array([1, 3]), rtol=1e-6)


CAMPAIGN = je.add_events(
    je.models.SIRVital(beta=0.5, gamma=0.2, mu=0.01),
    je.Pulse("S", "R", share=0.4, start=10, every=30, name="doses"),
)


def test_the_disease_free_cycle_of_pulse_vaccination():
    # Just before a pulse, S = (1 - e) / (1 - (1 - p) e), where e = exp(-mu T).
    e, shares = np.exp(-0.3), np.array([0.1, 0.4, 1])
    swept = je.sweep(CAMPAIGN, {"S": 1}, [0, 6010], {"doses_share": shares})
    np.testing.assert_allclose(swept["final"][:, 0], (1 - e) / (1 - (1 - shares) * e), rtol=1e-5)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-6), ("float32", 2e-3)])
def test_the_tuned_path_agrees_with_diffrax(dtype, error):
    """Pulses at the start, on outputs and on the switches of two kinds of schedule."""
    schedules = {"beta": je.Steps([10], [0.5, 0.3], period=30), "gamma": je.Steps([40], [0.2, 0.1])}
    model = je.add_events(CAMPAIGN.replace(schedules), je.Pulse(None, "I", amount=50, at=[0, 40]))
    vary = {"doses_start": [0, 10, 17.3, 100], "doses_share": [0.1, 0.2, 0.3, 1]}
    given = model, INIT, [0, 10, 40, 100], vary, ["trajectory", "cumulative", "peak"]
    tuned = je.sweep(*given, dtype=dtype, rtol=1e-9 if dtype == "float64" else None)
    plain = je.sweep(*given, engine="diffrax", rtol=1e-9)
    for name in given[-1]:
        np.testing.assert_allclose(tuned[name], plain[name], rtol=error, atol=error)
    assert tuned["cumulative"].sel(flow="pulse").values == pytest.approx(100)


def test_the_tuned_path_has_the_gradient_in_a_time():
    model = je.add_events(je.models.SIR(0, 0.1), je.Pulse(None, "I", amount=3, start=5, every=2))
    vary = {"pulse_start": [5.0], "pulse_every": [2.0]}
    swept = je.sweep(model, {"S": 1}, [0, 10], vary, gradients=list(vary))
    slopes = 0.3 * np.exp([-0.5, -0.3, -0.1])
    found = swept["final_gradient"].sel(compartment="I").values.ravel()
    np.testing.assert_allclose(found, [slopes.sum(), slopes @ [0, 1, 2]], rtol=1e-4)


def test_a_fit_finds_the_share():
    ts = np.arange(0.5, 60, 2)
    ill = je.simulate(CAMPAIGN, INIT, np.append(0, ts))["I"]
    data = pd.DataFrame({"day": np.append(0, ts), "ill": ill})
    start = CAMPAIGN.replace(doses_share=0.2)
    fit = je.fit(
        start, INIT, data, observe={"I": "ill"}, free=["doses_share"], likelihood="poisson"
    )
    assert fit.parameters["doses_share"] == pytest.approx(0.4, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "controls"), [(CAMPAIGN, {"doses_share": (0, 0.9)}), (MODEL, {"gamma": (0.1, 0.3)})]
)
def test_a_plan_costs_what_a_run_of_it_shows(model, controls):
    plan = je.control.optimize(
        model, INIT, 60, controls=controls, cost={"infection": 100}, pieces=3
    )
    planned, idle = (je.simulate(m, INIT, [0, 60]).cumulative()[-1] for m in (plan.model, model))
    assert plan.converged
    assert plan.optimal.cost - plan.optimal.effort == pytest.approx(
        100 * float(planned) / 1e4, rel=1e-4
    )
    assert planned < idle


def test_the_campaign_example_dies_out_where_its_closed_form_says(tmp_path, monkeypatch):
    found = run_example("pulse_campaign", tmp_path, monkeypatch)
    threshold = found["BETA"] / (found["GAMMA"] + found["MU"]) * found["susceptible"]
    assert (found["swept"]["cases"] > 1).values.tolist() == (threshold > 1).tolist()


def test_the_measles_example_falls_in_each_holiday(tmp_path, monkeypatch):
    ill = run_example("term_times", tmp_path, monkeypatch)["ill"]
    assert ill[100] > ill[115] < ill[200] > ill[251] < ill[356] > ill[364]
