"""`eqx.tree_at` puts plain numbers in a model, which every entry point must take."""

import equinox as eqx
import pytest

import jaxepi as je
from jaxepi.models import SIR


def test_a_sweep_an_analysis_and_a_fit_take_them():
    model, init = eqx.tree_at(lambda m: (m.beta, m.gamma), SIR(), (2, 0.5)), {"S": 762, "I": 1}
    assert je.sweep(model, init, [0], {"beta": [1, 3]}, "r0")["r0"].values == pytest.approx([2, 6])
    assert je.analysis.threshold(model, init, "gamma").value == pytest.approx(2)
    wanted = {"observe": {"I": "infected"}, "free": ["beta", "gamma"]}
    fit = je.fit(model, init, je.models.boarding_school(), **wanted)
    assert fit.parameters["beta"] == pytest.approx(1.66665, rel=1e-4)
