"""The filter and its fit, against the forward algorithm on a chain of 16 people."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as je
from jaxepi.inference.filters.particle import log_mean_exp, systematic
from jaxepi.inference.optimize.response_surface import climb
from jaxepi.inference.stochastic import passes

N, INIT, NAN = 16, {"S": 14, "I": 2}, np.nan
DATA = {
    "day": np.arange(1, 11),
    "cases": np.array([1, 1, 3, NAN, 2, 1, 0, 1, 0, 0]),
    "ill": np.array([2, 5, 6, NAN, 7, NAN, 3, 4, 1, 1]),
}
CASES = je.Reporting("cases", share=0.8, delay=[0.6, 0.4])
OPTIONS = {
    "observe": {"incidence(infection)": CASES, "I + 0.1": "ill"},
    "likelihood": "poisson",
    "stochastic": "binomial",
    "dt": 1,
    "particles": 512,
}


def forward(beta, gamma, ahead=0):
    """Each day's log-likelihood and distribution of I. The state is (S yesterday, S, I)."""
    k = np.arange(N + 1)
    S, I, S2, I2 = np.ix_(k, k, k, k)
    infect = stats.binom.pmf(S - S2, S, 1 - np.exp(-beta * I / N))
    recover = stats.binom.pmf(k, k[:, None], 1 - np.exp(-gamma))
    gone = I + S - S2 - I2
    move = infect * recover[I, gone.clip(0, N)] * (gone >= 0) * (gone <= N)
    means = 0.8 * np.maximum(0.6 * (I - S2) + 0.4 * (S - I), 0), I2 + 0.1
    belief, gains, sizes = np.zeros((N + 1,) * 3), [], []
    belief[14, 14, 2] = 1
    for reports in [*zip(DATA["cases"], DATA["ill"], strict=True), *[(NAN, NAN)] * ahead]:
        joint = np.einsum("asi,sitj->astj", belief, move)
        for y, mean in zip(reports, means, strict=True):
            joint = joint if np.isnan(y) else joint * stats.poisson.pmf(y, mean)
        belief = joint.sum(axis=0) / joint.sum()
        gains.append(np.log(joint.sum()))
        sizes.append(belief.sum(axis=(0, 1)))
    return np.array(gains), np.array(sizes)


def run(model=None, data=DATA, init=INIT, **options):
    return je.particle_filter(model or je.models.SIR(1.0, 0.3), init, data, **OPTIONS | options)


@pytest.fixture(scope="module")
def fitted():
    return je.fit(je.models.SIR(), INIT, DATA, free=["beta", "gamma"], steps=15, **OPTIONS)


def test_likelihood_and_states_are_those_of_the_forward_algorithm():
    found, (gains, sizes) = run(replicates=64), forward(1.0, 0.3)
    assert found.log_likelihood == pytest.approx(gains.sum(), abs=3 * found.log_likelihood_error)
    assert 0.003 < found.log_likelihood_error < 0.03
    table, ill = found.diagnostics(), found.states(0.8).query("compartment == 'I'")
    assert table["log_likelihood"].to_numpy() == pytest.approx(gains, abs=0.03)
    assert table["effective_sample_size"][4.0] == pytest.approx(512)
    assert ill["mean"].to_numpy() == pytest.approx(sizes @ np.arange(N + 1), abs=0.06)
    assert np.mean(ill["upper"] == (sizes.cumsum(axis=1) < 0.9).sum(axis=1)) >= 0.9
    assert len(found.plot(["I"]).axes) == 4


def test_only_the_seed_matters(monkeypatch):
    first = run(seed=3).log_likelihoods
    monkeypatch.setattr(passes, "cores", lambda: 1)
    assert run(seed=3, replicates=3).log_likelihoods.tolist() == first[:3].tolist()
    assert not set(run(seed=4).log_likelihoods) & set(first)


def test_a_collapse_names_its_time():
    with pytest.warns(je.JaxepiWarning, match=r"collapsed at 7\b.*Check that value"):
        found = run(data=DATA | {"ill": np.where(DATA["day"] == 7, 90, DATA["ill"])})
    assert found.collapsed[0] == 7
    assert np.isnan(found.log_likelihood_error)
    assert "COLLAPSED" in repr(found)
    # With nobody infected every particle weighs the same, so the sample size alone shows nothing.
    with pytest.warns(je.JaxepiWarning, match="collapsed at 1 "):
        found = run(init={"S": 16})
    assert found.diagnostics()["effective_sample_size"].min() == pytest.approx(512)


