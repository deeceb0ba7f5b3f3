"""The chance of a major outbreak against closed forms. More are in validation/."""

from pathlib import Path

import pytest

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


def test_a_population_too_small_for_cases_to_act_alone_gets_a_note():
    model = je.models.SIR(beta=1.0, gamma=0.25)
    assert "a rate 20% from" in major_outbreak(model, {"S": 3, "I": 1}).notes[0]
    assert not major_outbreak(model, INIT).notes


def test_hosts_and_vectors_are_as_bartlett_has_them():
    by_host, by_vector = 0.3 * 0.25 * 5 / 0.05, 0.3 * 0.2 / 0.1
    surplus = by_host * by_vector - 1
    assert major_outbreak(*je.load_model(HOST_VECTOR)).chance == pytest.approx(
        {"Ih": surplus / (by_vector * (by_host + 1)), "Iv": surplus / (by_host * (by_vector + 1))}
    )
