import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je
from jaxepi.inference import density
from jaxepi.inference.optimize import gradient_descent, refit

BETA, GAMMA = 1.66665, 0.442027
ESTIMATES = pytest.approx({"beta": BETA, "gamma": GAMMA}, rel=1e-5)


def test_boarding_school_matches_the_reference(fitted, school, sir):
    assert fitted.converged
    assert fitted.parameters == ESTIMATES
    assert list(fitted.standard_errors.values()) == pytest.approx([0.0254824, 0.0154111], rel=1e-4)
    assert fitted.sum_of_squares == pytest.approx(4416.26, rel=1e-5)
    assert fitted.r0 == pytest.approx(BETA / GAMMA, rel=1e-5)
    assert float(fitted.model.beta) == fitted.parameters["beta"]
    assert fitted.init == {"S": 762, "I": 1, "R": 0}
    mean = sir(BETA, GAMMA, school["day"])[1]
    best = stats.norm(mean, np.sqrt(4416.26 / 15)).logpdf(school["infected"]).sum()
    assert (fitted.log_likelihood, fitted.aic) == pytest.approx((best, 6 - 2 * best), rel=1e-6)
    assert fitted.noise_sd == pytest.approx(np.sqrt(4416.26 / 13), rel=1e-5)


@pytest.mark.parametrize("beta", [0.01, 0.1, 1, 10])
@pytest.mark.parametrize("gamma", [0, 0.1, 1, 10, 50])
def test_bad_starts(fit_school, beta, gamma):
    assert fit_school(je.models.SIR(beta=beta * BETA, gamma=gamma * GAMMA)).parameters == ESTIMATES


def test_simulated_outbreaks_are_recovered_from_the_defaults(fit_school, sir):
    random, days = np.random.default_rng(1), np.arange(15.0)
    for _ in range(25):
        gamma, r0, size = 10 ** random.uniform([-1.7, 0.2, 3], [0, 1, 7])
        ts = days * np.log(size) / (gamma * (r0 - 1)) / 7
        data = {"day": ts, "infected": sir(r0 * gamma, gamma, ts, (size, 1, 0))[1]}
        found = fit_school(init={"S": size, "I": 1}, data=data)
        assert found.parameters == pytest.approx({"beta": r0 * gamma, "gamma": gamma}, rel=1e-5)


def test_counts_and_proportions_agree(fit_school, fitted, school):
    data = {**school, "infected": school["infected"] / 763}
    found = fit_school(init={"S": 762 / 763, "I": 1 / 763}, data=data)
    assert found.parameters == ESTIMATES
    assert found.standard_errors == pytest.approx(fitted.standard_errors, rel=1e-4)


@pytest.mark.slow
def test_every_form_of_data(fit_school, school, tmp_path):
    frame = pd.DataFrame(school)
    frame.to_csv(tmp_path / "cases.csv", index=False)
    dates = pd.date_range("1978-01-21", periods=15)
    forms = [
        frame,
        tmp_path / "cases.csv",
        je.read_cases(frame),
        {name: list(values[::-1]) for name, values in school.items()},
        {"date": dates, "infected": school["infected"]},
        {**school, "day": school["day"] + 100},
    ]
    fits = [fit_school(data=data) for data in forms]
    assert [found.parameters for found in fits] == [ESTIMATES] * len(forms)
    assert [found.origin for found in fits] == [0, 0, 0, 0, "1978-01-21", 100]
    doubled = je.read_cases(frame.assign(infected=2 * frame["infected"]))
    assert fit_school(data=doubled, observe={"I": "infected / 2"}).parameters == ESTIMATES


@pytest.mark.parametrize("starts", [None, 1])
def test_ragged_regions_equal_their_single_fits(fit_school, school, starts):
    gappy = np.where(np.isin(school["day"], [3, 7, 8]), np.nan, school["infected"])
    regions = {
        "whole": school,
        "short": {name: values[:10] for name, values in school.items()},
        "gaps": {**school, "infected": gappy},
        "skipped": {name: values[~np.isnan(gappy)] for name, values in school.items()},
        "larger": {**school, "infected": 10 * school["infected"]},
    }
    inits = {name: {"S": 762, "I": 1} for name in regions} | {"larger": {"S": 7620, "I": 10}}
    fits = fit_school(init=inits, data=regions, starts=starts)
    for name, data in regions.items():
        alone = fit_school(init=inits[name], data=data)
        assert fits[name].parameters == pytest.approx(alone.parameters, rel=1e-5)
        assert fits[name].standard_errors == pytest.approx(alone.standard_errors, rel=1e-4)
    assert fits["larger"].parameters == ESTIMATES
    assert fits["gaps"].parameters == pytest.approx(fits["skipped"].parameters, rel=1e-5)
    assert fits["gaps"].parameters != ESTIMATES


