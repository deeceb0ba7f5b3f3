"""The periodic R0 and forced cycles, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxepi as je
from tests.analysis import written
from tests.analysis.test_periodic import mean_susceptible

periodic_r0 = je.analysis.periodic_r0


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_a_latent_stage_lowers_it_below_the_mean_and_it_has_a_gradient():
    flows = "S > E: (1 + a*cos(t))*S*I", "E > I: 0.3*E", "I > S: 0.99*I"
    model, init = written.model("E I", {"S": 1, "E": 0, "I": 0}, {"a": 0.8}, *flows)

    def by_scipy(a):
        def excess(r):
            def slope(t, w):
                return ([[-0.3, (1 + a * np.cos(t)) / r], [0.3, -0.99]] @ w.reshape(2, 2)).ravel()

            end = solve_ivp(slope, (0, 2 * np.pi), np.eye(2).ravel(), rtol=1e-12, atol=1e-14).y
            return radius(end[:, -1].reshape(2, 2)) - 1

        return brentq(excess, 0.5, 2, xtol=1e-14)

    value, slope = jax.value_and_grad(lambda m: periodic_r0(m, init))(model)
    assert value == pytest.approx(by_scipy(0.8), rel=1e-9)
    assert value == pytest.approx(0.97266, abs=5e-6)
    assert slope.a == pytest.approx((by_scipy(0.8001) - by_scipy(0.7999)) / 2e-4, rel=1e-6)


def test_term_times_give_a_product_of_exponentials_with_a_gradient_in_their_ends():
    def by_scipy(start):
        def excess(r):
            term, rest = (np.array([[-0.2, beta / r], [0.2, -0.25]]) for beta in (0.9, 0.0))
            return np.log(radius(expm(term * (200 - start)) @ expm(rest * (165 + start))))

        return brentq(excess, 0.2, 9, xtol=1e-14)

    def ours(start):
        beta = je.Steps([start, 200], [0, 0.9, 0], period=365)
        return periodic_r0(je.models.SEIRS(beta=beta, sigma=0.2, gamma=0.25), {"S": 1e6})

    value, slope = jax.jvp(ours, (0.0,), (1.0,))
    assert value == pytest.approx(by_scipy(0), rel=1e-8)
    assert slope == pytest.approx((by_scipy(0.01) - by_scipy(-0.01)) / 0.02, rel=1e-5)


def test_seasonal_hosts_from_far_below_their_cycle():
    flows = "> S: (1 + cos(t))*S", "S >: S*S/K", "S > I: (1 + sin(t))*S*I/9", "I > D: I"
    model, init = written.model("I", {"S": 0.01, "I": 0, "D": 0}, {"K": 50}, *flows)

    def slope(t, z):
        return [(1 + np.cos(t) - z[0] / 50) * z[0], (1 + np.sin(t)) * z[0] / 9 / (2 * np.pi)]

    ts = 2 * np.pi * np.array([19, 20])
    total = solve_ivp(slope, (0, ts[1]), [0.01, 0], t_eval=ts, rtol=1e-12, atol=1e-14).y[1]
    found = jax.vmap(lambda k: periodic_r0(model.replace(K=k), init))(np.array([50.0, 100]))
    np.testing.assert_allclose(found, np.diff(total)[0] * np.array([1, 2]), rtol=1e-8)


def test_seasonal_births_keep_the_size_of_time_zero_and_growth_is_refused():
    flows = "> S: b*(1 + cos(t))*(S + I)", "S >: S/2", "S > I: S*I/100", "I >: I"
    model, init = written.model("I", {"S": 99, "I": 1}, {"b": 0.5}, *flows)
    # S = 100 exp(sin(t) / 2), whose mean is a Bessel function.
    assert periodic_r0(model, init) == pytest.approx(np.i0(0.5), rel=1e-6)
    for births in (0.4, 0.6):
        with pytest.raises(je.SolveError, match="no cycle"):
            periodic_r0(model.replace(b=births), init)


def test_the_command_gives_it_beside_r0(cli, tmp_path):
    flows = "S > I: 0.9*(1 + 0.3*cos(t))*S*I/(S + I)", "I > S: I"
    (model := tmp_path / "model.toml").write_text(written.text("I", {"S": 9, "I": 1}, {}, *flows))
    found = cli("analyze", model, "--json", "--time-limit", 0).json
    assert (found["r0"], found["periodic_r0"]) == pytest.approx((1.17, 0.9))


def test_it_can_be_swept():
    model = je.models.SIRS(beta=je.Seasonal(0.3, 0.5), gamma=0.2)
    design = je.Grid({"beta.mean": [0.1, 0.4], "beta.amplitude": [0, 1]})
    found = je.sweep(model, {"S": 99, "I": 1}, [0, 1], design, ["periodic_r0"])
    np.testing.assert_allclose(found["periodic_r0"], found["beta.mean"] / 0.2, rtol=1e-8)


def test_a_table_repeats_only_if_told_to():
    model = je.models.SIRS(beta=je.Linear([0, 100, 400], [0.1, 0.5, 0.1]), gamma=0.2)
    assert periodic_r0(model, {"S": 1}, period=400) == pytest.approx(1.5)


PULSED = je.add_events(
    je.models.SIRVital(beta=3, gamma=0.9, mu=0.1),
    je.Pulse("S", "R", share=0.6, start=0, every=4, name="campaign"),
)


def test_pulse_vaccination_has_slopes_in_its_share_and_its_interval():
    def ours(x):
        changed = PULSED.replace(campaign_share=x[0], campaign_every=x[1])
        return periodic_r0(changed, {"S": 1e5, "I": 1})

    at, steps = np.array([0.6, 4]), 1e-5 * np.eye(2)
    ends = [[3 * mean_susceptible(x[0], 0.1 * x[1]) for x in at + s * steps] for s in (1, -1)]
    np.testing.assert_allclose(jax.grad(ours)(at), np.subtract(*ends) / 2e-5, rtol=1e-6)


def test_treating_a_share_of_cases_at_once_counts_as_recovery():
    model = je.add_events(
        je.models.SIRS(beta=0.5, gamma=0.2), je.Pulse("I", "S", share=0.9, start=3, every=10)
    )
    assert periodic_r0(model, {"S": 1}) == pytest.approx(0.5 / (0.2 + np.log(10) / 10))


def test_the_pulsed_endemic_cycle_ends_at_the_closed_form_threshold():
    found = je.bifurcate(PULSED, {"S": 99, "I": 1}, {"beta": (1.5, 5)}, cycles=True)
    assert values(found, "transcritical") == pytest.approx([1 / mean_susceptible(0.6, 0.4)])
    branch = found.cycles[0]
    last = branch.values.argmax()
    start = {name: states[last] for name, states in branch.states.items()}
    run = je.simulate(PULSED.replace(beta=5), start, [0, 4])
    assert run["I"][-1] == pytest.approx(start["I"], rel=1e-6)


def values(found, kind):
    return [point.value for point in found.points if point.type == kind]


def test_the_doublings_of_aron_and_schwartz():
    flows = "> S: 0.02*(S + E + I + R)", "S > E: 1800*(1 + a*cos(2*pi*t))*S*I", "E > I: 35.84*E"
    flows += "I > R: 100*I", *(f"{name} >: 0.02*{name}" for name in "SEIR")
    init = {"S": 0.06, "E": 0.001, "I": 0.001, "R": 0.938}
    found = je.bifurcate(
        *written.model("E I", init, {"a": 0}, *flows), {"a": (0, 0.26)}, cycles=True
    )
    assert values(found, "period_doubling") == pytest.approx([0.054173, 0.239554], abs=1e-6)
    assert [branch.periods[0] for branch in found.cycles] == pytest.approx([1, 2, 4])


def test_the_doublings_and_the_threshold_of_a_forced_sir():
    flows = "> S: 0.02*(S + I + R)", "S > I: r*(365/13 + 0.02)*(1 + 0.1*cos(2*pi*t))*S*I"
    flows += "I > R: 365/13*I", *(f"{name} >: 0.02*{name}" for name in "SIR")
    model, init = written.model("I", {"S": 0.06, "I": 0.001, "R": 0.939}, {"r": 10}, *flows)
    found = je.bifurcate(model, init, {"r": (10, 30)}, cycles=True)
    assert values(found, "period_doubling") == pytest.approx([15.1335, 25.0989], abs=1e-4)
    for branch in found.cycles:
        start = {name: states[-1] for name, states in branch.states.items()}
        run = je.simulate(model.replace(r=branch.values[-1]), start, [0, branch.periods[-1]])
        assert run["I"][-1] == pytest.approx(start["I"], rel=1e-4)


def test_a_seasonal_cycle_ends_where_the_periodic_r0_is_one():
    model = je.models.SIRS(beta=je.Seasonal(0.3, 0.5, period=20), gamma=0.2, mu=0.5)
    found = je.bifurcate(model, {"S": 99, "I": 1}, {"beta.mean": (0.1, 0.4)}, cycles=True)
    assert [(p.type, p.value) for p in found.points] == [("transcritical", pytest.approx(0.2))]


def test_a_forced_hopf_point_is_a_torus():
    radial = "(p - 1 - (X - 9)^2 - (Y - 9)^2)"
    flows = f"> X: {radial}*(X - 9) - (Y - 9)", f"> Y: {radial}*(Y - 9) + (X - 9)"
    flows += ("> Z: 2 + cos(5*t) - Z",)
    model, init = written.model("", {"X": 9.1, "Y": 9, "Z": 2}, {"p": 1}, *flows)
    found = je.bifurcate(model, init, {"p": (0.6, 1.2)}, cycles=True)
    assert [(p.type, p.value) for p in found.points] == [("torus", pytest.approx(1))]


def test_one_branch_of_cycles_joins_two_hopf_points():
    found = je.bifurcate(*written.example("hopf"), {"beta": (1.05, 1.4)}, cycles=True)
    (branch,), hopfs = found.cycles, [p for p in found.points if p.type == "hopf"]
    expected = [2 * np.pi / point.quantities["frequency"] for point in hopfs]
    assert branch.periods[[0, -1]] == pytest.approx(expected, rel=1e-4)
