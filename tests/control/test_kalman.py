import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.control.rank import staircase
from tests.analysis import written

SICAR = je.models.SICAR(f=0.4, g=0.3)
SHARES = {"I": 3.38267e-5, "C": 2.73105e-5, "A": 1.08213e-4, "R": 0.698887}
ENDEMIC = {"S": 1 - sum(SHARES.values()), **SHARES}


def at_endemic(model=SICAR, state=ENDEMIC):
    return je.control.controllability(model, state, controls=["g", "pi"], proportions=True)


def test_sicar_matches_olarte():
    found = at_endemic()
    assert (found.rank, found.states, found.controllable) == (4, ("I", "C", "A", "R"), True)
    published = [f"{value:.2e}" for value in np.linalg.svdvals(found.matrix)[[0, -1]]]
    assert published == ["1.15e-04", "1.38e-06"]
    assert "rank 4 of 4" in repr(found)


def test_units_of_people_and_time_decide_nothing():
    rates = {k: 86400 * v for k, v in SICAR.parameters.items() if k not in ("f", "g")}
    other = at_endemic(SICAR.replace(rates), {k: 3e8 * v for k, v in ENDEMIC.items()})
    assert other.rank == 4
    np.testing.assert_allclose(other.singular_values, at_endemic().singular_values, rtol=1e-6)


def test_nothing_steers_an_infection_that_is_absent():
    assert at_endemic(state={"S": 1}).rank == 0
    assert at_endemic(state={"S": 1, "I": 1e-20}).rank == 0


def test_a_count_of_cases_is_no_state_to_steer():
    flows = "S > I: beta*S*I", "I > S: I", "> C: beta*S*I"
    model, init = written.model("I", {"S": 1, "I": 0, "C": 0}, {"beta": 2}, *flows)
    found = je.control.controllability(model, je.equilibria(model, init)[-1].state, controls="beta")
    assert (found.rank, found.states, found.matrix.item()) == (1, ("I",), pytest.approx(0.25))
    with pytest.raises(je.InputError, match="NaN"):
        je.control.controllability(model, {"S": 1, "I": np.nan, "C": np.nan}, controls="beta")


def test_a_shared_control_cannot_tell_twin_cities_apart():
    # Madrigal's case 2.2.2: only the two symmetric directions can be reached.
    case = je.models.scenario("madrigal-2.2.2")
    even = {"S1": 0.6, "I1": 0.2, "S2": 0.6, "I2": 0.2}
    uneven = {"S1": 9 / 13, "I1": 3 / 13, "S2": 11 / 13}
    found = je.control.controllability(case.model, even, controls=["beta", "d"])
    assert (found.rank, len(found.states), found.controllable) == (2, 4, False)
    assert found.singular_values[2] < 1e-14
    assert "Not controllable" in found._repr_html_()
    # With one city free of infection, its I stays out of reach.
    assert je.control.controllability(case.model, uneven, controls=["beta", "d"]).rank == 3
    with pytest.raises(je.InputError, match="no equations in proportions"):
        je.control.controllability(case.model, even, controls="beta", proportions=True)


def test_a_total_conserved_by_balanced_births_is_left_out():
    model = je.models.SIRVital(beta=1.0, gamma=0.4, mu=0.1)
    found = je.control.controllability(model, {"S": 500, "I": 100, "R": 400}, controls="beta")
    assert (found.rank, found.states) == (2, ("I", "R"))
    # By hand, with S = N - I - R: B = (S I / N, 0) and A = ((-0.1, -0.1), (0.4, -0.1)).
    np.testing.assert_allclose(found.matrix, [[50, -5], [0, 20]], atol=1e-10)


def test_the_gramian_along_a_solution_is_scipys():
    def field(t, y):
        (i, r), gramian, beta = y[:2], y[2:].reshape(2, 2), 0.5 if t < 10 else 0.3
        s = 1 - i - r
        a, b = np.array([[beta * (s - i) - 0.2, -beta * i], [0.2, 0]]), np.array([s * i, 0])
        growth = a @ gramian + gramian @ a.T + np.outer(b, b)
        return [beta * s * i - 0.2 * i, 0.2 * i, *growth.ravel()]

    gramian = solve_ivp(field, (0, 30), [0.01, *[0] * 5], rtol=1e-9, atol=1e-12).y[2:, -1]
    model = je.models.SIR(beta=je.Steps([10], [0.5, 0.3]), gamma=0.2)

    def along(**init):
        return je.control.controllability(model, init, 30, controls="beta", proportions=True)

    found = along(S=990, I=10)
    assert found.rank == 2
    np.testing.assert_allclose((found.matrix @ found.matrix.T).ravel(), gramian, rtol=1e-3)
    np.testing.assert_allclose(along(S=0.99, I=0.01).singular_values, found.singular_values)
    assert along(S=1000).rank == 0
    with pytest.raises(je.InputError, match="schedule has no equilibrium"):
        je.control.controllability(model, {"S": 1}, controls="beta")


def test_a_rate_that_uses_time_has_no_equilibrium():
    model, init = written.model("I", {"S": 1, "I": 0}, {"beta": 2}, "S > I: beta*(2 + sin(t))*S*I")
    with pytest.raises(je.InputError, match="rates use t"):
        je.control.controllability(model, init, controls="beta")


@pytest.mark.slow
def test_twin_cities_stay_twins_along_a_solution():
    model, twins = je.models.TwoCity(), {"S1": 2, "I1": 0.5, "S2": 2, "I2": 0.5}
    assert je.control.controllability(model, twins, 3, controls="beta").rank == 2
    assert je.control.controllability(model, twins | {"I2": 0.1}, 3, controls="beta").rank == 4


def test_a_state_that_is_not_at_rest_is_refused():
    with pytest.raises(je.InputError, match="not an equilibrium"):
        at_endemic(state={"S": 1e8, "C": 1})


@pytest.mark.parametrize("seed", range(5))
def test_the_rank_of_large_systems_is_right(seed):
    rng = np.random.default_rng(seed)
    reached = rng.integers(15, 31)
    # Distinct modes, of which the control touches only some.
    a, b = np.diag(-np.linspace(0.03, 1, 30)), (rng.permutation(30) < reached)[:, None] * 1.0
    assert staircase.staircase_rank(a, b) == reached
