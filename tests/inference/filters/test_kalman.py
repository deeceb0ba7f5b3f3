"""The recursions against the same Gaussian model written out as one dense matrix."""

import numpy as np
import pytest
from scipy import linalg

from jaxepi.inference.filters import kalman
from jaxepi.inference.filters.arrowhead import Arrowhead

STAGES, STATES, NOISES, CONSTANTS = 6, 3, 2, 8
COLUMNS = np.array([[0, 1, 2 + k] for k in range(STAGES)])
STEPS = STAGES * NOISES


def linear_model(seed):
    random, inputs = np.random.default_rng(seed), STATES + NOISES + 3
    transition = 0.5 * random.normal(size=(1, STAGES, STATES, inputs))
    observation = random.normal(size=(1, STAGES, 4, inputs))
    observation[0, 2] = 0  # a gap
    return kalman.LinearModel(transition, observation, COLUMNS, CONSTANTS)


def written_out(model):
    """Each stage's inputs as a matrix on (all noise, constants), and the information on those."""
    basis, state, maps = np.eye(STEPS + CONSTANTS), np.zeros((STATES, STEPS + CONSTANTS)), []
    for k in range(STAGES):
        maps.append(np.vstack([state, basis[NOISES * k :][:NOISES], basis[STEPS + COLUMNS[k]]]))
        state = model.transition[0, k] @ maps[-1]
    design = np.vstack(model.observation[0] @ maps)
    return np.array(maps), design.T @ design + np.eye(STEPS + CONSTANTS)


@pytest.mark.parametrize("seed", range(3))
def test_filter_and_smoother(seed):
    model = linear_model(seed)
    maps, information = written_out(model)
    filtered, covariance = kalman.information_filter(model), np.linalg.inv(information)
    assert filtered.log_determinant == pytest.approx(
        np.linalg.slogdet(information[:STEPS, :STEPS])[1]
    )
    of_constants = np.linalg.inv(filtered.information + np.eye(CONSTANTS))
    np.testing.assert_allclose(of_constants[0], covariance[STEPS:, STEPS:], atol=1e-12)
    smoothed = [joint[0] for joint, _ in kalman.smoother(model, filtered, of_constants)]
    np.testing.assert_allclose(smoothed, maps @ covariance @ maps.mT, atol=1e-11)

    by_stage = np.random.default_rng(seed).normal(size=(1, *maps.shape[:2]))
    gradient = np.einsum("ki,kiz->z", by_stage[0], maps)
    step = -np.linalg.solve(information[:STEPS, :STEPS], gradient[:STEPS])
    offset, remaining, decrement = kalman.eliminate_noise(model, filtered, by_stage)
    fed_back = filtered.gain[0] @ maps[:, :STATES, :STEPS] @ step
    np.testing.assert_allclose((offset[0] + fed_back).ravel(), step, atol=1e-11)
    np.testing.assert_allclose(remaining[0], gradient[STEPS:] + information[STEPS:, :STEPS] @ step)
    assert decrement == pytest.approx(-step @ gradient[:STEPS])


@pytest.mark.parametrize("uncertain", [False, True])
def test_slopes_of_the_determinant(uncertain):
    model, change, size = linear_model(0), linear_model(1), STEPS + CONSTANTS * uncertain

    def half_log_determinant(by):
        moved = (a + by * b for a, b in zip(model[:2], change[:2], strict=True))
        information = written_out(kalman.LinearModel(*moved, *model[2:]))[1]
        return np.linalg.slogdet(information[:size, :size])[1] / 2

    filtered = kalman.information_filter(model)
    covariance = np.linalg.inv(filtered.information + np.eye(CONSTANTS)) if uncertain else None
    in_f, in_z = kalman.determinant_slopes(model, filtered, covariance)
    expected = (half_log_determinant(1e-6) - half_log_determinant(-1e-6)) / 2e-6
    slope = np.sum(in_f * change.transition) + np.sum(in_z * change.observation)
    assert slope == pytest.approx(expected, rel=1e-6)


def test_a_long_growing_series_keeps_its_variances():
    """A level that doubles at each stage is soon at the fixed point of Riccati's equation."""
    transition = np.tile([[2.0, 1, 0], [0, 1, 1]], (1, 2000, 1, 1))
    observation = np.tile([[1.0, 0, 0]], (1, 2000, 1, 1))
    model = kalman.LinearModel(transition, observation, np.zeros((2000, 0), int), 0)
    filtered, (a, b) = kalman.information_filter(model), np.hsplit(transition[0, 0], [2])
    ahead = linalg.solve_discrete_are(a, b, np.diag([1.0, 0]), np.eye(1))
    noise = np.linalg.inv(1 + b.T @ ahead @ b)
    expected = linalg.solve_discrete_lyapunov(a - b @ noise @ b.T @ ahead @ a, b @ noise @ b.T)
    smoothed = [joint for joint, _ in kalman.smoother(model, filtered, None)]
    np.testing.assert_allclose(smoothed[1900][0, :2, :2], expected, rtol=1e-9)


def test_arrowhead():
    random, shared = np.random.default_rng(0), np.array([False, True, False, True])
    roots, gradient = random.normal(size=(3, 4, 6)), random.normal(size=(3, 4))
    held = np.zeros((3, 4), bool)
    held[1, 2] = True
    places = np.array([[2, 0, 3, 1], [4, 0, 5, 1], [6, 0, 7, 1]])
    picks = np.delete(np.eye(8)[places], 5, axis=2)
    covariance = np.linalg.inv(np.sum(picks.mT @ roots @ roots.mT @ picks, axis=0))
    arrow = Arrowhead(roots @ roots.mT, shared, held)
    np.testing.assert_allclose(arrow.covariances(), picks @ covariance @ picks.mT, atol=1e-12)
    whole = np.einsum("ri,riz->z", gradient, picks)
    np.testing.assert_allclose(arrow.solve(gradient), picks @ covariance @ whole, atol=1e-12)
