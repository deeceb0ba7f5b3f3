import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je
from tests.inference import simulated

WEEKS = 7.0 * np.arange(1, 13)
POPULATIONS = {"a": 2e4, "b": 5e4, "c": 1e5, "d": 3e4}
INITS = {name: {"S": size - 20, "I": 20} for name, size in POPULATIONS.items()}
WANTED = {"observe": {"incidence(infection)": "cases"}, "likelihood": "poisson"}


def weekly(beta, region, gamma=0.2):
    return np.diff(simulated.solve(beta, WEEKS, 20, POPULATIONS[region], gamma)[1])


def tables(betas):
    random = np.random.default_rng(0)
    counts = (random.poisson(weekly(beta, name)) for name, beta in zip(INITS, betas, strict=True))
    return {name: {"day": WEEKS, "cases": cases} for name, cases in zip(INITS, counts, strict=True)}


def test_shared_and_separate_values_are_scipys():
    data = tables([lambda t, beta=beta: beta for beta in (0.3, 0.35, 0.4, 0.33)])
    data["d"] = {name: column[:9] for name, column in data["d"].items()}
    fits = je.fit(
        je.models.SIR(0.5, 0.3), INITS, data, free=["beta", "gamma"], shared="gamma", **WANTED
    )
    y = np.concatenate([table["cases"] for table in data.values()])

    def means(x):
        pairs = zip(INITS, x, strict=False)
        return np.concatenate([weekly(lambda t, b=b: b, name, x[-1]) for name, b in pairs])[:45]

    def deviances(x):
        mean = means(x)
        return np.sign(y - mean) * np.sqrt(2 * (y * np.log(y / mean) - y + mean))

    best = optimize.least_squares(deviances, [0.3, 0.35, 0.4, 0.33, 0.2], diff_step=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    for i, fit in enumerate(fits.values()):
        np.testing.assert_allclose([*fit.parameters.values()], best.x[[i, -1]], rtol=2e-4)
        np.testing.assert_allclose([*fit.standard_errors.values()], errors[[i, -1]], rtol=0.03)
        expected = stats.poisson.logpmf(y, means(best.x)).sum()
        assert fit.aic == pytest.approx(2 * 5 - 2 * expected, abs=0.02)


@pytest.mark.slow
def test_a_shared_drift_reaches_a_region_whose_data_have_ended(tmp_path):
    random, knots = np.random.default_rng(3), np.array([0, *WEEKS])
    path = np.exp(np.cumsum([0, *random.normal(0, 0.1, 12)]))
    levels = np.array([0.27, 0.3, 0.35, 0.25])
    betas = [functools.partial(np.interp, xp=knots, fp=level * path) for level in levels]
    data = tables(betas)
    data["d"] = {name: column[:6] for name, column in data["d"].items()}
    model = je.models.SIR(je.RandomWalk(0.3), 0.2)
    fits = je.fit(
        model, INITS, data, free="beta", shared="beta.drift", pooled="beta.initial", **WANTED
    )
    for fit, level in zip(fits.values(), levels, strict=True):
        estimate, error = fit.parameters["beta.initial"], fit.standard_errors["beta.initial"]
        assert abs(estimate - level) < 3 * error < 0.3 * level
        shape = fit.model.beta(knots) / estimate
        np.testing.assert_allclose(shape, fits["a"].model.beta(knots) / fits["a"].model.beta(0.0))
        np.testing.assert_allclose(shape, path, rtol=0.2)
    # Differences between regions are measured so well that their spread is the sample's.
    # The shared path's first step does some of the median's work, so the divisor is from 3 to 4.
    logs, short = np.log([fit.parameters["beta.initial"] for fit in fits.values()]), fits["d"]
    assert logs.std() < short.parameters["beta.initial.sd"] < logs.std(ddof=1)
    assert short.parameters["beta.initial.median"] == pytest.approx(np.exp(logs.mean()), rel=0.01)
    error = short.standard_errors["beta.initial.sd"] / short.parameters["beta.initial.sd"]
    assert 0.95 / 8**0.5 < error < 1.05 / 6**0.5

    ahead, truth = short.forecast(42, n=200).iloc[6:], weekly(betas[3], "d")[6:]
    assert ((ahead["expected_lower"] < truth) & (truth < ahead["expected_upper"])).all()
    assert (ahead["expected_upper"] < 4 * ahead["expected_lower"]).all()
    short.save(tmp_path / "d.json")
    again = je.load_fit(tmp_path / "d.json")
    np.testing.assert_allclose(again.model.beta(knots), short.model.beta(knots))
    assert again.standard_errors == pytest.approx(short.standard_errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "gamma"}, "Unknown free name 'gamma'.*Only those can be shared"),
        ({"shared": "beta", "pooled": "beta.drift"}, "both shared and pooled"),
        ({"pooled": "dispersion", "likelihood": "negative_binomial"}, "shared but not pooled"),
        ({"shared": "beta"}, "one clock"),
    ],
)
def test_refusals(options, message):
    data = {"a": {"day": WEEKS, "cases": WEEKS}, "b": {"day": WEEKS + 7, "cases": WEEKS}}
    with pytest.raises(je.InputError, match=message):
        je.fit(je.models.SIR(je.RandomWalk(0.3)), INITS["a"], data, free="beta", **WANTED | options)


def test_starting_states_from_a_file(tmp_path):
    file = tmp_path / "regions.csv"
    file.write_text(
        '\ufeffcode;Population;R;capital\n01;"1.200.000";200;Ash\nNA;5000;;Elm\n', "utf-8"
    )
    assert je.read_inits(file, "code", je.models.SIR(), {"I": 5, "R": 1}) == {
        "01": {"S": 1_199_795, "I": 5, "R": 200},
        "NA": {"S": 4994, "I": 5, "R": 1},
    }


def test_a_population_is_divided_among_groups_as_in_init():
    model, table = (
        je.stratify(je.models.SIR(), np.eye(2)),
        pd.DataFrame({"r": ["a"], "population": 402}),
    )
    init = je.read_inits(table, "r", model, {"S": [3, 1], "I": 1})["a"]
    np.testing.assert_allclose(init["S"], [300, 100])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"size": [5, 6]}, "no column is named population"),
        ({"population": [50, None]}, "b: The population is blank"),
        ({"population": [50, 3], "I": [4, 4]}, "above the 4 who start outside S"),
        ({"population": [50, 60], "S": [50, 9]}, "do not add up"),
        ({"I": [1, -1]}, "b: The starting value of I is -1"),
        ({"region": ["a", "a"], "I": [1, 1]}, "several rows"),
    ],
)
def test_bad_tables_of_starting_states(columns, message):
    with pytest.raises(je.InputError, match=message):
        je.read_inits(pd.DataFrame({"region": ["a", "b"]} | columns), "region", je.models.SIR())
