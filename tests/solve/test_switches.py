"""Conditions on time: every switch is found, and both solvers land on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import switches


def campaign(rate, **parameters):
    """S = S0 exp(-integral of the rate), so a pulse that is stepped over shows."""

    class Campaign(je.Model):
        a: float = 50.0
        b: float = 1.0
        compartments, infected = ("S", "V"), ("V",)

        def flows(self, t, y):
            return [je.Flow("doses", "S", "V", infection=False, rate=rate(t, self.a, self.b) * y.S)]

    return Campaign(**parameters)


def yearly(t, day, days):
    return jnp.where(jnp.cos(2 * np.pi * (t - day) / 365) > jnp.cos(np.pi * days / 365), 0.1, 0)


KNOTS = np.array([10.0, 20, 21, 700])
FOUND = {
    "cosine": (yearly, [49.5, 50.5, 414.5, 415.5]),
    "square": (lambda t, a, b: jnp.where((t - a) ** 2 < 1e-12, 1, 0), [50 - 1e-6, 50, 50 + 1e-6]),
    "expanded": (lambda t, a, b: jnp.where(t * t - 100 * t + 2499 < 0, 1, 0), [49, 51]),
    "remainder": (lambda t, a, b: jnp.where((t - a) % 365 < b, 1, 0), [50, 51, 415, 416]),
    "logarithm": (lambda t, a, b: (jnp.log(t) > jnp.log(a)) * (t < a + b), [50, 51]),
    "triangle": (lambda t, a, b: jnp.maximum(0, b - jnp.abs(t - a)), [49, 50, 51]),
    "table": (lambda t, a, b: jnp.arange(3.0)[(t / 300).astype(int)], [300, 600]),
    "interpolated": (lambda t, a, b: jnp.interp(t, KNOTS, np.arange(4.0)), KNOTS),
    "cond": (lambda t, a, b: jax.lax.cond(t < a, lambda: 1.0 * (t > b), lambda: 0.0), [1, 50]),
    "root": (lambda t, a, b: jnp.where(jnp.sqrt(a - t) > 7, 1, 0), [1, 50]),
    "pole": (lambda t, a, b: jnp.where(b / (t - a) > 1, 1, 0), [50, 51]),
}


@pytest.mark.parametrize("name", FOUND)
def test_each_switch_is_found(name):
    rate, expected = FOUND[name]
    model = campaign(rate)
    found = switches.between(model, 0, 730)
    np.testing.assert_allclose(found[found > 1e-9], expected, rtol=0, atol=1e-9)


def test_a_condition_on_a_schedule_and_in_each_group():
    model = campaign(lambda t, a, b: jnp.where(a > b, 1, 0), a=je.Linear([0, 10, 20], [0, 10, 0]))
    grouped = je.connect(model.replace(b=[1, 4]), np.zeros((2, 2)), infectious=["V"])
    np.testing.assert_allclose(switches.between(grouped, 0.5, 30), [1, 4, 10, 16, 19, 20])


def test_the_search_agrees_with_a_fine_grid_on_random_curves():
    rng, grid = np.random.default_rng(0), np.linspace(0, 20, 400_001)

    def curve(t, c, np):
        return np.sin(c[0] * t) * np.exp(-c[1] * t / 9) - c[2] / (1 + t) - np.cos(c[3] * t) ** 3 / 2

    class Curve(je.Model):
        c: jax.Array
        compartments = ("S", "V")

        def flows(self, t, y):
            return [je.Flow("doses", "S", "V", jnp.where(curve(t, self.c, jnp) > 0.1, 1, 0))]

    for c in rng.uniform(0.2, 3, (20, 4)):
        expected = grid[1:][np.diff(curve(grid, c, np) > 0.1)]
        found = switches.between(Curve(c), 0, 20)
        crossings = found[np.abs(curve(found, c, np) - 0.1) < 1e-9]
        np.testing.assert_allclose(crossings, expected, rtol=0, atol=5e-5)


class Campaigns(je.Model):
    days: float = 1.0
    week_a: float = 3.3
    week_b: float = 3.3
    u: float = je.Steps([100, 101], [0, 0.1, 0], period=365)
    v: float = je.Steps([100, 101], [0, 0.1, 0], period=365)
    compartments = ("yearly", "tied", "smooth", "repeating")

    def flows(self, t, y):
        rates = (
            yearly(t, 50, self.days),
            0.01 * (t / 7 < self.week_a) + 0.02 * (t / 7 < self.week_b),
            jnp.exp(-(((t - 900) / 0.1) ** 2)),
            self.u + 2 * self.v,
        )
        return [
            je.Flow(c, c, None, r * y[c]) for c, r in zip(self.compartments, rates, strict=True)
        ]


@pytest.mark.parametrize("solver", ["simulate", "sweep"])
@pytest.mark.slow
def test_ten_years_of_pulses_and_the_gradient_in_each_switch(solver):
    at = {"days": 1.0, "week_a": 3.3, "week_b": 3.3, "u.times[0]": 100.0, "v.times[0]": 100.0}
    model, init, ts = Campaigns(), dict.fromkeys(Campaigns.compartments, 1), [0, 3650]

    def final(values):
        solution = je.simulate(model.replace(dict(zip(at, values, strict=True))), init, ts)
        return (jnp.stack(list(solution.final.values())),) * 2

    if solver == "simulate":
        gradient, left = jax.jit(jax.jacrev(final, has_aux=True))(np.array(list(at.values())))
    else:
        swept = je.sweep(
            model, init, ts, {k: [v] for k, v in at.items()}, gradients=True, rtol=1e-8
        )
        gradient, left = swept["final_gradient"].values[0], swept["final"].values[0]
    np.testing.assert_allclose(-np.log(left), [1, 0.03 * 23.1, 0.1 * np.sqrt(np.pi), 3], rtol=1e-6)
    exact = [[-1, 0, 0, 0, 0], [0, -0.07, -0.14, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 1, 2]]
    np.testing.assert_allclose(gradient / left[:, None], exact, atol=1e-5)


@pytest.mark.slow
def test_each_member_has_its_own_switches_and_daily_outputs():
    model = campaign(lambda t, a, b: jnp.where(t % a < b, 0.1, 0))
    periods, ts = np.array([3, 7, 7.5, 100]), np.arange(31.0)
    found = je.sweep(model, {"S": 1}, ts, {"a": periods}, "trajectory")["trajectory"][..., 0]
    whole, part = np.divmod(ts, periods[:, None])
    np.testing.assert_allclose(found, np.exp(-0.1 * (whole + np.minimum(part, 1))), rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        (lambda t, a, b: jnp.where(jnp.arctan2(t, a) > b, 1, 0), "'atan2'"),
        (lambda t, a, b: jax.lax.fori_loop(0, 3, lambda i, r: r + (t > i), 0.0), "'scan'"),
        (lambda t, a, b: jnp.maximum(b * jnp.cos(t), jnp.cos(t)), "all but coincide"),
    ],
)
def test_switches_that_cannot_be_located_are_warned_of(rate, cause):
    with pytest.warns(je.JaxepiWarning, match=f"{cause}.*je.Steps"):
        switches.check(campaign(rate), np.array([0.0, 100]))
