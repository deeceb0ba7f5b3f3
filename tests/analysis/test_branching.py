"""The chance of a major outbreak against closed forms. Exact ensembles are in validation/."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je
from jaxepi.analysis import major_outbreak

INIT = {"S": 999, "I": 1}
HOST_VECTOR = Path(__file__).parents[2] / "examples" / "models" / "host_vector.toml"


@pytest.mark.parametrize("r0", [0, 0.5, 1, 1.0001, 2, 1e4])
def test_sir_has_one_less_the_inverse_of_r0(r0):
    found = major_outbreak(je.models.SIR(beta=r0 / 4, gamma=0.25), INIT)
    assert found.chance == {"I": pytest.approx(1 - 1 / max(r0, 1), abs=1e-11)}


def test_the_start_counts_its_cases_and_its_immune():
    model = je.models.SIR(beta=1.0, gamma=0.25)
    found = major_outbreak(model, {"S": 600, "I": 3, "R": 400})
    assert found.from_start == pytest.approx(1 - (1 / 2.4) ** 3)
    assert "0.927662" in repr(found)
    assert major_outbreak(model, {"S": 0.99, "I": 0.01}).from_start is None


def test_erlang_stages_give_negative_binomial_offspring():
    found = major_outbreak(je.add_stages(je.models.SIR(beta=0.5, gamma=0.25), I=3), INIT)
    dies = brentq(lambda q: (1 + 2 * (1 - q) / 3) ** -3 - q, 0, 0.99)
    expected = [1 - dies ** (left / 3) for left in (3, 2, 1)]
    assert list(found.chance.values()) == pytest.approx(expected)


def test_hosts_and_vectors_are_as_bartlett_has_them():
    by_host, by_vector = 0.3 * 0.25 * 5 / 0.05, 0.3 * 0.2 / 0.1
    surplus = by_host * by_vector - 1
    assert major_outbreak(*je.load_model(HOST_VECTOR)).chance == pytest.approx(
        {"Ih": surplus / (by_vector * (by_host + 1)), "Iv": surplus / (by_host * (by_vector + 1))}
    )


def test_a_traveller_is_one_case_and_not_a_death_and_a_birth():
    beta, gamma, leave = 1.0, 0.25, 0.5
    model = je.connect(je.models.SIR(beta=[beta, 0], gamma=gamma), [[0, leave], [leave, 0]])
    returns = leave / (leave + gamma)
    at_home = 1 - (gamma + leave * (1 - returns)) / beta
    found = major_outbreak(model, {"S": 1000})
    assert list(found.chance.values()) == pytest.approx([at_home, returns * at_home])


def test_the_environment_is_continuous():
    model = je.models.SIRP(b=1, mu=0.001, beta1=0, beta2=1e-3, k2=4, eta=0.3, mu_p=0.5, sigma=0)
    cases_a_unit = 1e-3 * 1000 / 4 / 0.5
    chance = 1 - 0.051 / (0.3 * cases_a_unit)
    expected = {"I": chance, "P": 1 - np.exp(-cases_a_unit * chance)}
    assert major_outbreak(model, INIT).chance == pytest.approx(expected)


def test_rates_that_change_are_said_to_be_held():
    model = je.models.SIR(beta=je.Steps([10], [1.0, 0.5]), gamma=0.25)
    found = major_outbreak(model, INIT, t=20)
    assert found.chance["I"] == pytest.approx(0.5)
    assert "held at t = 20" in repr(found)
    assert "when the first case comes" in found.notes[0]
