import math

import pytest

import jaxepi as je

FORMULAS = {
    "10 - k - (k - 1) + -k": 5,
    "12 / k / (k * 3) * k": 2,
    "-k^2 + (-k)^3 + k^-1": -11.5,
    "root(3, 4 * k) + sqrt(8 * k)": 6,
    "log10(50 * k) + log(k, 8) + ln(exponentiale)": 6,
    "sin(k) + cos(k) * tan(k) - tanh(k)": 2 * math.sin(2) - math.tanh(2),
    "sinh(k) + 2 * cosh(k)": math.sinh(2) + 2 * math.cosh(2),
    "sec(k) + 2 * csc(k) + 3 * cot(k)": 1 / math.cos(2) + 2 / math.sin(2) + 3 / math.tan(2),
    "min(k, 3, 1.5) + max(k, 3) + abs(-k) * pi": 4.5 + 2 * math.pi,
    "piecewise(1, k < 2, 5, k <= 2, 7, k < 9, 0)": 5,
    "piecewise(1, k > 1 && k > 3, 2, k > 3 || !(k > 5), 3)": 2,
    "(k == 2) + 2 * (k != 2) + 4 * (1 < k < 3) + 8 * xor(k > 0, k > 1) + 16 * true": 21,
    "implies(k > 3, false) + piecewise(5, k - 2, 7)": 8,
    "floor(-k / 4) + 10 * ceil(k / 4) + 100 * ceil(-k / 4) + 1000 * ceil(k)": 2009,
    "rem(7, k) + 10 * rem(-7, k) + 100 * rem(7, -k) + 1000 * rem(-8, -3)": -1909,
    "quotient(7, k) + 10 * quotient(-7, k) + 100 * quotient(-7, -k)": 273,
    "(-7 - k * floor(-7 / k)) + 10 * (7 - k * floor(9 / k))": -9,
    "k * 2.09e-7 * avogadro": 2 * 2.09e-7 * 6.02214179e23,
    " + ".join(["k"] * 1200): 2400,
}


@pytest.mark.parametrize("law", FORMULAS, ids=lambda law: law[:30])
def test_mathml(probe, law):
    assert probe(law).parameters(k=2).slopes()["X"] == pytest.approx(FORMULAS[law], rel=1e-14)


def test_a_piecewise_with_no_piece_that_applies_is_undefined(probe):
    made = probe("piecewise(3, time < 1)")
    assert made.slopes(0.5)["X"] == 3
    assert math.isnan(made.slopes(2.0)["X"])


def test_function_arguments_are_not_captured(probe):
    made = probe("g(b, a)").parameters(a=2, b=7)
    made.function("f", "lambda(a, b, a - b)").function("g", "lambda(a, b, f(b, a) * a)")
    assert made.slopes()["X"] == (2 - 7) * 7


def test_ids_that_mean_something_else_here(probe):
    made = probe("t + t_ * time + lambda_").parameters(t=3, t_=5, lambda_=-1)
    assert made.slopes(2.0)["X"] == 12
    assert made.slopes(2.0, t__=4, lambda_=-2)["X"] == 12


def test_rules_may_come_in_any_order_and_use_reaction_rates(probe):
    made = probe("a").species("Y").parameters(a=None, b=None, unused=None).rule("a", "2 * b")
    made.rule("b", "Y + time").rule("Y", "3 * X").species("Z", 0).reaction("-> Z", "r0 + 1")
    assert made.slopes(1.0) == {"X": 8, "Z": 9}


def test_an_assigned_parameter_follows_those_that_are_set(probe):
    made = probe("beta").parameters(beta=99, R0=3, gamma=0.25).initial("beta", "R0 * gamma")
    assert made.slopes()["X"] == 0.75
    assert made.slopes(R0=4)["X"] == 1


def test_an_initial_assignment_sees_time_zero_only(probe):
    made = probe("a + k").parameters(a=None, b=None, k=2).rule("b", "k + time").initial("a", "b")
    assert made.event("time >= 1", k="50").slopes(5.0, k=3)["X"] == 3 + 50


def test_what_a_starting_value_came_from_cannot_be_set(probe):
    made = probe("N * k").parameters(N=None, half=50, k=2).initial("N", "2 * half")
    model, init = made.species("S").initial("S", "N - X").load()
    assert init == {"X": 1, "S": 99}
    assert list(model.parameters) == ["k"]
    with pytest.raises(je.InputError, match="half"):
        model.replace(half=10)


def test_a_parameter_from_a_starting_value_is_announced(probe):
    made = probe("N").parameters(N=None, k=5).initial("N", "k * X")
    with pytest.warns(je.JaxepiWarning, match="set X_at_start to match"):
        assert made.slopes(k=6, X_at_start=2)["X"] == 12
