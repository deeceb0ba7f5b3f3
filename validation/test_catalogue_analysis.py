"""Every catalogue model's analysis, against its paper. Each compiles and starts SymPy anew."""

import pytest

import jaxepi as je
from tests.analysis.test_bifurcation import kinds, scenario
from tests.analysis.test_summary import check_formula_and_elasticities


@pytest.mark.parametrize("name", je.models.CATALOGUE)
def test_the_formula_and_elasticities(name):
    check_formula_and_elasticities(name)


def test_prevention_in_proportions_and_in_counts():
    found = scenario("olarte-f0.4-g0.3", {"g": (0, 1)}, proportions=True)
    assert kinds(found) == [("transcritical", "forward")]
    assert found.points[0].value == pytest.approx(1 - 0.7 / 3.322663255, rel=1e-9)
    assert kinds(scenario("sir", {"beta": (0.1, 1)})) == [("degenerate", None)]
