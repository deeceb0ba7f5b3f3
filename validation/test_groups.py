"""Whole runs of models in groups and places, against NumPy, SciPy and the catalogue."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models import SEIRS, SIS, TwoCityScreening
from tests.core.structured.test_groups import AGES


def test_mexican_contacts(public_data):
    folder = public_data / "contacts"
    contacts = np.loadtxt(folder / "Mexico_prem2017_contacts_matrix_all.csv", delimiter=",")
    by_year = pd.read_csv(folder / "Mexico_age_distribution.csv").iloc[:, 1]
    sizes = by_year.groupby(np.minimum(by_year.index // 5, 15)).sum()
    assert sizes.sum() == 130308395
    model = je.stratify(SEIRS(beta=0.02, gamma=0.2), contacts, name="age")
    expected = 0.1 * np.abs(np.linalg.eigvals(contacts)).max()
    assert je.r0(model, {"S": sizes.to_numpy(), "I[4]": 1}) == pytest.approx(expected)
    with pytest.warns(je.JaxepiWarning, match="looks transposed"):
        je.reciprocal_contacts(contacts.T, sizes)


def test_an_empty_group_gives_finite_values_and_gradients():
    def recovered(beta, seed):
        init = {"S": [99, 0], "I[young]": seed}
        return je.simulate(AGES.replace(beta=beta), init, [0, 20])["R"][-1].sum()

    def alone(beta, seed):
        def field(t, y):
            infections = 3 * beta * y[0] * y[1] / (99 + seed)
            return [-infections, infections - 0.1 * y[1], 0.1 * y[1]]

        return solve_ivp(field, (0, 20), [99, seed, 0], rtol=1e-12, atol=1e-12).y[2, -1]

    value, gradient = jax.value_and_grad(recovered, (0, 1))(0.2, 1.0)
    h = 1e-5
    expected = [alone(0.2 + h, 1) - alone(0.2 - h, 1), alone(0.2, 1 + h) - alone(0.2, 1 - h)]
    assert value == pytest.approx(alone(0.2, 1), rel=1e-7)
    np.testing.assert_allclose(gradient, np.array(expected) / (2 * h), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_two_identical_places_have_the_r0_of_the_screening_model(seed):
    numbers = np.random.default_rng(seed).uniform(0.05, 1, 11)
    alpha, gamma, e, f, entry, leaving = numbers[5:]
    places = je.connect(
        SIS(*numbers[:5]),
        [[0, alpha], [alpha, 0]],
        transit=gamma,
        exit_screening=leaving,
        entry_screening=entry,
        quarantine_recovery=f,
        quarantine_death=e,
    )
    expected = je.r0(TwoCityScreening(*numbers), {"S1": 1, "S2": 1})
    assert je.r0(places, {"S": 1}) == pytest.approx(expected)
