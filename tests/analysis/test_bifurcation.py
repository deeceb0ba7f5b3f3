import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je
from tests.analysis import written


def kinds(found):
    return [(point.type, point.direction) for point in found.points]


def values(found):
    return pytest.approx([point.value for point in found.points], rel=1e-8)


def scenario(name, vary, **options):
    case = je.models.scenario(name)
    return je.bifurcate(case.model, case.init, vary, **options)


def test_sotomayors_quantities_for_sis():
    found = scenario("madrigal-2.1.2", {"beta": (0, 4)})
    assert (kinds(found), values(found)) == ([("transcritical", "forward")], [2])
    quantities = [found.points[0].quantities[name] for name in ("w_fp", "w_Dfp_v", "w_D2f_vv")]
    assert quantities == pytest.approx([0, 1, -2 * 0.5 * 2 / 0.25])
    free, endemic = found.branches
    clear = np.abs(free.values - 2) > 1e-6
    assert np.array_equal(free.stability[clear] == "stable", free.values[clear] < 2)
    inner = endemic.values > 2.01
    ratio = endemic.states["I"] / endemic.states["S"]
    np.testing.assert_allclose(ratio[inner], endemic.values[inner] / 2 - 1, rtol=1e-5)


def test_forward_does_not_depend_on_which_way_the_parameter_runs():
    found = scenario("madrigal-2.1.2", {"d": (2, 0.5)})
    assert (kinds(found), values(found)) == ([("transcritical", "forward")], [2])


@pytest.mark.parametrize(("size", "pace"), [(1, 1), (1e5, 1e-6)])
def test_a_backward_bifurcation_and_its_fold(size, pace):
    model, init = written.example("backward")
    model = model.replace(gamma=0.1 * pace, r=0.4 * pace, k=50 * size)
    found = je.bifurcate(model, {"S": init["S"] * size + 100 * size}, {"beta": (0, 1)})
    assert kinds(found) == [("fold", None), ("transcritical", "backward")]
    # beta(I) = (gamma + r/(1 + I/k)) / (1 - I/N) is least at I = 250.
    assert values(found) == [2 / 9 * pace, 0.5 * pace]
    assert found.points[0].state["I"] == pytest.approx(250 * size, rel=1e-7)
    assert len(found.branches) == 2


def test_a_barely_backward_bifurcation_keeps_its_fold():
    model, init = written.example("backward")
    found = je.bifurcate(model.replace(k=799), init, {"beta": (0.1, 1)})
    least = brentq(lambda i: 0.1 + 319.6 / (799 + i) - (1000 - i) * 319.6 / (799 + i) ** 2, 0, 9)
    assert kinds(found) == [("fold", None), ("transcritical", "backward")]
    assert found.points[0].state["I"] == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_both_hopf_points_of_staged_immunity():
    def growth(beta):
        # z + beta i (1 + the sum of omega^(k-1) / (z + omega)^k), times (z + omega)^4.
        stage, prevalence = np.poly1d([1, 0.02]), (1 - 1 / beta) / 201
        stages = stage**4 + sum(0.02 ** (k - 1) * stage ** (4 - k) for k in range(1, 5))
        return (np.poly1d([1, 0]) * stage**4 + stages * (beta * prevalence)).roots.real.max()

    found = je.bifurcate(*written.example("hopf"), {"beta": (0.5, 20)})
    assert [point.type for point in found.points] == ["transcritical", "hopf", "hopf"]
    assert values(found) == [1, brentq(growth, 1.01, 1.2), brentq(growth, 1.2, 2)]


@pytest.mark.parametrize(("cubic", "direction"), [(0.5, "supercritical"), (1.5, "subcritical")])
def test_the_first_lyapunov_coefficient_of_the_normal_form(cubic, direction):
    radial = "(p - 1 + (a - 1)*((X - 9)^2 + (Y - 9)^2))"
    flows = f"> X: {radial}*(X - 9) - 2*(Y - 9)", f"> Y: {radial}*(Y - 9) + 2*(X - 9)"
    model, init = written.model("", {"X": 9, "Y": 9}, {"p": 1, "a": cubic}, *flows)
    found = je.bifurcate(model, init, {"p": (0.5, 1.6)})
    assert (kinds(found), values(found)) == ([("hopf", direction)], [1])
    # z' = (i w + s |z|^2) z has l1 = 2 s / w for an eigenvector of unit length.
    assert found.points[0].quantities == pytest.approx(
        {"frequency": 2, "lyapunov_coefficient": cubic - 1}
    )


