"""The parts of `analyze`. Each model is analysed once, as compiling is most of the cost."""

import functools
import subprocess
import threading

import jax
import numpy as np
import pytest
import sympy

import jaxepi as je
from jaxepi.analysis.reproduction.effective import effective_number, effective_numbers
from tests.analysis import written
from tests.reference import COMPUTED, R0_FORMULAS


@functools.cache
def analysed(name):
    case = je.models.scenario(name)
    return je.analyze(case.model, case.init, time_limit=0)


def check_formula_and_elasticities(name):
    case = je.models.scenario(name)
    symbols = {name: sympy.Symbol(name) for name in case.model.parameters}
    expected = R0_FORMULAS[name](**symbols)
    found = je.analysis.formulas(case.model, case.init, time_limit=120)
    assert sympy.cancel(found.r0 - expected) == 0
    numbers = {symbols[name]: float(value) for name, value in case.model.parameters.items()}
    exact = {
        n: float((s * expected.diff(s) / expected).xreplace(numbers)) for n, s in symbols.items()
    }
    assert je.analysis.elasticities(case.model, case.init) == pytest.approx(exact, abs=1e-11)


def test_the_formula_and_elasticities_of_a_model_with_two_routes():
    check_formula_and_elasticities("sirp")


@pytest.mark.slow
def test_the_formulas_of_host_and_vector():
    found = je.analysis.formulas(*written.example("host_vector"), time_limit=120)
    a, b, c, gamma, mu, hosts, vectors, sh, ih, iv = sympy.symbols(
        "a b c gamma mu N_Sh N_Sv Sh Ih Iv"
    )
    assert sympy.cancel(found.r0**2 - a**2 * b * c * vectors / (hosts * gamma * mu)) == 0
    assert found.disease_free == {"Sh": hosts, "Ih": 0, "Sv": vectors, "Iv": 0}
    assert sympy.cancel(found.jacobian[1, 3] - a * b * sh / (sh + ih)) == 0
    assert iv in found.equations["Ih"].free_symbols
    assert r"\sqrt" in found.latex()["r0"]


def test_a_formula_takes_the_branch_that_applies_at_the_time():
    flows = "S > I: if(t < day, beta, beta/4)*S*I/(S + I)", "I > S: 2*I"
    model, init = written.model("I", {"S": 9, "I": 1}, {"beta": 3, "day": 20}, *flows)
    found = je.analysis.formulas(model, init, time_limit=120, t=30)
    assert found.r0 == sympy.Symbol("beta") / 8
    assert found.equations["I"].has(sympy.Symbol("day"))


