"""The peak and the curvature of a log density that is known only with noise.

A quadratic is fitted by weighted least squares to values at points scattered over about one
standard error. Its peak is the next centre, and its curvature shapes the next scatter. Every round
uses the earlier points too, less so the farther off they lie.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " unknown"]
Matrix = Float[np.ndarray, "unknown unknown"]
Points = Float[np.ndarray, "point unknown"]

MOST_ROUNDS = 10
_LEAST_ROUNDS = 3
# The scatter, and the longest step, in standard errors.
_SCATTER, _LONGEST_STEP = 1.2, 2.0
# The search has settled when a step gains less log density than this, beyond what noise would.
_SMALL_GAIN = 0.1


class Surface(NamedTuple):
    """The quadratic about its peak `u`.

    Attributes:
        information: minus its Hessian, less what noise leaves unknown of the place of the peak.
        flat: the coordinates that the density does not hold within the `reach` asked for.
        scatter: the standard deviation of the values about the quadratic, near the peak.
    """

    u: Vector
    gradient: Vector
    information: Matrix
    flat: Bool[np.ndarray, " unknown"]
    scatter: float
    settled: bool


def points_in_a_round(size: int) -> int:
    """About two for each coefficient of a quadratic in `size` unknowns. They come in pairs."""
    return max(24, (size + 1) * (size + 2))


class _Quadratic(NamedTuple):
    """g'z - z'Hz / 2, with the sampling covariance of g."""

    gradient: Vector
    information: Matrix
    gradient_covariance: Matrix
    scatter: float


def _regression(z: Points, values: np.ndarray) -> _Quadratic:
    """Far points and low values count less: there the density is noisier and less quadratic."""
    size = z.shape[1]
    i, j = np.triu_indices(size)
    design = np.column_stack([np.ones(len(z)), z, -z[:, i] * z[:, j] * np.where(i == j, 0.5, 1)])
    usual = _SCATTER**2 * (size + 3)
    fall = np.maximum(np.quantile(values, 0.9) - values, 0)
    weights = 1 / (1 + (np.sum(z**2, axis=1) / (1.5 * usual)) ** 4) / (1 + (fall / usual) ** 2)
    solver = np.linalg.pinv(design * weights[:, None]) * weights
    coefficients = solver @ values
    leverages = np.einsum("pc,cp->p", design, solver)
    squares = weights**2 @ (values - design @ coefficients) ** 2
    variance = squares / max(weights**2 @ (1 - leverages), 1e-12)
    information = np.zeros((size, size))
    information[i, j] = information[j, i] = coefficients[size + 1 :]
    slopes = solver[1 : size + 1]
    covariance = variance * slopes @ slopes.T
    return _Quadratic(coefficients[1 : size + 1], information, covariance, math.sqrt(variance))


def _with_eigenvalues(matrix: Matrix, least: float, most: float = math.inf) -> Matrix:
    strengths, axes = np.linalg.eigh(matrix)
    return axes * np.clip(strengths, least, most) @ axes.T


def _step(gradient: Vector, information: Matrix, lower: Vector, upper: Vector) -> Vector:
    """The peak of a quadratic within a box about 0."""
    from scipy.optimize import lsq_linear

    root = np.linalg.cholesky(information)
    return lsq_linear(root.T, np.linalg.solve(root, gradient), (lower, upper), method="bvls").x


def climb(
    log_density: Callable[[Points], np.ndarray],
    u: Vector,
    covariance: Matrix,
    limits: tuple[Vector, Vector],
    reach: Vector,
    random: np.random.Generator,
) -> Surface:
    """Search from `u`, within the `limits`. `covariance` is a first guess of the peak's width.

    The points never scatter much beyond `reach`, however flat the density is.
    """
    size, restraint = len(u), np.diag(reach**-2.0)
    precision = np.linalg.inv(covariance) + restraint
    points, values = np.empty((0, size)), np.empty(0)
    round_ = 0
    while True:
        round_ += 1
        # z = root'(x - u) is in standard errors, as far as they are known.
        root = np.linalg.cholesky(precision)
        back = np.linalg.inv(root)
        half = random.standard_normal((points_in_a_round(size) // 2, size))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        new = np.clip(u + _SCATTER * np.concatenate([half, -half]) @ back, *limits)
        points, values = np.concatenate([points, new]), np.append(values, log_density(new))
        if (known := np.isfinite(values)).sum() < 0.6 * len(values):
            return Surface(u, 0 * u, precision, np.zeros(size, bool), math.inf, False)
        found = _regression((points[known] - u) @ root, values[known])

        bend = _with_eigenvalues(found.information, 0)
        held = bend + back @ restraint @ back.T
        changes = np.linalg.eigvalsh(held)
        held = _with_eigenvalues(held, 1 / 6, 100)
        precision, gradient = root @ held @ root.T, root @ found.gradient
        step = _step(gradient, precision, limits[0] - u, limits[1] - u)
        gain = gradient @ step - step @ precision @ step / 2
        luck = np.trace(np.linalg.solve(held, found.gradient_covariance)) / 2
        step *= min(1, _LONGEST_STEP * math.sqrt(size) / max(np.linalg.norm(step @ root), 1e-12))
        u = np.clip(u + step, *limits)
        is_steady = changes[0] > 0.5 and changes[-1] < 2 and gain < _SMALL_GAIN + min(2 * luck, 0.5)
        if (settled := bool(is_steady and round_ >= _LEAST_ROUNDS)) or round_ == MOST_ROUNDS:
            break

    # Along these axes the density's curvature and the restraint's are both diagonal.
    strengths, axes = np.linalg.eigh(reach[:, None] * (root @ bend @ root.T) * reach)
    parts = (reach[:, None] * axes) ** 2 / np.maximum(strengths, 0.25)
    flat = parts[:, strengths < 1].sum(axis=1) > 0.5 * parts.sum(axis=1)
    spread = (reach[:, None] * axes / np.maximum(strengths, 0.25)) @ (reach[:, None] * axes).T
    moved = np.linalg.solve(precision, root)
    spread += moved @ found.gradient_covariance @ moved.T
    slope = gradient - root @ bend @ root.T @ step
    return Surface(u, slope, np.linalg.inv(spread), flat, found.scatter, settled)
