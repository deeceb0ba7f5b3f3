import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.analysis.stability.stability_map import stability_outputs
from jaxepi.core.inputs import initial_state
from tests.analysis import written


def mapped(model, init, **values):
    y0 = initial_state(model, init)
    return jax.jit(jax.vmap(lambda v: stability_outputs(model.replace(v), y0, 0.0)))(values)


@pytest.mark.slow
def test_the_map_shows_the_transcritical_and_hopf_boundaries():
    grid = np.meshgrid(np.geomspace(0.6, 30, 24), np.geomspace(1e-4, 0.3, 8))
    beta, omega = (axis.ravel() for axis in grid)
    found = mapped(*written.example("hopf"), beta=beta, omega=omega)

    def growth(beta, omega):
        jacobian = np.diag([0] + [-omega] * 4) + np.diag([1] + [omega] * 3, -1)
        jacobian[0] = -(beta - 1) / (1 + 4 / omega)
        return np.linalg.eigvals(jacobian).real.max() if beta > 1 else np.nan

    expected = np.vectorize(growth)(beta, omega)
    assert np.nanmin(expected) < 0 < np.nanmax(expected)
    np.testing.assert_allclose(found["endemic_growth"], expected, rtol=1e-6)
    np.testing.assert_allclose(
        found["disease_free_growth"], np.maximum(beta - 1, -omega), rtol=1e-9
    )
    np.testing.assert_allclose(found["endemic_state"][:, 0], np.where(beta > 1, 1e5 / beta, np.nan))


def test_the_stable_endemic_state_is_found_below_the_threshold():
    beta = np.array([0.2, 0.23, 0.3, 0.49, 0.7])
    found = mapped(*written.example("backward"), beta=beta)
    upper = [np.roots([-b / 5e4, (b - 0.1) / 50 - b / 1000, b - 0.5]).max().real for b in beta[1:]]
    np.testing.assert_allclose(found["endemic_state"][:, 1], [np.nan, *upper], rtol=1e-9)


def test_a_closed_epidemic_has_no_structural_zero_and_no_endemic_state():
    found = mapped(je.models.SIR(gamma=0.5), {"S": 1e8, "I": 1}, beta=np.array([0.2, 2.0]))
    np.testing.assert_allclose(found["disease_free_growth"], [-0.3, 1.5])
    assert np.isnan(found["endemic_growth"]).all()


def test_the_fitter_of_two_strains_is_the_endemic_one():
    flows = "S > I: b*S*I", "S > J: 2*S*J", "I > S: I", "J > S: J", "> C: I + J"
    model, init = written.model("I J", {"S": 1, "I": 0, "J": 0, "C": 0}, {"b": 1}, *flows)
    found = mapped(model, init, b=np.array([0.5, 1.5, 4]))
    expected = [[0.5, 0, 0.5, np.nan], [0.5, 0, 0.5, np.nan], [0.25, 0.75, 0, np.nan]]
    np.testing.assert_allclose(found["endemic_state"], expected, rtol=1e-10)
