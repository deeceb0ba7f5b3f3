import jax
import numpy as np
import pytest
from scipy.special import lambertw

import jaxepi as je
from jaxepi.models import SIR, SIRS, ClosedFormSIR
from tests.reference import COMPUTED


@jax.jit
def summary(beta, s0, i0, r0):
    exact = ClosedFormSIR(SIR(beta=beta, gamma=0.5), {"S": s0, "I": i0, "R": r0})
    return {name: getattr(exact, name) for name in ("threshold", "peak", "peak_time", "final_size")}


@jax.jit
def along(beta, s0, i0, r0, u):
    exact = ClosedFormSIR(SIR(beta=beta, gamma=0.5), {"S": s0, "I": i0, "R": r0})
    return exact.time(u), exact.state(u), exact.orbit(s0 * u)


CASES = [
    (1.3, 499.0, 1.0, 0.0),
    (1.0, 1e9, 1.0, 0.0),
    (10.0, 900.0, 1.0, 99.0),
    (0.4, 0.9, 0.1, 0.0),
    (0.51, 1e4, 1.0, 0.0),
]


@pytest.mark.parametrize("case", CASES)
def test_against_lambert_w_and_the_solver(case):
    beta, s0, i0, r0 = case
    found, rho = summary(*case), 0.5 * (s0 + i0 + r0) / beta
    remaining = -rho * lambertw(-s0 / rho * np.exp(-(s0 + i0) / rho)).real
    assert found["threshold"] == pytest.approx(rho)
    assert found["final_size"] == pytest.approx(s0 - remaining, rel=1e-10)

    u = 1 - np.linspace(0, 0.9999, 15) * found["final_size"] / s0
    ts, state, orbit = along(*case, u)
    solution = je.simulate(SIR(beta=beta, gamma=0.5), {"S": s0, "I": i0, "R": r0}, ts)
    for name in "SIR":
        np.testing.assert_allclose(state[name], solution[name], rtol=2e-6)
    np.testing.assert_allclose(orbit, solution["I"], rtol=2e-6)
    assert found["peak"] == pytest.approx(float(solution.peak("I").value), rel=1e-6)
    assert found["peak_time"] == pytest.approx(float(solution.peak("I").time), abs=0.01)


def test_the_published_peak():
    case = je.models.scenario("gadvay-table-2")
    exact, peak = ClosedFormSIR(case.model, case.init), COMPUTED[case.name]["peaks"]["I"]
    assert exact.peak == pytest.approx(peak["value"], rel=1e-9)
    assert exact.peak_time == pytest.approx(peak["time"], abs=1e-4)


def test_just_over_the_threshold_twice_the_excess_fall_ill():
    assert summary(0.5 * 1.001, 1e6, 1e-6, 0.0)["final_size"] == pytest.approx(2 * 999, rel=1e-3)
    assert summary(1.3, 499.0, 0.0, 0.0)["final_size"] == 0


def test_gradients():
    gradient = jax.jit(jax.jacrev(summary))(*CASES[0])
    up, down = (summary(1.3 + h, *CASES[0][1:]) for h in (1e-6, -1e-6))
    assert gradient == pytest.approx(
        {key: float(up[key] - down[key]) / 2e-6 for key in up}, rel=1e-6
    )


def test_first_guess_for_the_boarding_school():
    data = je.models.boarding_school()
    guess = ClosedFormSIR.first_guess(data["day"], data["infected"], {"S": 762, "I": 1})
    assert guess.beta / 763 == pytest.approx(0.002625, abs=5e-7)
    assert guess.gamma == pytest.approx(0.558, abs=5e-4)


def test_other_models_are_refused():
    for model in (SIRS(), SIR(beta=je.Steps([1], [1, 2]))):
        with pytest.raises(je.InputError, match="constant rates"):
            ClosedFormSIR(model, {"S": 1})