def test_the_time_limit_works_off_the_main_thread_and_leaves_nothing_running(monkeypatch):
    started, found, start = [], [], subprocess.Popen

    def watched(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", watched)
    thread = threading.Thread(
        target=lambda: found.append(
            je.analysis.formulas(je.models.SIR(), {"S": 9}, time_limit=0.01)
        )
    )
    thread.start()
    thread.join()
    assert found[0].r0 is None
    assert "time limit" in found[0].notes[0]
    assert [process.returncode is not None for process in started] == [True]


def test_routes_add_up_for_sirp_and_not_for_host_and_vector():
    found = analysed("huapaya-1")
    healthy = 0.00018 / 4.6e-5 / (4.6e-5 + 0.05 + 0.0018)
    expected = {"direct": healthy * 0.0115 / 2, "environmental": healthy * 0.00414 * 0.1 / 0.1724}
    assert found.next_generation_matrix.routes == pytest.approx(expected)
    assert found.r0 == pytest.approx(COMPUTED["huapaya-1"]["r0"])
    assert found.effective_r > 100
    assert "although R0 is below 1" in repr(found)
    assert je.analysis.next_generation_matrix(*written.example("host_vector")).routes == {}


def test_thresholds_exist_or_are_said_not_to():
    case = je.models.scenario("olarte-f0.7-g0.3")
    prevention = je.analysis.threshold(case.model, case.init, "g")
    assert prevention.value == pytest.approx(1 - 0.7 / COMPUTED[case.name]["r0"], rel=1e-9)
    assert prevention.controlled == "above"
    treatment = je.analysis.threshold(case.model, case.init, "pi")
    assert treatment.value is None
    assert repr(treatment).startswith("No value of pi")


def test_the_effective_number_is_r0_times_the_susceptible_share():
    solution = je.simulate(je.models.SEIRS(), {"S": 990, "E": 10}, np.linspace(0, 200, 9))
    np.testing.assert_allclose(
        je.analysis.effective_r(solution), 5 * solution["S"] / 1000, rtol=1e-9
    )


def test_the_effective_number_is_one_where_two_infections_coexist():
    flows = "S > A: 3*S*(A + C)", "S > B: 2*S*(B + C)", "A > C: 2*A*(B + C)", "B > C: 3*B*(A + C)"
    flows += "A > S: A", "B > S: B", "C > S: C"
    model, _ = written.model("A B C", {"S": 0.8, "A": 0.1, "B": 0.1, "C": 0}, {}, *flows)
    # Each is an SIS infection of its own, so 2/3 have the one and 1/2 the other. Then C' = 0 gives
    # C = (2/3 - C) + 2 (1/2 - C).
    state = np.array([[1 / 4, 1 / 4, 1 / 12, 5 / 12], [1, 0, 0, 0]])
    np.testing.assert_allclose(effective_numbers(model, np.zeros(2), state), [1, 3])


def test_the_traced_effective_number_has_its_slope_in_the_state():
    y = np.array([600.0, 50, 20, 330])
    traced = jax.value_and_grad(functools.partial(effective_number, je.models.SEIRS(), 0.0))
    value, slope = jax.jit(traced)(y)
    np.testing.assert_allclose([value, *slope], [3, 2e-3, -3e-3, -3e-3, -3e-3], rtol=1e-9)


def test_the_lyapunov_function_of_sirp_holds_within_its_region():
    found = analysed("huapaya-1").lyapunov
    assert (found.holds, found.region) == (True, ("S + I + R ≤ 3.91304",))
    assert "start lies outside" in found.message
    # w is F's one row, so Q = (beta1/k1, beta2/k2) V^-1 x.
    pathogen = 0.00414 / 0.1724
    ratio = pathogen * (4.6e-5 + 0.05 + 0.0018) / (0.0115 / 2 + 0.1 * pathogen)
    assert found.weights == pytest.approx({"I": 1, "P": ratio})


def test_the_lyapunov_region_of_a_logistic_host_stops_at_its_capacity():
    flows = "> S: S*(1 - S/100)", "S > I: 0.004*S*I", "I >: 0.5*I"
    found = je.analysis.lyapunov(*written.model("I", {"S": 50, "I": 1}, {}, *flows))
    assert (found.holds, found.region) == (True, ("S ≤ 100",))


def test_a_total_that_is_held_from_both_sides_is_one_equation():
    flows = "> S: 1", "S >: S", "I >: I", "S > I: 0.5*S*I"
    found = je.analysis.lyapunov(*written.model("I", {"S": 0.9, "I": 0.1}, {}, *flows))
    assert [bound for bound in found.region if "S + I" in bound] == ["S + I = 1"]


def test_an_endemic_state_below_the_threshold_gives_a_true_counterexample():
    model, init = written.example("backward")
    for beta in (0.4, 0.22223):
        found = je.analysis.lyapunov(model.replace(beta=beta), init)
        s, i = found.counterexample.values()
        assert not found.holds
        assert s + i == pytest.approx(1000)
        assert beta * s / 1000 - 0.1 - 0.4 / (1 + i / 50) > beta - 0.5


def test_positivity_names_the_flow_that_drains():
    assert analysed("huapaya-1").positivity.holds
    flows = "S > I: S*I/500", "doses | S > V: 1000", "V > S: V", "I > S: I"
    found = je.analysis.positivity(*written.model("I", {"S": 500, "I": 1, "V": 0}, {}, *flows))
    assert not found.holds
    assert "'doses' drains S" in found.message
    assert found.counterexample["S"] == 0


def test_boundedness_and_dulac():
    assert analysed("huapaya-1").boundedness.holds
    assert analysed("huapaya-1").dulac.holds is None
    assert "1/(S I)" in analysed("sis").dulac.message
    assert not je.analysis.boundedness(je.models.SIS(b=0), {"S": 1}).holds
    flows = "> S: S*(1 - S/K)", "S > I: 0.1*S*I/(20 + S)", "I >: 0.05*I"
    cycling = written.model("I", {"S": 50, "I": 1}, {"K": 100}, *flows)
    assert je.analysis.dulac(*cycling).holds is False


def test_a_pathogen_that_multiplies_alone_is_warned_of():
    flows = "S > I: S*I/200", "I > S: I", "> P: I + 2*P", "P >: P"
    with pytest.warns(je.JaxepiWarning, match="multiply even without"):
        je.analysis.next_generation_matrix(
            *written.model("I P", {"S": 99, "I": 1, "P": 0}, {}, *flows)
        )


def test_without_r0_the_rest_carries_on():
    with pytest.warns(je.JaxepiWarning, match="No R0"):
        found = je.analyze(je.models.SIR(gamma=0), {"S": 99, "I": 1}, time_limit=0)
    assert (found.r0, found.lyapunov, found.positivity.holds) == (None, None, True)
    assert "way out" in found._repr_html_()
