"""Inputs that are known to break solvers of epidemic models."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models import SIR, SIRVaccination, SIRVital


def days(until):
    # One length throughout, so that tests share their compilations.
    return np.linspace(0, until, 201)


def log_sir(beta, gamma, mu, seed, ts):
    """The share infected, solved in its logarithm so that no trough is too deep."""

    def field(t, y):
        return [mu - beta * y[0] * np.exp(min(y[1], 0)) - mu * y[0], beta * y[0] - gamma - mu]

    start = [1 - seed, np.log(seed)]
    return np.exp(solve_ivp(field, ts[[0, -1]], start, "DOP853", ts, rtol=1e-12, atol=1e-14).y[1])


@pytest.mark.parametrize("population", [1e9, 1.0, 1e-6])
def test_one_case_in_a_billion_at_any_scale(population):
    ts, init = days(200), {"S": population * (1 - 1e-9), "I": population * 1e-9}
    model, expected = SIRVital(beta=0.3, gamma=0.1, mu=0), log_sir(0.3, 0.1, 0, 1e-9, ts)
    np.testing.assert_allclose(je.simulate(model, init, ts)["I"] / population, expected, rtol=1e-6)
    swept = je.sweep(model, init, ts, {"beta": [0.3]}, "trajectory")["trajectory"]
    np.testing.assert_allclose(swept[0, :, 1] / population, expected, rtol=1e-4)


def test_a_fierce_epidemic_keeps_its_mass():
    table = je.simulate(
        SIRVital(beta=10, gamma=0.5, mu=0), {"S": 1e6, "I": 1}, days(1000)
    ).to_pandas()
    np.testing.assert_allclose(table.sum(axis=1), 1e6 + 1, rtol=1e-12)
    assert table.min().min() >= 0


def test_the_second_wave_is_on_time_after_a_deep_trough():
    ts, expected = days(1000), log_sir(10, 0.5, 4.5e-4, 1e-6, days(1000))
    trough = expected[:40].argmin()
    assert 1e-14 < expected[trough] < 1e-11
    assert expected[trough:].max() > 1e-3
    solution = je.simulate(SIRVital(beta=10, gamma=0.5, mu=4.5e-4), {"S": 1 - 1e-6, "I": 1e-6}, ts)
    np.testing.assert_allclose(solution["I"], expected, rtol=1e-4)


def test_a_trough_too_deep_to_resolve_is_warned_of_and_the_remedy_works():
    ts, model, init = days(2000), SIRVital(beta=10, gamma=0.5, mu=1e-4), {"S": 1 - 1e-6, "I": 1e-6}
    with pytest.warns(je.JaxepiWarning, match="later wave may be mistimed.*atol"):
        solution = je.simulate(model, init, ts)
    assert solution["I"].min() >= 0
    mended = je.simulate(model, init, ts, atol=1e-100)
    np.testing.assert_allclose(mended["I"], log_sir(10, 0.5, 1e-4, 1e-6, ts), rtol=1e-3)


def test_float32_names_precision():
    with jax.enable_x64(False), pytest.raises(je.InputError, match="precision of float32"):
        je.simulate(SIR(), {"S": 99, "I": 1}, [0, 1], rtol=1e-8)


def test_float32_works_with_its_own_default():
    with jax.enable_x64(False):
        infected = je.simulate(SIR(beta=0.3, gamma=0.1), {"S": 0.99, "I": 0.01}, days(80))["I"]
    assert infected.dtype == jnp.float32
    np.testing.assert_allclose(infected, log_sir(0.3, 0.1, 0, 0.01, days(80)), rtol=1e-3)


def test_no_cases_and_no_people():
    def recovered(p):
        return je.simulate(SIR(beta=p[0], gamma=0.1), {"S": p[1]}, [0, 50])["R"][-1]

    for susceptible in (100.0, 0.0):
        value, gradient = jax.value_and_grad(recovered)(jnp.array([0.3, susceptible]))
        assert (value, *gradient) == (0, 0, 0)


def piecewise_sir(times, betas, gammas, until):
    y, edges = [990, 10, 0], np.clip([0, *times, until], 0, until)
    for (start, stop), beta, gamma in zip(itertools.pairwise(edges), betas, gammas, strict=True):

        def field(t, y, beta=beta, gamma=gamma):
            return [
                -beta * y[0] * y[1] / 1e3,
                beta * y[0] * y[1] / 1e3 - gamma * y[1],
                gamma * y[1],
            ]

        if stop > start:
            y = solve_ivp(field, (start, stop), y, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return y


@pytest.mark.parametrize(
    ("times", "betas"),
    [
        ([0, 10, 20, 30, 40, 50], [9, 0.4, 0, 0.4, 0, 0.4, 9]),
        ([0, 10, 10, 30, 50, 50], [9, 0.4, 9, 0.1, 0.3, 9, 9]),
        ([-5, 7, 31.2, 31.7, 60, 70], [9, 0, 0, 20, 0, 9, 9]),
    ],
    ids=["lockdowns", "repeated times", "half-day pulse"],
)
def test_no_switch_is_stepped_over(times, betas):
    model, init = SIR(beta=je.Steps(times, betas), gamma=0.05), {"S": 990, "I": 10}
    expected = piecewise_sir(times, betas, [0.05] * 7, 50)
    np.testing.assert_allclose(
        je.simulate(model, init, days(50)).to_pandas().iloc[-1], expected, rtol=1e-6
    )
    for output in ("final", "trajectory"):
        swept = je.sweep(model, init, days(50), {"gamma": [0.05]}, output, rtol=1e-8)[output]
        np.testing.assert_allclose(swept.values.reshape(-1, 3)[-1], expected, rtol=1e-6)


@pytest.mark.slow
def test_gradient_in_the_day_of_a_switch_that_shares_it_with_another_and_with_an_output():
    init, ts = {"S": 990, "I": 10}, np.arange(41.0)

    def model(day):
        return SIR(beta=je.Steps([day[0]], [0.4, 0.1]), gamma=je.Steps([day[1]], [0.1, 0.2]))

    def exact(beta_day, gamma_day):
        middle = (0.1, 0.1) if beta_day < gamma_day else (0.4, 0.2)
        return piecewise_sir(
            sorted([beta_day, gamma_day]), [0.4, middle[0], 0.1], [0.1, middle[1], 0.2], 40
        )[2]

    h = 1e-5
    expected = np.array(
        [exact(10 + h, 10) - exact(10 - h, 10), exact(10, 10 + h) - exact(10, 10 - h)]
    ) / (2 * h)
    gradient = jax.grad(lambda day: je.simulate(model(day), init, ts)["R"][-1])(
        jnp.array([10.0, 10])
    )
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)
    vary = {"beta.times[0]": [10], "gamma.times[0]": [10]}
    swept = je.sweep(model([5, 5]), init, ts, vary, "trajectory", gradients=True)[
        "trajectory_gradient"
    ]
    np.testing.assert_allclose(swept[0, -1, 2], expected, rtol=1e-4)
    np.testing.assert_allclose(swept[0, :11], 0, atol=1e-9)
    # An optimiser drawn to that corner tries every float near it.
    vary["beta.times[0]"] = 10 - np.arange(40) * np.spacing(10.0)
    near = je.sweep(
        model([5, 5]), init, ts, vary | {"gamma.times[0]": 10}, "trajectory", gradients=True
    )
    np.testing.assert_allclose(near["trajectory_gradient"][:, -1, 2, 0], expected[0], rtol=1e-4)


class Campaign(je.Model):
    doses: float = 0.0
    imports: float = 0.0
    growth: float = 0.0
    compartments = ("S", "I", "V")
    infected = ("I",)

    def flows(self, t, y):
        return [
            je.Flow("waiting", "S", "V", 0.01 * y.S),
            je.Flow("doses", "S", "V", self.doses),
            je.Flow("imports", None, "I", jnp.where(t > 33.3, self.imports, 0)),
            je.Flow("growth", None, "V", self.growth * y.V**2),
        ]


def test_a_flow_that_drains_an_empty_compartment_is_named():
    with pytest.warns(je.JaxepiWarning, match="S is negative.*the flow 'doses' drains"):
        je.simulate(Campaign(doses=1000), {"S": 500}, days(10))


def test_a_jump_that_no_schedule_names_is_still_crossed():
    assert je.simulate(Campaign(imports=2), {"S": 500}, days(50))["I"][-1] == pytest.approx(33.4)
    swept = je.sweep(Campaign(), {"S": 500}, [0, 50], {"imports": [2], "growth": [0]})
    assert swept["final"][0, 1] == pytest.approx(33.4)


@pytest.mark.slow
def test_a_solution_that_blows_up_is_no_result():
    with pytest.raises(je.SolveError, match="stopped being finite"):
        je.simulate(Campaign(growth=1), {"V": 1}, days(2))
    with pytest.warns(je.JaxepiWarning, match="1 could not be solved"):
        swept = je.sweep(Campaign(), {"V": 1}, [0, 2], {"imports": 0, "growth": [1, 0.25]})
    np.testing.assert_allclose(swept["final"][:, 2], [np.nan, 2], rtol=1e-5)


def test_vaccination_is_not_incidence():
    solution = je.simulate(SIRVaccination(beta=0, phi2=0.1), {"S": 990, "I": 10}, days(50))
    assert solution["S"][-1] < 200
    assert not solution.incidence().any()


def test_python_floats_share_one_compilation():
    traces = []

    class Counted(SIR):
        def flows(self, t, y):
            traces.append(t)
            return super().flows(t, y)

    def run(beta):
        je.simulate(eqx.tree_at(lambda m: m.beta, Counted(), beta), {"S": 99, "I": 1}, [0, 10])
        je.simulate(Counted(beta=beta), {"S": 99 + beta, "I": 1}, [0, 10 + beta])
        je.sweep(
            Counted(beta=beta), {"S": 99, "I": beta}, [0, 10], {"gamma": [0.1] * int(9 * beta)}
        )

    run(1)
    first = len(traces)
    for beta in np.linspace(0.5, 2, 20).tolist():
        run(beta)
    assert len(traces) == first < 20
