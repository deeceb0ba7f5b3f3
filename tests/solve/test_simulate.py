import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models import SEIRS, SIR, ClosedFormSIR

INIT, DAYS = {"S": 762, "I": 1}, np.arange(15.0)
MODEL = SIR(beta=1.67, gamma=0.44)


def scipy_sir(beta, gamma, seed=1.0):
    def field(t, y):
        infections = beta * y[0] * y[1] / (762 + seed)
        return [-infections, infections - gamma * y[1], gamma * y[1]]

    return solve_ivp(field, (0, 14), [762, seed, 0], "DOP853", DAYS, rtol=1e-13, atol=1e-13).y


def central(function, x, h):
    return np.array([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(len(x))])


def infected_on_day_five(p):
    return je.simulate(SIR(beta=p[0], gamma=p[1]), {"S": 762, "I": p[2]}, DAYS)["I"][5]


POINT = np.array([1.67, 0.44, 1.0])


def test_against_scipy():
    solution = je.simulate(MODEL, INIT, DAYS)
    np.testing.assert_allclose(solution.to_pandas().T, scipy_sir(1.67, 0.44), rtol=1e-6)
    assert solution.ok
    assert list(solution.to_pandas()) == list(solution.final) == ["S", "I", "R"]
    with pytest.raises(je.InputError, match="Did you mean 'I'"):
        solution["i"]


def test_time_starts_at_the_first_output():
    late = je.simulate(MODEL, INIT, DAYS + 2020)
    np.testing.assert_allclose(late["I"], scipy_sir(1.67, 0.44)[1], rtol=1e-6)


def test_counts_and_integrals():
    solution, (s, _, r) = je.simulate(MODEL, INIT, DAYS), scipy_sir(1.67, 0.44)
    np.testing.assert_allclose(solution.incidence(), -np.diff(s), rtol=1e-6)
    np.testing.assert_allclose(solution.cumulative("recovery"), r, rtol=1e-6)
    assert solution.integral("I") == pytest.approx(r[-1] / 0.44, rel=1e-7)
    with pytest.raises(je.InputError, match="Did you mean 'recovery'"):
        solution.incidence("recover")


def test_peaks_lie_between_outputs_and_at_the_ends():
    solution, exact = je.simulate(MODEL, INIT, DAYS), ClosedFormSIR(MODEL, INIT)
    assert solution.peak("I").value == pytest.approx(float(exact.peak), rel=1e-7)
    assert solution.peak("I").time == pytest.approx(float(exact.peak_time), abs=1e-4)
    assert solution.peak("S") == (762, 0)
    assert solution.peak("R").time == 14


def test_every_mode_of_differentiation_agrees_with_finite_differences():
    def slope(x):
        return central(lambda p: scipy_sir(*p)[1, 5], x, 1e-4)

    np.testing.assert_allclose(jax.grad(infected_on_day_five)(POINT), slope(POINT), rtol=1e-5)
    np.testing.assert_allclose(jax.jacfwd(infected_on_day_five)(POINT), slope(POINT), rtol=1e-5)
    curvature = jax.hessian(infected_on_day_five)(POINT)
    np.testing.assert_allclose(curvature, central(slope, POINT, 1e-4), rtol=1e-4)


