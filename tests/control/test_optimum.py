import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import jaxepi as je
from jaxepi.control import optimum
from jaxepi.control.optimization import sqp

TS = np.linspace(0, 60, 1201)
TIGHT = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-13}


def as_function(schedule):
    times, values = np.asarray(schedule.times), np.asarray(schedule.values)
    return lambda t: np.interp(t, times, values)


def sir(u=lambda t: 0, beta=lambda t: 0.5, gamma=0.2, infected=0.01):
    """By SciPy, in shares of 1000: S, I, the integral of I, and doses."""

    def field(t, y):
        new, doses = beta(t) * y[0] * y[1] / (0.99 + infected), u(t) * y[0]
        return [-new - doses, new - gamma * y[1], y[1], doses]

    return solve_ivp(field, (0, 60), [0.99, infected, 0, 0], t_eval=TS, **TIGHT).y


def cost_of(u):
    return sir(u)[2, -1] + 10 * simpson([u(t) ** 2 for t in TS], x=TS)


def pontryagin():
    """The forward-backward sweep for H = I + 10 u^2 + p S' + q I', with u from 0 to 0.1."""
    u = np.zeros_like(TS)
    for _ in range(200):
        control = CubicSpline(TS, u)
        state = CubicSpline(TS, sir(control)[:2].T)

        def adjoint(t, y, state=state, control=control):
            (s, i), (p, q) = state(t), y
            return [(p - q) * 0.5 * i + p * control(t), -1 + (p - q) * 0.5 * s + 0.2 * q]

        p = solve_ivp(adjoint, (60, 0), [0, 0], t_eval=TS[::-1], rtol=1e-7, atol=1e-9).y[0, ::-1]
        best = np.clip(p * state(TS)[:, 0] / 20, 0, 0.1)
        if np.abs(best - u).max() < 1e-5:
            return best
        u = 0.6 * u + 0.4 * best
    raise AssertionError("the sweep did not converge")


def test_the_optimum_is_pontryagins(plan, vaccinating):
    u = pontryagin()
    least = cost_of(lambda t: np.interp(t, TS, u))
    # These three figures stand in docs/control.md.
    assert plan.optimal.cost / least - 1 == pytest.approx(0.00053, abs=5e-6)
    # What gap there is comes from straight pieces at a corner, so it closes with more of them.
    fine = vaccinating(pieces=80, starts=1)
    assert fine.optimal.cost == pytest.approx(least, rel=1e-5)
    gap = as_function(fine.schedules["phi2"])(TS) - u
    assert np.linalg.norm(gap) < 0.002 * np.linalg.norm(u)
    assert plan.converged


def test_reported_costs_are_scipys(plan):
    u = as_function(plan.schedules["phi2"])
    assert plan.optimal.cost == pytest.approx(cost_of(u), rel=1e-7)
    assert plan.optimal.totals["I"] == pytest.approx(1000 * sir(u)[2, -1], rel=1e-7)
    assert plan.nothing.cost == pytest.approx(cost_of(lambda t: 0), rel=1e-8)
    steady = minimize_scalar(lambda c: cost_of(lambda t: c), bracket=(0.01, 0.1))
    assert plan.constant.cost == pytest.approx(steady.fun, rel=1e-7)
    assert plan.constant_values["phi2"] == pytest.approx(steady.x, rel=1e-3)


@pytest.mark.parametrize("people", [1, 1e9])
def test_counts_and_proportions_have_one_optimum(plan, vaccinating, people):
    scaled = vaccinating({"S": 0.99 * people, "I": 0.01 * people})
    assert scaled.optimal.cost == pytest.approx(plan.optimal.cost, rel=1e-7)
    np.testing.assert_allclose(scaled.to_pandas(), plan.to_pandas(), atol=1e-5)


def test_the_unit_of_cost_does_not_matter(plan, vaccinating):
    dear = vaccinating(cost={"I": 1e9}, effort={"phi2": 1e10})
    np.testing.assert_allclose(dear.to_pandas(), plan.to_pandas(), atol=1e-5)


def test_a_needlessly_wide_range_does_not_matter(vaccinating):
    tight, wide = (vaccinating(controls={"phi2": (0, high)}) for high in (0.2, 20))
    assert wide.optimal.cost == pytest.approx(tight.optimal.cost, rel=1e-5)


