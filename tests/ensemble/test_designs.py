import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxepi as je

BOX = {"a": (0, 1), "b": (10, 20), "c": (0, 1)}


def test_a_grid_is_every_combination():
    axes = {"a": [1, 2], "b": [3], "c": [4, 5, 6]}
    expected = list(itertools.product(*axes.values()))
    np.testing.assert_array_equal(je.Grid(axes)._between(0, 6).T, expected)


@given(st.integers(1, 3000), st.integers(0, 2**40))
def test_a_latin_hypercube_has_one_point_in_each_slice(size, seed):
    design = je.LatinHypercube(BOX, size, seed=seed)
    points = design._between(0, size)
    slices = np.floor((points - [[0], [10], [0]]) / [[1], [10], [1]] * size)
    np.testing.assert_array_equal(np.sort(slices), np.tile(np.arange(size), (3, 1)))
    np.testing.assert_array_equal(design._between(size // 2, size), points[:, size // 2 :])


def test_the_columns_of_a_latin_hypercube_are_unrelated():
    points = je.LatinHypercube(BOX, 40_000)._between(0, 40_000)
    counts, _, _ = np.histogram2d(points[0], points[2], bins=20)
    assert 1e-3 < stats.chi2_contingency(counts).pvalue < 1 - 1e-3
    assert not np.array_equal(points, je.LatinHypercube(BOX, 40_000, seed=1)._between(0, 40_000))


def test_sobol_points_are_scipys_in_any_chunk():
    expected = stats.qmc.Sobol(3, bits=32, rng=7).random_base2(18).T
    design = je.Sobol(dict.fromkeys("abc", (0, 1)), 2**18 - 5, seed=7)
    for start, stop in [(0, 9), (65_000, 140_000), (2**18 - 50, 2**18 - 5)]:
        np.testing.assert_allclose(
            design._between(start, stop), expected[:, start:stop], rtol=0, atol=2**-32
        )


def test_a_range_may_be_a_distribution():
    (points,) = je.Sobol({"a": stats.loguniform(1e-3, 10)}, 1024)._between(0, 1024)
    assert stats.kstest(np.log10(points), stats.uniform(-3, 4).cdf).statistic < 1 / 1000


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.Sobol({"a": (1, 0)}, 8), r"\(low, high\)"),
        (lambda: je.Sobol({"a": [1, 2, 3]}, 8), r"\(low, high\)"),
        (lambda: je.Sobol(BOX, 2**33), "at most"),
        (lambda: je.LatinHypercube(BOX, 0), "whole number"),
        (lambda: je.LatinHypercube(BOX, 8, seed=-1), "seed"),
        (lambda: je.Grid(dict.fromkeys("abcd", range(10**4))), "the limit is"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(je.InputError, match=message):
        build()
