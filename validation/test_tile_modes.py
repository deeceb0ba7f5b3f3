"""The tuned path's other ways through a sweep give what is known of them."""

import itertools

import numpy as np
import pytest
from scipy.integrate import odeint

import jaxepi as je

INIT, TS = {"S": 0.99, "I": 0.01}, np.linspace(0, 60, 4)


def burden(point):
    """The sum of I at the output times. `point` has a switch time, then the level of each leg."""
    times, y, total = np.arange(1.0, len(point) - 1) + 0.25, [0.99, 0.01], 0.01
    times[0] = point[0]
    edges = np.union1d(times, TS)
    for start, end in itertools.pairwise(edges):
        beta = point[1 + np.sum(times <= start)]

        def field(y, _, beta=beta):
            return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.1 * y[1]]

        y = odeint(field, y, [start, end], rtol=1e-12, atol=1e-14)[-1]
        total += y[1] * (end in TS)
    return total


# In forward mode, a matrix of more than 35 directions is a large constant for one kernel.
@pytest.mark.parametrize("levels", [38, 50], ids=["forward", "reverse"])
def test_many_gradients_of_a_path_against_finite_differences(levels):
    points = np.random.default_rng(0).uniform(0.2, 0.6, (1 + levels, 3))
    names = ["beta.times[0]", *(f"beta.values[{i}]" for i in range(levels))]
    model = je.models.SIR(beta=je.Steps(np.arange(1, levels) + 0.25, np.ones(levels)), gamma=0.1)
    vary, own = dict(zip(names, points, strict=True)), {"burden": lambda m: m["I"].sum()}
    found = je.sweep(model, INIT, TS, vary, own, gradients=True, rtol=1e-9)
    point, steps = points[:, 1], 1e-4 * np.eye(len(points))
    assert found["burden"][1] == pytest.approx(burden(point), rel=1e-7)
    expected = [(burden(point + h) - burden(point - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(found["burden_gradient"][1], expected, rtol=1e-4, atol=1e-7)


class Explosive(je.Model):
    rate: float

    compartments = ("A",)

    def flows(self, t, y):
        return [je.Flow("growth", None, "A", self.rate * y.A**2)]


def test_a_path_that_fails_late_is_void_from_its_start():
    with pytest.warns(je.JaxepiWarning, match="1 of 2"):
        found = je.sweep(Explosive(1.0), {"A": 1}, TS, {"rate": [0.01, 0.02]}, "trajectory")
    np.testing.assert_allclose(found["trajectory"][0, :, 0], 1 / (1 - 0.01 * TS), rtol=1e-5)
    assert np.isnan(found["trajectory"][1]).all()


@pytest.mark.parametrize("groups", [0, 16])
def test_no_lane_rounds_otherwise_than_the_first(groups):
    model = je.models.SEIRS()
    if groups:
        model = je.stratify(model, np.random.default_rng(0).uniform(0, 0.1, (groups, groups)))
    found = je.sweep(model, INIT, TS, {"beta": np.repeat([0.3, 0.5, 0.9], 64)}, "trajectory")
    paths = found["trajectory"].values.reshape(3, 64, -1)
    np.testing.assert_array_equal(paths, np.broadcast_to(paths[:, :1], paths.shape))
