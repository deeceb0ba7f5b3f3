"""One contract for every model of the catalogue, and every published scenario."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.models import CATALOGUE, scenario, scenarios
from tests.reference import COMPUTED, R0_FORMULAS

CONSERVING = {"sir", "sir_vital", "sir_vaccination", "sirs", "seirs", "becodis"}
MEMBERS = 24
TS = np.linspace(0, 20, 11)


def random_inputs(name):
    """Parameters within a factor of two of the defaults, and shares of 0.05 to 0.95."""
    rng, case = np.random.default_rng(list(CATALOGUE).index(name)), scenario(name)
    values = {
        key: rng.uniform(0.05, 0.95, MEMBERS)
        if case.model._bounds(key) == (0, 1)
        else float(value) * 2 ** rng.uniform(-1, 1, MEMBERS)
        for key, value in case.model.parameters.items()
    }
    # Nobody starts at zero, so that what R0 does with the recovered is tested too.
    total = sum(case.init.values())
    init = {c: case.init.get(c, 0) + 0.01 * total for c in case.model.compartments}
    scale = total / sum(init.values())
    return case.model, {c: scale * size for c, size in init.items()}, values


def test_the_catalogue_is_whole():
    assert list(CATALOGUE) == list(R0_FORMULAS)
    assert scenarios() == list(COMPUTED)
    assert (len(CATALOGUE), len(COMPUTED)) == (13, 31)


@pytest.mark.parametrize("name", CATALOGUE)
def test_contract(name):
    model, init, values = random_inputs(name)
    total = sum(init.values())

    @jax.jit
    @jax.vmap
    def run(values):
        def course(values):
            solution = je.simulate(model.replace(values), init, TS, rtol=1e-10)
            states = jnp.stack([solution[c] for c in model.compartments], axis=1)
            return states[-1, 1], states

        gradient, states = jax.grad(course, has_aux=True)(values)
        return states, gradient, je.r0(model.replace(values), init)

    states, gradient, r0 = jax.device_get(run(values))
    np.testing.assert_allclose(r0, R0_FORMULAS[name](**values), rtol=1e-8)
    assert states.min() >= 0
    assert np.allclose(states.sum(axis=-1), total, rtol=1e-12) == (name in CONSERVING)

    for key, value in values.items():
        up, down = (
            np.asarray(run(values | {key: value * f})[0])[:, -1, 1] for f in (1 + 1e-4, 1 - 1e-4)
        )
        size = states[:, -1, 1]
        np.testing.assert_allclose(
            gradient[key] * value / size, (up - down) / 2e-4 / size, rtol=1e-4, atol=1e-5
        )

    swept = je.sweep(model, init, TS, values, "trajectory", rtol=1e-9)
    np.testing.assert_allclose(swept["trajectory"], states, rtol=1e-6, atol=1e-10 * total)


@pytest.mark.parametrize("name", CATALOGUE)
def test_docstring_has_equations_meanings_and_source(name):
    text, model = inspect.getdoc(CATALOGUE[name]), CATALOGUE[name]()
    assert "Source: " in text
    assert re.findall(r"^(\w+): ", text, re.MULTILINE) == [*model.parameters, "Source"]
    assert all(re.search(rf"^    {c[0]}\w*' = ", text, re.MULTILINE) for c in model.compartments)


def solved(name):
    case = scenario(name)
    return case, je.simulate(case.model, case.init, [0, case.until])


@pytest.mark.parametrize("name", COMPUTED)
def test_scenario_matches_the_independent_solve(name):
    (case, solution), computed = solved(name), COMPUTED[name]
    formula = R0_FORMULAS[next(key for key, kind in CATALOGUE.items() if type(case.model) is kind)]
    assert formula(**case.model.parameters) == pytest.approx(computed["r0"], rel=1e-8)
    # The reference has its own absolute error, which shows in values such as -1.6e-15.
    assert solution.final == pytest.approx(computed["final"], rel=1e-5, abs=1e-13)
    for compartment, peak in computed.get("peaks", {}).items():
        assert solution.peak(compartment).value == pytest.approx(peak["value"], rel=1e-6)
        assert solution.peak(compartment).time == pytest.approx(peak["time"], abs=1e-3)
        assert solution.integral(compartment) == pytest.approx(peak["integral"], rel=1e-6)


@pytest.mark.parametrize("name", [name for name in COMPUTED if not name.startswith("madrigal")])
def test_scenario_matches_its_source_within_the_errata(name):
    """The tolerances are those of docs/published.md. The analysis tests hold the equilibria."""
    case, solution = solved(name)
    published, r0 = case.published, je.r0(case.model, case.init)
    assert r0 == pytest.approx(COMPUTED[name]["r0"], rel=1e-8)
    if "r0" in published:
        close = {"rel": 0.012} if name.startswith("olarte") else {"abs": 5e-5}
        assert r0 == pytest.approx(published["r0"], **close)
    if "final" in published:
        assert list(solution.final.values()) == pytest.approx(published["final"], rel=1.5e-3)
    if "peak_I" in published:
        assert solution.peak("I").value == pytest.approx(published["peak_I"], rel=1.5e-3)
    if "peak_day" in published:
        assert round(float(solution.peak("I").time)) == published["peak_day"]
    for compartment, (height, day, area) in published.get("peak_day_integral", {}).items():
        peak = solution.peak(compartment)
        assert peak.value == pytest.approx(height, rel=0.06)
        assert abs(round(float(peak.time)) - day) <= 2
        lost_a_digit = area == 30282
        assert solution.integral(compartment) == pytest.approx(area * 10**lost_a_digit, rel=0.06)


def test_sicar_reports_the_works_indicators():
    case, solution = solved("olarte-f0.4-g0.3")
    areas = {c: peak["integral"] for c, peak in COMPUTED[case.name]["peaks"].items()}
    assert solution.cumulative("cases")[-1] == pytest.approx(0.8 * areas["I"])
    assert solution.cumulative("disease_death")[-1] == pytest.approx(0.23073 * areas["C"])


def test_an_unknown_scenario():
    with pytest.raises(je.InputError, match="Did you mean 'gadvay-vital'"):
        scenario("gadvay_vital")