def test_the_plan_is_an_ordinary_model(plan, tmp_path):
    expected = 1000 * sir(as_function(plan.schedules["phi2"]))[0, -1]
    swept = je.sweep(plan.model, plan.init, [0, 60], {"gamma": [0.2, 0.3]}, outputs=["final"])
    assert swept["final"].sel(compartment="S")[0] == pytest.approx(expected, rel=1e-4)
    plan.save(tmp_path / "plan.toml")
    model, init = je.load_model(tmp_path / "plan.toml")
    assert je.simulate(model, init, [0, 60])["S"][-1] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(je.InputError, match="exists"):
        plan.save(tmp_path / "plan.toml")


LIMITED = {"cost": {"infection": 1}, "effort": 0, "cap": {"I": 900}}


def test_a_stock_of_doses_is_spent_at_once(vaccinating):
    found = vaccinating(**LIMITED, budget={"vaccination": 300})
    doses = 1000 * sir(as_function(found.schedules["phi2"]))[3, -1]
    assert 299.99 < doses <= 300
    assert found.optimal.constraints[1].value == pytest.approx(doses, rel=1e-7)
    levels = found.to_pandas()["phi2"].to_numpy()
    assert levels[0] == pytest.approx(0.1)
    assert levels[2:].max() < 1e-5


def test_a_linear_effort_keeps_its_budget(vaccinating):
    found = vaccinating(effort=0.01, power=1, budget={"effort": 0.005})
    area = np.trapezoid(as_function(found.schedules["phi2"])(TS), TS)
    assert 0.4999 < area <= 0.5
    assert found.constant_values["phi2"] == pytest.approx(0.5 / 60, rel=1e-5)


def test_infeasibility_is_reported_with_the_least_peak(vaccinating):
    least = 1000 * sir(lambda t: 0.1)[1].max()
    roomy = LIMITED | {"budget": {"vaccination": 1000}}
    with pytest.raises(je.control.InfeasibleError, match=r"infeasible.*I peaks at") as caught:
        vaccinating(**roomy | {"cap": {"I": 0.999 * least}})
    assert caught.value.constraints[0].value == pytest.approx(least, rel=1e-4)
    assert vaccinating(**roomy | {"cap": {"I": 1.001 * least}}).optimal.feasible


def test_a_schedule_can_keep_limits_that_no_constant_does(vaccinating):
    found = vaccinating(**LIMITED | {"cap": {"I": 100}}, budget={"vaccination": 350})
    assert found.optimal.feasible
    assert not found.constant.feasible
    assert repr(found).count("NO") == 2


def test_a_coarse_search_is_caught_and_refined(plan, vaccinating, monkeypatch):
    monkeypatch.setattr(optimum, "_AGREEMENT", 1e-9)
    monkeypatch.setattr(optimum, "_RTOLS", (1e-2,))
    with pytest.raises(je.SolveError, match="disagree"):
        vaccinating()
    monkeypatch.setattr(optimum, "_RTOLS", (1e-2, 1e-11))
    assert vaccinating().optimal.cost == pytest.approx(plan.optimal.cost, rel=1e-6)


def test_a_search_cut_short_says_so(vaccinating, monkeypatch):
    monkeypatch.setattr(sqp, "_ROUNDS", 1)
    with pytest.warns(je.JaxepiWarning, match="still improving"):
        found = vaccinating(**LIMITED, budget={"vaccination": 300})
    assert "NOT CONVERGED" in repr(found)


def test_a_plan_worse_than_nothing_says_so(vaccinating):
    with pytest.warns(je.JaxepiWarning, match="Doing nothing"):
        vaccinating(controls={"phi2": (0.5, 1)})


def test_a_compartment_may_start_right_at_its_cap(vaccinating):
    found = vaccinating({"S": 100, "I": 900}, **LIMITED, budget={"vaccination": 300})
    assert found.optimal.constraints[0][3:] == (900, 1, True)


def test_stiffness_is_named(vaccinating):
    with pytest.raises(je.SolveError, match="too stiff"):
        vaccinating(controls={"phi2": (0, 1e7)})


