"""R0 by strain, invasion numbers and the final size."""

import numpy as np
import pytest
from scipy.special import lambertw

import jaxepi as je
from tests.analysis import written


def test_two_diseases_that_ignore_each_other_invade_with_their_own_r0():
    a, b = "3*(A + AB)", "2*(B + AB)"
    flows = f"flu | S > A: {a}*S", f"flu | B > AB: {a}*B", f"S > B: {b}*S", f"A > AB: {b}*A"
    flows += "A > S: A", "AB > B: AB", "B > S: 0.5*B", "AB > A: 0.5*AB"
    model, init = written.model("A B AB", {"S": 1, "A": 0, "B": 0, "AB": 0}, {}, *flows)
    found = je.analysis.strains(model, init)
    assert found.r0 == pytest.approx({"flu": 3, "B": 4})
    numbers = {(one.invader, *one.residents): one.number for one in found.invasions}
    assert numbers == pytest.approx({("flu", "B"): 3, ("B", "flu"): 4})
    assert "invasion number" in repr(found)


@pytest.mark.parametrize("r0", [0.5, 1.01, 2, 40])
def test_the_final_size_of_sir_is_lamberts(r0):
    found = je.analysis.final_size(je.models.SIR(beta=r0 / 4, gamma=0.25), {"S": 1e6 - 1, "I": 1})
    left = -lambertw(-r0 * (1 - 1e-6) * np.exp(-r0)).real / r0
    assert found.total == pytest.approx(1e6 * (1 - left) - 1, rel=1e-6)
    assert (found.cases, found.state["I"]) == ({"I": found.total}, 0)


def test_an_infection_that_returns_after_a_deep_trough_has_no_final_size():
    model = je.models.SIRVital(beta=2, gamma=0.2, mu=1e-5)
    with pytest.raises(je.SolveError, match="no final size"):
        je.analysis.final_size(model, {"S": 1e6, "I": 1})
    assert je.analysis.final_size(model.replace(beta=0.1), {"S": 1e9, "I": 1}).total == (
        pytest.approx(1, rel=1e-3)
    )
