import jax
import numpy as np
import pytest

from jaxepi.core import conserved


def sampled(moves, rates):
    return rates @ moves.T, np.abs(rates) @ np.abs(moves.T)


@pytest.mark.parametrize("seed", range(8))
def test_two_cycles_keep_a_total_each_however_slow_a_flow(seed):
    rng = np.random.default_rng(seed)
    cycle = np.roll(np.eye(3), 1, axis=0) - np.eye(3)
    moves = np.kron(np.eye(2), cycle)
    rates = 10 ** rng.uniform(-4, 4, 6) * rng.random((40, 6)) * (rng.random((40, 6)) < 0.5)
    expected = np.kron(np.eye(2), np.ones(3))
    np.testing.assert_array_equal(conserved.invariants(*sampled(moves, rates)), expected)
    np.testing.assert_array_equal(conserved.populations(moves), expected)


def test_births_against_deaths_are_a_total_that_the_stoichiometry_lacks_under_jit_too():
    s, i = np.random.default_rng(0).random((2, 12))
    moves = np.array([[1.0, -1, 0, -1], [0, 0, -1, 1]])
    samples = sampled(moves, np.column_stack([s + i, s, i, s * i]))
    vectors, scales = jax.jit(conserved.null_space)(*samples)
    nothing, total = np.asarray(vectors) / np.asarray(scales)
    assert (nothing.tolist(), total[0]) == ([0, 0], pytest.approx(total[1]))
    assert conserved.invariants(*samples).tolist() == [[1, 1]]


def test_a_total_fixes_its_largest_entry():
    kept, embedding = conserved.free_coordinates(np.array([[1.0, 2, 1]]), np.array([1, 9, 5]))
    assert (kept.tolist(), embedding.tolist()) == ([0, 2], [[1, 0], [-0.5, -0.5], [0, 1]])


def test_a_weighted_sum_in_words():
    assert conserved.in_words([-1, 0, 0.5, 1], ["S", "E", "I", ""]) == "- S + 0.5 I + 1"
