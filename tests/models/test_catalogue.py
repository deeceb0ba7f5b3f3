"""One contract for every model of the catalogue, and every published scenario."""

import inspect
import re

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.models import CATALOGUE, scenario, scenarios
from tests.reference import COMPUTED, R0_FORMULAS
from tests.reference.equations import EQUATIONS

CONSERVING = {"sir", "sir_vital", "sir_vaccination", "sirs", "seirs", "becodis"}
MEMBERS = 24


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
    """Each model's gradients and sweeps are in validation/test_catalogue_gradients.py."""
    model, init, values = random_inputs(name)
    ys = np.random.default_rng(0).uniform(0.01, 1, (MEMBERS, len(init))) * sum(init.values())
    emptied = ys[:, None] * (1 - np.eye(len(init)))

    @jax.jit
    @jax.vmap
    def run(values, states):
        member = model.replace(values)
        return jax.vmap(lambda y: member.vector_field(0, y))(states), je.r0(member, init)

    slopes, r0 = jax.device_get(run(values, np.concatenate([ys[:, None], emptied], axis=1)))
    expected, _ = EQUATIONS[name](**dict(zip(init, ys.T, strict=True)), **values)
    np.testing.assert_allclose(slopes[:, 0].T, [expected[c] for c in init], rtol=1e-10)
    np.testing.assert_allclose(r0, R0_FORMULAS[name](**values), rtol=1e-8)
    assert np.diagonal(slopes[:, 1:], axis1=1, axis2=2).min() >= 0, "an empty compartment drains"
    assert np.allclose(slopes.sum(axis=-1), 0, atol=1e-12 * ys.max()) == (name in CONSERVING)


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
    # An infection that has died out is resolved only down to the absolute tolerance.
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
