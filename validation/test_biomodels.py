"""Files from BioModels, against libRoadRunner's solutions of them."""

import json

import numpy as np
import pytest

import jaxepi as je

TIMES = np.array([0.0, 50.0, 100.0])
# The parameter that is swept in each.
FILES = {
    "BIOMD0000000955_Giordano2020.xml": "alpha",
    "BIOMD0000000957_Roda2020.xml": "beta",
    "BIOMD0000000958_Ndairou2020.xml": "beta",
    "BIOMD0000000964_Mwalili2020.xml": "beta_1",
}


@pytest.fixture(params=FILES)
def published(request, public_data):
    reference = json.loads((public_data.parent / "reference" / "sbml.json").read_text())
    model, init = je.load_model(public_data / "sbml" / request.param)
    rows = [reference[request.param][t] for t in ("50", "100")]
    assert set(rows[0]) == set(model.compartments)
    expected = np.array([[row[name] for name in model.compartments] for row in rows])
    return model, init, expected, FILES[request.param]


def test_solutions_match(published):
    model, init, expected, _ = published
    # Some compartments fall to 1e-12 of the population, and are still compared in relative terms.
    solution = je.simulate(model, init, TIMES)
    found = np.stack([solution[name][1:] for name in model.compartments], axis=1)
    assert found == pytest.approx(expected, rel=1e-4, abs=0)


def test_sweeps_match(published):
    model, init, expected, name = published
    values = float(model.parameters[name]) * np.array([0.9, 1.0, 1.1])
    swept = je.sweep(model, init, TIMES, {name: values}, outputs=["trajectory"], rtol=1e-8)
    lower, same, higher = swept["trajectory"].values[:, 1:]
    assert swept["ok"].all()
    assert same == pytest.approx(expected, rel=1e-4, abs=0)
    assert lower[0, 0] > same[0, 0] > higher[0, 0]


def test_r0_is_that_of_the_sidarthe_paper(public_data):
    infected = ["Infected", "Diagnosed", "Ailing", "Recognized", "Threatened"]
    model, init = je.load_model(public_data / "sbml" / next(iter(FILES)), infected=infected)
    assert je.r0(model, init, t=0) == pytest.approx(2.38, abs=0.005)