@pytest.mark.slow
def test_gradient_in_many_inputs():
    knots = np.linspace(0, 14, 30)

    def recovered(values):
        return je.simulate(MODEL.replace(beta=je.Linear(knots, values)), INIT, DAYS)["R"][-1]

    gradient = jax.grad(recovered)(np.full(30, 1.67))
    # Raising every knot alike is raising beta.
    (expected,) = central(lambda p: scipy_sir(p[0], 0.44)[2, -1], POINT[:1], 1e-4)
    assert gradient.sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_gradient_of_the_peak():
    def peak(beta, how):
        return jnp.stack(how(MODEL.replace(beta=beta)))

    solved = jax.jacfwd(peak)(1.67, lambda m: je.simulate(m, INIT, DAYS).peak("I"))
    exact = jax.jit(lambda b: peak(b, lambda m: ((e := ClosedFormSIR(m, INIT)).peak, e.peak_time)))
    np.testing.assert_allclose(solved, (exact(1.6701) - exact(1.6699)) / 2e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_of_solutions_and_a_failure_within_it():
    betas = jnp.array([1.0, jnp.nan, 2.0])
    batch = jax.jit(jax.vmap(lambda beta: je.simulate(MODEL.replace(beta=beta), INIT, DAYS)))(betas)
    assert batch.ok.tolist() == [True, False, True]
    assert np.isnan(batch["I"][1]).all()
    np.testing.assert_allclose(batch["I"][2], scipy_sir(2, 0.44)[1], rtol=1e-6)
    np.testing.assert_allclose(batch.incidence()[0], -np.diff(scipy_sir(1, 0.44)[0]), rtol=1e-6)


@pytest.mark.parametrize(
    ("solver", "rtol"), [(diffrax.Dopri8(), 1e-5), (diffrax.Euler(), 2e-2)], ids=["Dopri8", "Euler"]
)
def test_other_solvers(solver, rtol):
    solution = je.simulate(MODEL, INIT, DAYS, solver=solver)
    np.testing.assert_allclose(solution["I"], scipy_sir(1.67, 0.44)[1], rtol=rtol)


@pytest.mark.slow
def test_a_stiff_model_is_handled_or_named():
    # With an instant latent stage, SEIR is SIR.
    stiff = SEIRS(beta=1.67, sigma=1e9, gamma=0.44, omega=0)
    solution = je.simulate(stiff, INIT, DAYS)
    np.testing.assert_allclose(solution["I"], scipy_sir(1.67, 0.44)[1], rtol=1e-6)
    assert solution.peak("I").value == pytest.approx(
        float(ClosedFormSIR(MODEL, INIT).peak), rel=1e-5
    )
    with pytest.raises(je.SolveError, match=r"stiff.*Kvaerno5"):
        je.simulate(stiff, INIT, DAYS, solver=diffrax.Tsit5())


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [None, diffrax.RecursiveCheckpointAdjoint()])
def test_an_implicit_step_that_fails_spoils_no_gradient(adjoint):
    def infected(rates):
        model = SEIRS(beta=rates[0], sigma=1e9, gamma=rates[1], omega=0)
        solver = diffrax.Kvaerno5()
        return je.simulate(model, INIT, DAYS, solver=solver, adjoint=adjoint)["I"][5]

    # The second member has steps rejected as not finite, and the third cannot be solved.
    rates = np.array([[1.67, 0.44], [1e12, 0.44], [np.nan, 0.44]])
    usual, sudden, failed = jax.jit(jax.vmap(jax.grad(infected)))(rates)
    slope = (scipy_sir(1.6701, 0.44)[1][5] - scipy_sir(1.6699, 0.44)[1][5]) / 2e-4
    assert usual[0] == pytest.approx(slope, rel=1e-5)
    # All are infected at once, and then recover.
    left = sum(INIT.values()) * np.exp(-0.44 * DAYS[5])
    assert sudden[1] == pytest.approx(-DAYS[5] * left, rel=1e-5)
    assert np.isnan(failed).all()


def test_a_failed_solve_has_no_gradient():
    def early(beta):
        return je.simulate(MODEL.replace(beta=beta), INIT, DAYS, max_steps=20)["I"][1]

    assert np.isnan(jax.value_and_grad(early)(1.67)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": 14}, "np.linspace"),
        ({"ts": []}, "np.linspace"),
        ({"ts": [0, 2, 1]}, "ascending"),
        ({"ts": [0, np.nan]}, "finite"),
        ({"rtol": 0}, "between 0 and 1"),
        ({"rtol": 1e-17}, "precision of float64"),
        ({"atol": -1}, "positive"),
        ({"max_steps": 0.5}, "whole number"),
        ({"solver": "tsit5"}, "Diffrax solver"),
        ({"solver": diffrax.KenCarp5()}, "plain ODEs"),
        ({"model": SIR}, "Expected a model"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.simulate(**{"model": MODEL, "init": INIT, "ts": DAYS} | arguments)