def test_the_pitchfork_that_makes_two_cities_bistable():
    case = je.models.scenario("madrigal-3.2.3")
    _, b, c, d, beta, alpha, _ = map(float, case.model.parameters.values())

    def antisymmetric(gamma):
        s = (c + d) / (beta + alpha * gamma)
        by_s, by_i = (beta - alpha * gamma) * (1 - s) ** 2, (beta - alpha * gamma) * s**2
        return (-by_s - b - 2 * alpha) * (by_i - c - d - 2 * alpha) - (d - by_i) * by_s

    found = scenario(case.name, {"gamma": (100, 400)})
    assert kinds(found) == [("transcritical", "forward"), ("pitchfork", "supercritical")]
    assert values(found) == [(c + d - beta) / alpha, brentq(antisymmetric, 230, 260)]
    assert len(found.branches) == 3


def test_two_eigenvalues_together_are_degenerate():
    found = scenario("madrigal-2.2.2", {"beta": (1, 5)})
    assert (kinds(found), values(found)) == ([("degenerate", None)], [3])
    assert len(found.branches) == 4


def test_a_crossing_towards_negative_states_is_only_noted():
    found = je.bifurcate(je.models.TwoCity(), {"S1": 1, "S2": 1}, {"beta": (1, 4)})
    assert (kinds(found), values(found)) == ([("transcritical", "forward")], [1.5])
    assert "beta = 3.5" in found.notes[0]


def test_a_growing_population_crosses_its_threshold_in_proportions():
    flows = "> S: 0.5*(S + I)", "S > I: p*S*I/(S + I)", "I >: I"
    model, init = written.model("I", {"S": 9, "I": 1}, {"p": 1}, *flows)
    # i' = i ((p - 1)(1 - i) - 0.5), whose second derivative is 2 (1 - p).
    found = je.bifurcate(model, init, {"p": (1.2, 2)}, proportions=True)
    assert (kinds(found), values(found)) == ([("transcritical", "forward")], [1.5])
    assert found.points[0].quantities["w_D2f_vv"] == pytest.approx(-1)


@pytest.mark.slow
def test_a_closed_epidemic_in_groups_has_one_threshold():
    model = je.stratify(je.models.SIR(gamma=1), np.array([[2.0, 1], [1, 2]]))
    found = je.bifurcate(model, {"S": [1e3, 1e6]}, {"beta": (0.1, 2)})
    assert (kinds(found), values(found)) == ([("degenerate", None)], [1 / 3])


def one_dimensional(rate, span):
    return je.bifurcate(*written.model("", {"X": 1}, {"p": 1}, f"> X: {rate}"), {"p": span})


def test_a_closed_loop_that_touches_no_other_branch():
    found = one_dimensional("1 - (X - 3)^2 - (p - 2)^2", (0.5, 4))
    assert (kinds(found), values(found)) == ([("fold", None)] * 2, [1, 3])
    assert len(found.branches) == 1


def test_two_curved_branches_that_cross_inside():
    found = one_dimensional("(X - p^2) * (2 - p - X)", (0.5, 1.7))
    assert ([point.type for point in found.points], values(found)) == (["transcritical"], [1])
    assert len(found.branches) == 2


def test_treatment_with_a_capacity_is_followed_round_its_kink():
    flows = "S > I: p*S*I/1000", "I > S: 0.1*I + 0.4*min(I, 50)"
    model, init = written.model("I", {"S": 900, "I": 100}, {"p": 0.4}, *flows)
    found = je.bifurcate(model, init, {"p": (0.05, 0.8)})
    assert [point.type for point in found.points] == ["fold", "transcritical", "degenerate"]
    assert values(found) == [(np.sqrt(0.02) + np.sqrt(0.12)) ** 2, 0.5, 0.5 / 0.95]


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"bta": (0, 1)}, "Did you mean 'beta'"),
        ({"S": (0, 1)}, "is a compartment"),
        ({"beta": (1, 1)}, "empty"),
        ({"beta": (-1, 1)}, "at least 0"),
        ({"beta": (0, np.inf)}, "finite"),
        ({"beta": 3}, "two ends"),
        ("beta", "exactly one"),
    ],
)
def test_a_bad_range_is_named(vary, words):
    with pytest.raises(je.InputError, match=words):
        scenario("sis", vary)
