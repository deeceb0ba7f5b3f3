import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.models import SEIRS, SIR
from tests.ensemble.workload import INIT, RANGES

TS, LEVELS = np.linspace(0, 200, 6), [0, 0.025, 0.5, 0.9, 1]


def both(design):
    bands = je.quantile_bands(SEIRS(), INIT, TS, design, quantiles=LEVELS)["trajectory"]
    return bands, je.sweep(SEIRS(), INIT, TS, design, "trajectory")["trajectory"].to_numpy()


def test_bands_of_few_members_are_exact():
    bands, everything = both(je.Sobol(RANGES, 300))
    assert bands.dims == ("quantile", "time", "compartment")
    np.testing.assert_array_equal(bands, np.quantile(everything, LEVELS, axis=0))


def test_bands_of_many_members_have_the_stated_rank_error():
    bands, everything = both(
        je.Grid({name: np.linspace(*ends, 14) for name, ends in RANGES.items()})
    )
    np.testing.assert_array_equal(bands[[0, -1]], np.quantile(everything, [0, 1], axis=0))
    np.testing.assert_array_equal(bands[:, 0], everything[:5, 0])
    ranks = np.mean(everything[:, None, 1:] <= bands.to_numpy()[:, 1:], axis=0)
    assert np.abs(ranks - np.reshape(LEVELS, (-1, 1, 1))).max() < 0.003


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(member):
        x, y, z = (v - np.pi for v in (member.model.beta, member.model.gamma, member.init["R"]))
        return jnp.sin(x) + 7 * jnp.sin(y) ** 2 + 0.1 * z**4 * jnp.sin(x)

    ranges = dict.fromkeys(["beta", "gamma", "R"], (0, 2 * np.pi))
    found = je.sobol_indices(SIR(), {}, [0, 1], ranges, {"f": ishigami})["f"]
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]]) / (
        first + second + joint
    )
    np.testing.assert_allclose(found.sel(bound="estimate"), exact, atol=0.01)
    low, high = found.sel(bound="low"), found.sel(bound="high")
    assert ((low < exact) & (exact < high) & (high - low < 0.12)).all()


def test_sobol_indices_through_a_solve():
    # With no transmission, I(1) = I0 exp(-gamma): a product of independent factors.
    ranges = {"I": (1, 3), "gamma": stats.expon()}
    found = je.sobol_indices(SIR(beta=0), {"S": 5}, [0, 1], ranges)["final"].sel(bound="estimate")
    alone = np.array([1 / 3 * 1 / 4, 1 / 12 * 4])
    np.testing.assert_allclose(
        found.sel(compartment="I", order="first"), alone / (alone.sum() + 1 / 36), atol=0.005
    )
    assert not found.sel(compartment="S").any()
    lone = je.sobol_indices(SIR(beta=0), {"I": 5}, [0, 1], {"gamma": (0, 1)}, samples=256)
    np.testing.assert_allclose(lone["final"].sel(bound="estimate", compartment="I"), 1, atol=0.02)


def test_failed_members_give_no_indices():
    with pytest.raises(je.SolveError, match="bias"):
        je.sobol_indices(SIR(beta=0), {"S": 5}, [0, 1], {"I": (1, 3), "gamma": stats.norm()})
    with pytest.raises(je.InputError, match="power of two"):
        je.sobol_indices(SIR(), {"S": 5}, [0, 1], {"I": (1, 3)}, samples=1000)
