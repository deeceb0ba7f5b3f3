"""Fits of harder models: slow rates, schedules, groups, priors and stiffness."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import jaxepi as je
from jaxepi.inference import density
from jaxepi.inference.layout import in_tiles
from jaxepi.inference.observation import expectation
from tests.analysis import written

VITAL = {"free": ["beta", "gamma", "mu"], "observe": {"I": "infected"}}


@pytest.mark.slow
def test_sir_vital_is_recovered_from_several_years(sir):
    ts, truth = 30.0 * np.arange(61), np.array([0.3, 0.1, 1 / 700])
    infected = sir(*truth[:2], ts, (99_900, 100, 0), truth[2])[1]
    data = {"day": ts, "infected": infected + np.random.default_rng(0).normal(0, 30, len(ts))}
    found = je.fit(je.models.SIRVital(), {"S": 99_900, "I": 100}, data, **VITAL)
    estimates, errors = found.to_pandas().to_numpy().T
    assert estimates == pytest.approx(truth, rel=0.01)
    assert np.all(np.abs(estimates - truth) < 3 * errors)


@pytest.mark.parametrize("truth", [(1.5, 0.21, 4.9e-4), (1.49, 0.233, 8.5e-4), (0.82, 0.3, 1.6e-3)])
@pytest.mark.slow
def test_a_birth_rate_that_only_times_the_later_waves(truth):
    (beta, gamma, mu), ts = truth, 7.0 * np.arange(105)

    def slope(y, t):
        return [mu - beta * y[0] * np.exp(y[1]) - mu * y[0], beta * y[0] - gamma - mu]

    logs = odeint(slope, [1 - 1e-4, np.log(1e-4)], ts, rtol=1e-11, atol=1e-12, mxstep=10**5)[:, 1]
    infected = 1e6 * np.exp(logs) * np.random.default_rng(0).normal(1, 0.02, len(ts))
    data = {"day": ts, "infected": infected}
    found = je.fit(je.models.SIRVital(), {"S": 999_900, "I": 100}, data, **VITAL)
    assert list(found.parameters.values()) == pytest.approx(truth, rel=0.02)


def test_mu_is_not_identifiable_from_a_fortnight(school):
    # Blank rows bring the data to the length that the test above has compiled for.
    data = {"day": np.arange(20), "infected": np.append(school["infected"], [np.nan] * 5)}
    with pytest.warns(je.JaxepiWarning) as caught:
        found = je.fit(je.models.SIRVital(), {"S": 762, "I": 1}, data, **VITAL)
    assert "Not identifiable from these data: mu." in str(caught[0].message)
    assert (found.converged, found.unidentifiable, found.at_bound) == (True, ("mu",), ("mu",))
    assert found.parameters["beta"] == pytest.approx(1.66665, rel=1e-4)
    assert np.isnan(found.standard_errors["mu"])
    _, lower, upper = found.intervals("mu", method="profile").loc["mu"]
    assert lower == 0
    assert 0.01 < upper < 0.05
    with pytest.warns(je.JaxepiWarning, match="understate"):
        found.sample(5)


# With seeds 7 and 28 the best day is on a row, where the loss has a corner and no zero slope.
@pytest.mark.parametrize("seed", [0, 1, 2, 7, 28])
@pytest.mark.parametrize("form", ["schedule", "if"])
@pytest.mark.slow
def test_the_day_and_depth_of_a_lockdown(sir, form, seed):
    ts, start = np.arange(60.0), (99_990, 10, 0)

    def infected(before, after, day):
        first = sir(before, 0.2, np.append(ts[ts < day], day), start)
        return np.append(first[1, :-1], sir(after, 0.2, ts[ts >= day] - day, first[:, -1])[1])

    data = infected(0.45, 0.15, 24) * np.random.default_rng(seed).lognormal(0, 0.1, len(ts))
    init = {"S": 99_990, "I": 10, "R": 0}
    model, free = je.models.SIR(beta=je.Steps([35], [0.3, 0.3]), gamma=0.2), ["beta", "beta.times"]
    names = ["beta.values[0]", "beta.values[1]", "beta.times[0]"]
    if form == "if":
        guesses = {"before": 0.3, "after": 0.3, "day": 35}
        flows = "S > I: if(t < day, before, after)*S*I/1e5", "I > R: 0.2*I"
        model, free = written.model("I", init, guesses, *flows)[0], (names := list(guesses))
    found = je.fit(
        model,
        init,
        {"day": ts, "infected": data},
        observe={"I": "infected"},
        free=free,
        likelihood="lognormal",
    )
    assert list(found.parameters) == names
    estimates = list(found.parameters.values())
    assert estimates == pytest.approx([0.45, 0.15, 24], rel=0.03)
    best = optimize.least_squares(lambda x: np.log(infected(*x) / data), [0.45, 0.15, 24.2])
    assert found.sum_of_squares <= 2 * best.cost * (1 + 1e-6)
    spread = np.sqrt(found.sum_of_squares / len(ts))
    expected = stats.lognorm(spread, scale=infected(*estimates)).logpdf(data).sum()
    assert found.log_likelihood == pytest.approx(expected)


@pytest.mark.slow
def test_groups_starting_values_cumulative_counts_and_a_prior():
    contacts, sizes, ts = (
        np.array([[2, 0.5], [1, 1]]),
        np.array([3000.0, 5000]),
        4.0 * np.arange(15),
    )

    def series(beta, seeds):
        s0, i0 = sizes, np.array([seeds, 0])

        def slope(y, t):
            new = beta * y[:2] * (contacts @ (y[2:] / (s0 + i0)))
            return np.r_[-new, new - 0.25 * y[2:]]

        y = odeint(slope, np.r_[s0, i0], ts, rtol=1e-11, atol=1e-11)
        return np.array([y[:, 2] + y[:, 3], 40 + s0[1] - y[:, 1]])

    ill, total = series(0.2, 6) + np.random.default_rng(0).normal(0, 5, (2, 15)) * (ts > 0)
    found = je.fit(
        je.stratify(je.models.SIR(beta=0.1, gamma=0.25), contacts, labels=["young", "old"]),
        {"S": sizes},
        {"day": ts, "ill": ill, "total": np.maximum.accumulate(total)},
        observe={"I": "ill", "cumulative(infection[old])": "total"},
        free=["beta", "I[young]"],
        priors={"I": "normal(5, 0.2)"},
    )

    def loss(x):
        misses = series(*x) - [ill, np.maximum.accumulate(total)]
        return 29 / 2 * np.log(np.sum(misses**2)) - stats.norm(5, 0.2).logpdf(x[1])

    best = optimize.minimize(loss, [0.2, 6], method="Nelder-Mead", options={"xatol": 1e-8})
    assert list(found.parameters.values()) == pytest.approx(best.x, rel=1e-5)
    assert found.init["I"] == pytest.approx([best.x[1], 0], rel=1e-5)


@pytest.mark.slow
def test_a_stiff_model_is_fitted_by_the_implicit_solver(fit_school):
    # A latent period of a fraction of a second makes this the SIR model.
    found = fit_school(je.models.SEIRS(beta=1.5, sigma=1e6, gamma=0.5, omega=0), starts=2)
    assert found._estimate.posterior.layout.stiff
    assert found.parameters == pytest.approx({"beta": 1.66665, "gamma": 0.442027}, rel=1e-4)


@pytest.mark.slow
def test_many_unknowns_take_reverse_mode(fit_school, fitted, sir, monkeypatch):
    modes, solve_tile = [], expectation.solve_tile

    def spy(*arguments, reverse, **options):
        modes.append(reverse)
        return solve_tile(*arguments, reverse=reverse, **options)

    monkeypatch.setattr(expectation, "solve_tile", spy)
    few = fitted._estimate.posterior
    few = functools.partial(
        density.log_density, few.layout, few.arrays, few.padded(few.data.values)
    )
    jax.make_jaxpr(jax.grad(few))(np.array([1.6, 0.4]))
    assert set(modes) == {False}

    # One more than forward mode takes. Newton's stage is cut out, to see where Optax's ends.
    knots, ts, ends = np.linspace(0, 14, 65), np.linspace(0, 14, 120), []
    data = {"day": ts, "infected": sir(1.7, 0.45, ts)[1]}

    def stop(program, width, jobs, *shared, **options):
        ends.append(in_tiles(program, 1, jobs, *shared, **options)[0][0])
        raise InterruptedError

    monkeypatch.setattr("jaxepi.inference.optimize.refit.in_tiles", stop)
    modes.clear()
    model = je.models.SIR(beta=je.Linear(knots, np.ones(65)), gamma=0.45)
    with pytest.raises(InterruptedError):
        fit_school(model, data=data, free="beta", starts=1)
    assert set(modes) == {True}
    infected = sir(lambda t: np.interp(t, knots, np.exp(ends[0])), 0.45, ts)[1]
    before, after = (np.std(i - data["infected"]) for i in (sir(1, 0.45, ts)[1], infected))
    assert after < before / 5
