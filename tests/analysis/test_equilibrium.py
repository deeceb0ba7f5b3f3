import jax
import numpy as np
import pytest

import jaxepi as je
from tests.analysis import written
from tests.reference import COMPUTED


def states(found):
    return np.array([list(one.state.values()) for one in found])


@pytest.mark.parametrize("name", [name for name in COMPUTED if "equilibria" in COMPUTED[name]])
def test_each_published_case_has_exactly_its_equilibria(name):
    case = je.models.scenario(name)
    found = je.equilibria(case.model, case.init)
    assert len(found) == len(COMPUTED[name]["equilibria"])
    for expected in COMPUTED[name]["equilibria"]:
        (one,) = (e for e in found if e.state == pytest.approx(expected["state"], rel=1e-8, abs=0))
        eigenvalues = [complex(*pair) for pair in expected["eigenvalues"]]
        np.testing.assert_allclose(one.eigenvalues, eigenvalues, rtol=1e-8)
        np.testing.assert_allclose(one.polynomial, np.poly(eigenvalues).real, rtol=1e-7)
        assert one.stability == expected["stability"]
        assert all(c.holds for c in one.routh_hurwitz) == (one.stability == "stable")


def test_one_case_in_a_hundred_million_is_not_an_equilibrium():
    model = je.models.SIRVital(beta=1.05 * 0.10003, gamma=0.1, mu=3e-5)
    found, n = je.equilibria(model, {"S": 1e8, "I": 1}), 1e8 + 1
    infected = n * (1 - 1 / 1.05) * 3e-5 / 0.10003
    expected = [[n, 0, 0], [n / 1.05, infected, infected * 0.1 / 3e-5]]
    np.testing.assert_allclose(states(found), expected, rtol=1e-10)
    assert [(e.stability, e.kind) for e in found] == [("unstable", "saddle"), ("stable", "focus")]


def test_births_against_deaths_conserve_the_total():
    found = je.equilibria(je.models.SIRVital(), {"S": 762, "I": 1})
    assert found.conserved == {"S + I + R": 763}
    assert len(found[0].eigenvalues) == 2


@pytest.mark.parametrize("seed", range(12))
def test_any_scale_of_size_and_time(seed):
    rng = np.random.default_rng(seed)
    n, pace = 10 ** rng.uniform(-3, 10), 10 ** rng.uniform(-6, 6)
    sigma, gamma, omega = pace * 10 ** rng.uniform([-1, -1, -7], [4, 0, 0])
    r0 = 1 + 10 ** rng.uniform(-5, 3)
    model = je.models.SEIRS(beta=r0 * gamma, sigma=sigma, gamma=gamma, omega=omega)
    stays = 1 / np.array([sigma, gamma, omega])
    endemic = [1 / r0, *((1 - 1 / r0) * stays / stays.sum())]
    found = je.equilibria(model, {"S": n})
    np.testing.assert_allclose(states(found) / n, [[1, 0, 0, 0], endemic], rtol=1e-8)
    assert [one.stability for one in found] == ["unstable", "stable"]


def test_at_the_threshold_there_is_one_non_hyperbolic_state():
    (only,) = je.equilibria(je.models.SIRVital(beta=0.3, gamma=0.2, mu=0.1), {"S": 1e6})
    assert (only.stability, only.dimension) == ("non_hyperbolic", 0)
    assert not only.routh_hurwitz[-1].holds


def test_a_continuum_is_reported_once():
    (line,) = je.equilibria(je.models.SIR(), {"S": 499, "I": 1})
    assert (line.kind, line.dimension, line.stability) == ("continuum", 1, "non_hyperbolic")
    assert line.state == pytest.approx({"S": 500, "I": 0, "R": 0})
    groups = je.stratify(je.models.SIR(), np.ones((2, 2)))
    assert [e.dimension for e in je.equilibria(groups, {"S": [1e3, 1e6], "I": 1})] == [2]
    assert [e.dimension for e in je.equilibria(groups, {"S": [1e3, 0]})] == [1]


def test_a_shrinking_population_settles_only_in_proportions():
    case = je.models.scenario("olarte-f0.4-g0.3")
    assert [e.kind for e in je.equilibria(case.model, case.init)] == ["continuum"]
    free, endemic = je.equilibria(case.model, case.init, proportions=True)
    expected = [3.38267e-5, 2.73105e-5, 1.08213e-4, 0.698887]
    np.testing.assert_allclose([endemic.state[name] for name in "ICAR"], expected, rtol=5e-6)
    assert (free.stability, endemic.stability) == ("unstable", "stable")
    with pytest.raises(je.InputError, match="in counts"):
        je.equilibria(je.models.SIS(), {"S": 1}, proportions=True)


def test_a_backward_bifurcation_has_two_endemic_states_that_meet():
    model, init = written.example("backward")
    # beta (1 - I/N) = gamma + r/(1 + I/k), cleared of fractions.
    roots = np.sort(np.roots([-0.4 / 5e4, 0.3 / 50 - 0.4 / 1000, -0.1]))
    found = je.equilibria(model, init)
    np.testing.assert_allclose(states(found)[:, 1], [0, *roots], rtol=1e-10)
    assert [one.stability for one in found] == ["stable", "unstable", "stable"]
    _, double = je.equilibria(model.replace(beta=2 / 9), init)
    assert double.state["I"] == pytest.approx(250, rel=1e-6)
    assert double.stability == "non_hyperbolic"