def test_a_fit_finds_the_exact_peak_and_curvature(fitted):
    def loss(u):
        return -forward(*np.exp(u))[0].sum()

    best = optimize.minimize(loss, np.log([1.0, 0.3]), tol=1e-3)
    steps = 0.05 * np.eye(2)
    bends = [
        [sum(i * j * loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 0.01)))
    found = np.array([*fitted.parameters.values()])
    assert fitted.converged
    assert np.all(np.abs(np.log(found) - best.x) < 0.25 * errors)
    assert [*fitted.standard_errors.values()] / found == pytest.approx(errors, rel=0.15)
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=0.15)


def test_a_forecast_goes_on_from_the_filtered_states(fitted):
    ill = fitted.forecast(3).query("series == 'I + 0.1'")
    exact = forward(*fitted.parameters.values(), ahead=3)[1] @ np.arange(N + 1) + 0.1
    assert ill["expected"].to_numpy() == pytest.approx(exact, abs=0.2)
    assert ill["expected_lower"].iloc[-1] == pytest.approx(0.1)


def test_a_fit_is_saved_whole_and_never_answers_for_the_equations(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.json")
    again = je.load_fit(path)
    assert repr(again) == repr(fitted)
    assert again.filtered.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-9)
    assert again.stochastic == {"stochastic": "binomial", "dt": 1}
    for ask in (
        lambda: again.profile("beta"),
        lambda: again.intervals("peak(I)"),
        lambda: again.forecast(method="bootstrap"),
        lambda: again.log_density({}),
    ):
        with pytest.raises(je.InputError, match="not available for a stochastic fit"):
            ask()


def test_a_stored_fit_still_opens():
    path = Path(__file__).parents[2] / "fixtures" / "fit-2-stochastic.json"
    found, stored = je.load_fit(path), json.loads(path.read_text())
    assert found.log_likelihood_error == stored["stochastic"]["log_likelihood_error"]
    assert found.standard_errors["beta"] == pytest.approx(
        stored["unknowns"]["beta"]["standard_error"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "negative_binomial"}, "needs a value for dispersion"),
        ({"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        ({"model": je.models.SIR(je.RandomWalk(1.0), 0.3)}, "cannot follow what drifts"),
        ({"data": {"a": DATA, "b": DATA}}, "one table"),
        ({"particles": 0}, "particles must be"),
    ],
)
def test_what_the_filter_refuses(options, message):
    with pytest.raises(je.InputError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"free": ["origin"]}, "origin cannot be free"), ({"stochastic": None}, "belong to a stoch")],
)
def test_what_a_fit_refuses(options, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(je.models.SIR(), INIT, DATA, **OPTIONS | {"free": ["beta"]} | options)


def test_resampling_gives_each_particle_its_share():
    random, ancestors = np.random.default_rng(0), jax.jit(systematic)
    shares = random.dirichlet(np.full(40, 0.3)) * (np.arange(40) % 3 > 0)
    shares /= shares.sum()
    broods = [np.bincount(ancestors(shares, u), minlength=40) for u in (np.arange(200) + 0.5) / 200]
    assert np.all(np.abs(broods - 40 * shares) < 1)
    assert np.mean(broods, axis=0) == pytest.approx(40 * shares, abs=0.006)


def test_the_jackknife_error_matches_the_spread_of_repeats():
    draws = np.random.default_rng(0).normal(-0.125, 0.5, (500, 8))
    values, errors = np.array([log_mean_exp(row) for row in draws]).T
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_response_surface_finds_a_noisy_peak_and_a_flat_ridge(seed):
    random = np.random.default_rng(seed)

    def noisy(u):
        squares = ((u[:, 0] - 0.2) / 0.05) ** 2 + ((u[:, 1] + u[:, 2]) / 0.1) ** 2
        return random.normal(-squares / 2, 0.3)

    limits = np.full(3, -40.0), np.full(3, 40.0)
    found = climb(noisy, np.zeros(3), 0.01 * np.eye(3), limits, np.ones(3), random)
    assert found.settled
    assert found.flat.tolist() == [False, True, True]
    assert found.u[0] == pytest.approx(0.2, abs=0.02)
    assert np.linalg.inv(found.information)[0, 0] ** 0.5 == pytest.approx(0.05, rel=0.2)
