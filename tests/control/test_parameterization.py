import numpy as np
import pytest
from scipy.integrate import quad

import jaxepi as je
from jaxepi.control.parameterization import parameterize

EDGES = np.linspace(0, 40, 5)
GROUPED = je.stratify(je.models.SIR(beta=0.5), np.eye(2), labels=["a", "b"], infector=["beta"])


@pytest.mark.parametrize("usual", [je.Steps([13.3], [0.5, 0.3]), je.Seasonal(0.4, 0.2, 17)])
def test_effort_is_measured_from_a_schedule_already_there(usual):
    controls = parameterize(je.models.SIR(beta=usual), {"beta": (0, 1)}, 3, 2, EDGES, je.Linear)
    levels = np.random.default_rng(0).uniform(size=(5, 1))

    def gap(t):
        own = 0.4 * (1 + 0.2 * np.cos(2 * np.pi * t / 17))
        own = own if isinstance(usual, je.Seasonal) else 0.5 if t < 13.3 else 0.3
        return 3 * (np.interp(t, EDGES, levels[:, 0]) - own) ** 2

    effort, gradient = controls.effort(levels)
    assert effort == pytest.approx(quad(gap, 0, 40, points=[*EDGES, 13.3])[0], rel=1e-10)
    nudges = 1e-4 * np.eye(5)[..., None]
    differences = (controls.effort(levels + nudges)[0] - controls.effort(levels - nudges)[0]) / 2e-4
    np.testing.assert_allclose(gradient[:, 0], differences, rtol=1e-7)


def test_a_late_linear_plan_leaves_the_past_alone():
    controls = parameterize(GROUPED, {"beta[b]": (0, 1)}, 1, 2, EDGES + 10, je.Linear)
    beta = controls.schedules(np.full((5, 1), 0.1), GROUPED)["beta"]
    np.testing.assert_allclose(
        beta(np.array([0, 9.9999, 10])), [[0.5, 0.5], [0.5, 0.5], [0.5, 0.1]]
    )


def test_a_value_for_each_group_gives_a_control_for_each():
    model = GROUPED.replace(beta=[0.5, 0.4])
    controls = parameterize(model, {"beta": (0, 1)}, {"beta[b]": 7}, 2, EDGES, je.Steps)
    assert controls.paths == ("beta[a]", "beta[b]")
    assert controls.effort(np.zeros((4, 2)))[0] == pytest.approx(40 * (0.5**2 + 7 * 0.4**2))


@pytest.mark.parametrize(
    ("model", "names", "begin", "message"),
    [
        (GROUPED, ["beta", "beta[a]"], 0, "twice"),
        (GROUPED, ["beta[0]", "beta[a]"], 0, "twice"),
        (GROUPED.replace(beta=je.Steps([5], [1, 2])), ["beta[a]"], 0, "already follows"),
        (je.models.SIR(beta=je.Steps([5], [1, 2])), ["beta"], 1, "already follows"),
        (je.models.SIR(beta=je.Steps([5], [1, 2])), ["beta.values[0]"], 0, "part of a schedule"),
    ],
)
def test_controls_that_clash_are_refused(model, names, begin, message):
    with pytest.raises(je.InputError, match=message):
        parameterize(model, dict.fromkeys(names, (0, 1)), 1, 2, EDGES + begin, je.Linear)