def test_hosts_and_vectors_keep_a_total_each():
    found = je.equilibria(*written.example("host_vector"))
    assert found.conserved == {"Sh + Ih": 10_000, "Sv + Iv": 50_000}
    # Ross's formulas, with R0^2 = 4.5.
    hosts, vectors = 3.5 / (4.5 + 0.075 / 0.1), 3.5 / 4.5 * 0.75 / 1.75
    assert (found[1].state["Ih"], found[1].state["Iv"]) == pytest.approx(
        (1e4 * hosts, 5e4 * vectors)
    )


def test_incidence_with_an_infinite_slope_keeps_its_disease_free_state():
    flows = "S > I: p*S*sqrt(I)", "I > S: 1.5*I"
    model, init = written.model("I", {"S": 1, "I": 0}, {"p": 1}, *flows)
    assert len(je.bifurcate(model, init, {"p": (0.5, 2)}).branches) == 2
    found = je.equilibria(model, init)
    np.testing.assert_allclose(states(found), [[1, 0], [0.75, 0.25]])
    assert (found[0].stability, found[0].kind) == ("unstable", "non-smooth")


def test_a_count_of_cases_is_left_out():
    flows = "S > I: 2*S*I", "I > S: I", "> C: 2*S*I"
    found = je.equilibria(*written.model("I", {"S": 1, "I": 0, "C": 5}, {}, *flows))
    np.testing.assert_allclose(states(found), [[1, 0, np.nan], [0.5, 0.5, np.nan]])
    assert "Left out" in repr(found)


def test_two_counts_in_a_fixed_ratio_do_not_hide_the_endemic_state():
    flows = "S > I: 2*S*I", "I > S: I", "> C: 2*S*I", "> H: 0.05*I"
    found = je.equilibria(*written.model("I", {"S": 0.9, "I": 0.1, "C": 0, "H": 0}, {}, *flows))
    np.testing.assert_allclose(states(found), [[1, 0, np.nan, np.nan], [0.5, 0.5, np.nan, np.nan]])
    assert found.conserved == {"S + I": 1}


def test_an_open_population_settles_while_the_recovered_and_the_dead_pile_up():
    flows = "> S: 1", "S >: 0.1*S", "S > I: 0.1*S*I", "I > R: 0.4*I", "I > D: 0.1*I"
    found = je.equilibria(*written.model("I", {"S": 9, "I": 1, "R": 0, "D": 0}, {}, *flows))
    np.testing.assert_allclose(states(found)[:, :2], [[10, 0], [5, 1]])


@pytest.mark.parametrize("living", ["100", "(S + I + R)"])
@pytest.mark.parametrize("recovery", [["I > R: 0.2*I"], ["I >: 0.2*I", "> R: 0.2*I"]])
def test_the_recovered_and_the_dead_share_one_total(living, recovery):
    flows = f"S > I: 0.5*S*I/{living}", "I > D: 0.013*I", *recovery
    found = je.equilibria(*written.model("I", {"S": 99, "I": 1, "R": 0, "D": 0}, {}, *flows))
    assert found.conserved == {"S + I + R + D": 100}
    (plane,) = found
    assert (plane.dimension, plane.state) == (2, pytest.approx({"S": 100, "I": 0, "R": 0, "D": 0}))


def test_the_dead_share_one_total_across_places():
    flows = "S > I: 0.5*S*I/100", "I > R: 0.2*I", "I > D: 0.013*I"
    model, _ = written.model("I", {"S": 0, "I": 0, "R": 0, "D": 0}, {}, *flows)
    found = je.equilibria(je.connect(model, [[0, 0.1], [0.1, 0]]), {"S": [100, 200]})
    assert found.conserved == {" + ".join(f"{c}[{i}]" for c in "SIRD" for i in (0, 1)): 300}


def test_proportions_are_of_the_living():
    flows = "> S: 0.1*(S + I)", "S > I: 2*S*I/(S + I)", "I > S: 0.4*I", "I > D: I", "> C: I"
    model, init = written.model("I", {"S": 9, "I": 1, "D": 5, "C": 0}, {}, *flows)
    # With s + i = 1, i' = i (2 (1 - i) - 1.4 - (0.1 - i)).
    found = je.equilibria(model, init, proportions=True)
    np.testing.assert_allclose(states(found), [[1, 0, np.nan, np.nan], [0.5, 0.5, np.nan, np.nan]])


def test_the_hurwitz_determinants_of_a_cubic():
    endemic = je.equilibria(je.models.SEIRS(), {"S": 1})[-1]
    _, a1, a2, a3 = np.poly(endemic.eigenvalues).real
    expected = [a1, a1 * a2 - a3, a3 * (a1 * a2 - a3)]
    assert [condition.value for condition in endemic.routh_hurwitz] == pytest.approx(expected)


def test_a_schedule_is_held_and_said_to_be():
    model = je.models.SIRS(beta=je.Steps(times=[10], values=[0.1, 0.4]), gamma=0.2)
    before, after = (je.equilibria(model, {"S": 1}, t=t) for t in (0, 20))
    assert (len(before), after[1].state["S"]) == (1, pytest.approx(0.5))
    assert "t = 20" in after.notes[0]
    assert list(after.to_pandas()["stability"]) == ["unstable", "stable"]


def test_tracing_is_refused_in_words():
    with pytest.raises(je.InputError, match="under jit"):
        jax.jit(lambda model: je.equilibria(model, {"S": 1}))(je.models.SIR())
