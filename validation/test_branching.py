"""The chance of a major outbreak against closed forms, and against exact ensembles."""

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je
from jaxepi.analysis import major_outbreak
from tests.analysis.test_branching import HOST_VECTOR, INIT


def test_erlang_stages_give_negative_binomial_offspring():
    found = major_outbreak(je.add_stages(je.models.SIR(beta=0.5, gamma=0.25), I=3), INIT)
    dies = brentq(lambda q: (1 + 2 * (1 - q) / 3) ** -3 - q, 0, 0.99)
    expected = [1 - dies ** (left / 3) for left in (3, 2, 1)]
    assert list(found.chance.values()) == pytest.approx(expected)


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


class Bursting(je.Model):
    """An infected cell dies, and then frees five virions at once."""

    infect: float = 1e-6
    compartments, infected = ("T", "I", "V"), ("I", "V")

    def flows(self, t, y):
        return [
            je.Flow("entry", "T", "I", self.infect * y.T * y.V, reaction="entry"),
            je.Flow("spent", "V", None, self.infect * y.T * y.V, reaction="entry"),
            je.Flow("lysis", "I", None, y.I, reaction="burst"),
            je.Flow("release", None, "V", 5 * y.I, reaction="burst", batch=5),
            je.Flow("clearance", "V", None, 2 * y.V),
        ]


def test_a_burst_is_one_event():
    dies = brentq(lambda q: (2 / 3 + q / 3) ** 5 - q, 0, 0.99)
    found = major_outbreak(Bursting(), {"T": 1e6})
    assert found.chance == pytest.approx({"I": 1 - dies, "V": (1 - dies) / 3})


def hosts_and_vectors():
    model = je.load_model(HOST_VECTOR)[0].replace(a=3, gamma=0.5, mu=0.5)
    return model, {"Sh": 1000, "Sv": 2000, "Iv": 1}


def ages_in_places_with_stages():
    ages = je.stratify(je.models.SIR(beta=0.2, gamma=[0.5, 1]), [[5, 1], [1, 2]])
    model = je.add_stages(je.connect(ages, [[0, 0.1], [0.1, 0]]), I=2)
    return model, {"S": 500, "I": [[0, 0], [0, 1]]}


def a_reservoir():
    rates = {"beta1": 0, "beta2": 1, "k2": 2000, "eta": 2, "mu_p": 2, "gamma": 0.5, "sigma": 0}
    return je.models.SIRP(b=0, mu=0, **rates), {"S": 2000, "I": 1, "P": 0.5}


@pytest.mark.parametrize(
    ("case", "until"),
    [(ages_in_places_with_stages, 25), (a_reservoir, 18), (hosts_and_vectors, 12)],
)
def test_exact_ensembles_take_off_as_often(case, until):
    model, init = case()
    expected = major_outbreak(model, init).from_start
    paths = je.sweep(
        model, init, [0, until], None, "final_size", stochastic="exact", replicates=4000
    )
    share = (paths["final_size"] > 30).mean().item()
    assert 0.1 < expected < 0.9
    assert share == pytest.approx(expected, abs=3.3 * np.sqrt(expected * (1 - expected) / 4000))