class TestUncertainty:
    rng = np.random.default_rng(0)
    draws = {"beta": rng.uniform(0.35, 0.7, 10), "I": rng.uniform(5, 15, 10)}  # noqa: RUF012

    def runs(self, plan):
        u = as_function(plan.schedules["phi2"])
        pairs = zip(*self.draws.values(), strict=True)
        return np.array([sir(u, lambda t, b=b: b, infected=i / 1000) for b, i in pairs])

    @pytest.mark.slow
    def test_each_statistic_is_least_under_its_own_plan(self, vaccinating):
        mean, high = (
            vaccinating(draws=self.draws, quantile=q, cap={"I": 900}) for q in (None, 0.9)
        )
        costs = [self.runs(p)[:, 2, -1] + p.optimal.effort for p in (mean, high)]
        assert mean.optimal.cost == pytest.approx(costs[0].mean(), rel=1e-7)
        assert high.optimal.cost == pytest.approx(np.sort(costs[1])[8], rel=1e-7)
        assert mean.optimal.cost < 0.999 * costs[1].mean()
        assert high.optimal.cost < 0.999 * np.sort(costs[0])[8]

    def test_a_cap_holds_in_the_share_of_draws_asked_for(self, vaccinating):
        found = vaccinating(draws=self.draws, cost={"I": 0}, cap={"I": 150}, confidence=0.8)
        peaks = np.sort(1000 * self.runs(found)[:, 1].max(axis=1))
        assert 149.9 < peaks[7] <= 150 < peaks[8]
        assert found.optimal.constraints[0].share == 0.8
        assert "Over 10 draws" in found._repr_html_()
        plt.close(found.plot())


@pytest.mark.slow
def test_one_group_in_steps_from_a_later_day():
    """A group that meets no other is SIR alone. Its drawn beta scales the control."""
    alone = je.models.SIR(beta=0.5, gamma=0.2)
    model = je.stratify(alone, np.eye(2), labels=["a", "65+"], infector=["beta"])
    found = je.control.optimize(
        model,
        {"S": 990, "I": 10},
        60,
        controls={"beta[65+]": (0.1, 0.5)},
        cap={"I[65+]": 100},
        draws={"beta": [0.6]},
        begin=4,
        pieces=7,
        schedule=je.Steps,
        starts=1,
    )
    times, values = map(np.asarray, (found.schedules["beta"].times, found.schedules["beta"].values))
    np.testing.assert_allclose(times, np.arange(4, 60, 8))
    assert np.all(values[:, 0] == 0.5)
    assert values[0, 1] == 0.5
    run = sir(beta=lambda t: 1.2 * values[np.searchsorted(times, t, side="right"), 1])
    assert 1000 * run[1].max() == pytest.approx(100, rel=2e-5)
    assert found.optimal.effort == pytest.approx(8 * np.sum((values - 0.5) ** 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": {}}, "Name a parameter"),
        ({"controls": ["phi2"]}, "must be a dict"),
        ({"controls": {"phi3": (0, 1)}}, "Did you mean"),
        ({"controls": {"S": (0, 1)}}, "is a compartment"),
        ({"controls": {"phi2": (0.2, 0.1)}}, "low and then a high"),
        ({"controls": {"phi2": 0.1}}, "low and then a high"),
        ({"controls": {"phi2": (0, np.inf)}}, "finite"),
        ({"controls": {"phi1": (0, 80)}}, "probability"),
        ({"controls": {"beta": (0.1, 0.9)}, "power": 1}, "one way only"),
        ({"cost": None}, "nothing to gain"),
        ({"cost": {"infections": 1}}, "Did you mean 'infection'"),
        ({"cost": {"I": -1}}, "cannot be negative"),
        ({"cost": {"I + I": 1}}, "twice"),
        ({"cost": {"I[old]": 1}}, "no groups"),
        ({"effort": {"beta": 1}}, "Unknown control"),
        ({"power": 3}, "1 or 2"),
        ({"cap": {"H": 1}}, "Unknown compartment"),
        ({"cap": {"I": 0}}, "positive"),
        ({"budget": 5}, "must be a dict"),
        ({"quantile": 0.9}, "needs draws"),
        ({"quantile": 90, "draws": {"beta": [1]}}, "between 0 and 1"),
        ({"draws": {"beta": [1, 2], "gamma": [1]}}, "one length"),
        ({"draws": {"beta": [1, np.nan]}}, "finite"),
        ({"draws": {"beta": np.ones(5000)}}, "limit"),
        ({"draws": {"phi2": [0.1, 0.2]}}, "both a control and uncertain"),
        ({"begin": 60}, "before the end"),
        ({"pieces": 10**9}, "pieces"),
        ({"starts": 0}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"schedule": "steps"}, "je.Linear or je.Steps"),
    ],
)
def test_bad_input_is_explained(vaccinating, options, message):
    with pytest.raises(je.InputError, match=message):
        vaccinating(**options)
