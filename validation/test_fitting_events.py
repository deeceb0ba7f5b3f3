"""A fit recovers a pulse's share and a triggered beta from a course that SciPy pieced together."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je


def test_a_pulse_and_a_trigger_are_fitted():
    def slope(t, y, beta):
        return [-beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - 0.2 * y[1]]

    def lockdown(t, y, beta):
        return y[1] - 500

    lockdown.terminal, ts, exact = (
        True,
        np.arange(0.0, 46, 3),
        {"rtol": 1e-10, "dense_output": True},
    )
    first = solve_ivp(slope, (0, 5), [9990, 10], args=(0.6,), **exact)
    second = solve_ivp(
        slope, (5, 45), first.y[:, -1] * [0.7, 1], args=(0.6,), events=lockdown, **exact
    )
    third = solve_ivp(slope, (second.t[-1], 45), second.y[:, -1], args=(0.3,), **exact)
    ill = [next(leg for leg in (first, second, third) if t <= leg.t[-1]).sol(t)[1] for t in ts]
    model = je.add_events(
        je.models.SIR(0.5, 0.2),
        je.Pulse("S", "R", share=0.2, at=5, name="campaign"),
        je.Trigger("lockdown", when="I", above=500, set={"beta": "beta / 2"}),
    )
    options = {"observe": {"I": "ill"}, "free": ["beta", "campaign_share"], "starts": 1}
    found = je.fit(model, {"S": 9990, "I": 10}, {"day": ts, "ill": ill}, **options)
    assert found.parameters == pytest.approx({"beta": 0.6, "campaign_share": 0.3}, rel=1e-5)
