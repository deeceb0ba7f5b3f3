import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.analysis.reproduction.spectral_radius import spectral_radius
from tests.analysis import written

START = {"S": 99, "I": 1}


def patches(contacts):
    return je.stratify(je.models.SIR(beta=0.3, gamma=0.1), np.array(contacts, dtype=float))


@pytest.mark.slow
def test_an_asymmetric_contact_matrix_has_the_infected_group_in_its_rows():
    contacts, sizes = np.array([[2, 5], [0.1, 1]]), np.array([1e3, 1e6])
    by_hand = 3 * contacts * sizes[:, None] / sizes
    r0 = 3 * (1.5 + np.sqrt(0.25 + 0.5))
    assert je.r0(patches(contacts), {"S": sizes}) == pytest.approx(r0, rel=1e-12)
    found = je.analysis.next_generation_matrix(patches(contacts), {"S": sizes})
    np.testing.assert_allclose(found.matrix, by_hand, rtol=1e-12)


def value_and_two_derivatives(function, at):
    def pair(x):
        return jax.jvp(function, (x,), (1.0,))

    (value, first), (_, second) = jax.jit(lambda x: jax.jvp(pair, (x,), (1.0,)))(at)
    return [value, first, second]


def test_identical_uncoupled_patches_have_two_derivatives():
    model = patches(np.eye(2))
    found = value_and_two_derivatives(lambda x: je.r0(model.replace(gamma=x), {"S": 50}), 0.1)
    np.testing.assert_allclose(found, [3, -30, 600], rtol=1e-10)


def test_host_and_vector_have_two_derivatives():
    model, init = written.example("host_vector")
    found = value_and_two_derivatives(lambda b: je.r0(model.replace(b=b), init), 0.2)
    r0 = np.sqrt(0.3**2 * 0.2 * 0.25 * 5 / (0.05 * 0.1))
    np.testing.assert_allclose(found, [r0, r0 / 0.4, -r0 / 0.16], rtol=1e-10)


def test_the_gradient_follows_the_disease_free_state():
    model, init = written.model(
        "I", START, {"a": 2.0, "b": 0.5}, "> S: a", "S >: b*S", "S > I: S*I", "I >: I"
    )
    slope = jax.jit(jax.grad(lambda m: je.r0(m, init)))(model)
    assert (slope.a, slope.b) == pytest.approx((2, -8), rel=1e-9)


def test_a_batch_gives_nan_only_for_the_member_that_fails():
    def r0(gamma):
        return je.r0(je.models.SIR(beta=1.0, gamma=gamma), START)

    found = jax.vmap(r0)(jnp.array([0.5, 0.0, 0.25]))
    np.testing.assert_allclose(found, [2, np.nan, 4])


@pytest.mark.parametrize("size", [2, 5, 12])
def test_the_spectral_radius_of_sparse_matrices(size):
    rng = np.random.default_rng(size)
    matrices = 10 ** rng.uniform(-3, 3, (40, size, size)) * (rng.random((40, size, size)) < 0.4)
    expected = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    found = jax.jit(jax.vmap(spectral_radius))(matrices)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_what_has_no_r0_says_why():
    with pytest.raises(je.SolveError, match="way out"):
        je.r0(je.models.SIR(gamma=0), START)
    with pytest.raises(je.InputError, match="empty"):
        je.r0(je.models.SIR(), {})
    with pytest.raises(je.InputError, match="which compartments are infected"):
        je.r0(*written.model("", START, {}, "S > I: S*I"))


def test_counting_cases_and_doses_does_not_change_r0():
    flows = "S > I: 3*(S + V/2)*I/100", "I > S: I", "S > V: S/10", "> C: I", "> doses: S/10"
    model, init = written.model("I", {**START, "V": 0, "C": 0, "doses": 0}, {}, *flows)
    assert je.r0(model, init) == pytest.approx(1.5)


def test_growth_importation_and_a_tally_of_the_dead():
    model, init = written.model(
        "I",
        {**START, "D": 0},
        {"births": 0.0, "recruits": 2.0, "imports": 0.0, "mu": 0.01},
        "> S: recruits + births*S",
        "S > I: 0.003*S*I + imports*S",
        "S > D: mu*S",
        "I > D: 0.1*I",
    )
    assert je.r0(model, init) == pytest.approx(6)
    with pytest.warns(je.JaxepiWarning, match="starting size"):
        assert je.r0(model.replace(recruits=0, births=0.02), init) == pytest.approx(3)
    with pytest.warns(je.JaxepiWarning, match="nobody infected"):
        je.r0(model.replace(imports=1e-6), init)
    with pytest.raises(je.SolveError, match="does not settle"):
        je.r0(model.replace(mu=0), init)