def test_a_bound_that_binds_is_named(fit_school, school, sir):
    with pytest.warns(je.JaxepiWarning, match="On a bound: gamma = 0.3"):
        found = fit_school(bounds={"gamma": (None, 0.3)})
    best = optimize.least_squares(
        lambda x: sir(x[0], 0.3, school["day"])[1] - school["infected"], [1.5], ftol=1e-13
    )
    assert found.parameters == pytest.approx({"beta": best.x[0], "gamma": 0.3}, rel=1e-4)
    assert (found.converged, found.at_bound) == (True, ("gamma",))
    assert np.isnan(found.standard_errors["gamma"])
    assert found.sample(500)["gamma"].max() <= 0.3


def test_an_outbreak_that_cannot_start_has_not_converged(fit_school):
    with pytest.warns(je.JaxepiWarning, match="did not converge.*no effect"):
        found = fit_school(init={"S": 763})
    assert not found.converged
    assert np.isnan(list(found.standard_errors.values())).all()
    assert "NOT CONVERGED" in repr(found)
    for ask in (found.intervals, found.forecast, lambda: found.sample(3)):
        with pytest.raises(je.SolveError, match="did not converge"):
            ask()


def test_a_fit_cut_short_has_not_converged(fit_school, monkeypatch):
    monkeypatch.setattr("jaxepi.inference.optimize.refit.MOST_ITERATIONS", 2)
    with pytest.warns(je.JaxepiWarning, match="did not converge"):
        assert not fit_school(starts=1, steps=0).converged


@pytest.mark.slow
def test_the_users_optimiser_drives_the_first_stage(fit_school, monkeypatch):
    # With one iteration, the second stage only evaluates where the first one ended.
    monkeypatch.setattr("jaxepi.inference.optimize.refit.MOST_ITERATIONS", 1)
    optimizer = optax.lbfgs()
    assert fit_school(optimizer=optimizer, starts=1).parameters == ESTIMATES
    with pytest.warns(je.JaxepiWarning, match="did not converge"):
        assert fit_school(optimizer=optimizer, starts=1, steps=1).parameters != ESTIMATES


def test_a_line_search_is_given_the_true_loss():
    def loss(u):
        return jax.numpy.sum(jax.numpy.cosh(u - 3))

    def update(gradient, state, u, *, value_fn, **_):
        """One step to the best of some far places, which no local model could rank."""
        places = jax.numpy.arange(-5.0, 6)[:, None]
        return places[jax.vmap(value_fn)(places).argmin()] - u, state

    optimizer = optax.GradientTransformationExtraArgs(lambda u: (), update)
    start, lower, upper = np.array([[-4.0], [-9], [9]])
    assert gradient_descent.descend(loss, optimizer, start, lower, upper, np.array(1))[0] == 3


def test_other_numbers_compile_nothing(fit_school, fitted, school):
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        data = {name: values[:12] for name, values in school.items()}
        fit_school(je.models.SIR(beta=2.0), {"S": 800, "I": 2}, data, bounds={"beta": (0, 9)})
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events == []


def test_the_fit_lowers_for_cuda(fitted):
    posterior = fitted._estimate.posterior

    def step(*arguments):
        return refit._newton(posterior.layout, density.expansion, *arguments, cpu=False)

    starts = refit.Starts.of(posterior, np.zeros((16, 2)))
    traced = jax.jit(step).trace(posterior.arrays, starts, np.array([5, 5]))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("lapack", "callback", "xla_cpu"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["betta"]}, "Did you mean 'beta'"),
        ({"free": []}, "has the parameters beta, gamma"),
        ({"free": ["beta", "reporting"]}, "No observed quantity has a reporting share"),
        ({"observe": {"infected": "I"}}, "Unknown compartment or parameter 'infected'"),
        ({"observe": {"I": "infectd"}}, "infected"),
        ({"observe": "I"}, "must map quantities to columns"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"bounds": {"beta": (2, 1)}}, "leave no room"),
        ({"bounds": {"beta": 2}}, "must be a pair"),
        ({"bounds": {"S": (0, 1)}}, "is not free"),
        ({"priors": {"beta": "cauchy(0, 1)"}}, "Unknown prior"),
        ({"priors": {"beta": "normal(1, 0)"}}, "sd above 0"),
        ({"priors": {"beta": 3}}, "Write it as text"),
        ({"starts": 0}, "1 or more"),
        ({"starts": 10**9}, "the limit"),
        ({"optimizer": "adam"}, "optax.adam"),
        ({"origin": 99}, "No data come after"),
        ({"data": {"day": [0, 1], "infected": [1, 3]}}, "2 values cannot settle 2 unknowns"),
        ({"data": {"day": [0, 1, 2], "infected": [1, 3]}}, "equal length"),
        ({"data": {"day": [0, 1, 2], "infected": [1, 3, np.inf]}}, "infinite"),
        ({"data": {"day": [0, 1], "infected": [0, 3]}, "likelihood": "lognormal"}, "positive"),
        ({"data": {"day": [0, 1], "infected": [-1, 3]}, "likelihood": "poisson"}, "0 or more"),
        ({"data": {"day": [0, 1], "infected": [0.1, 0.3]}, "likelihood": "poisson"}, "proportions"),
    ],
)
def test_bad_input_is_named(fit_school, options, message):
    with pytest.raises(je.InputError, match=message):
        fit_school(**options)
