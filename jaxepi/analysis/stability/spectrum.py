"""Eigenvalues within the conserved totals, each with its own margin of error."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import EPS, RESOLUTION, SAME
from jaxepi.core.conserved import free_coordinates

# So near a boundary that a slope which differs there has jumped.
_BESIDE = 1e-40


class Spectrum(NamedTuple):
    """In ascending order of real part. A part within `margins` of zero counts as zero."""

    values: NDArray[np.complex128]
    margins: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        return np.where(np.abs(self.values.real) > self.margins, np.sign(self.values.real), 0)

    @property
    def stability(self) -> str:
        if np.any(self.signs > 0):
            return "unstable"
        return "stable" if np.all(self.signs < 0) else "non_hyperbolic"

    @property
    def kind(self) -> str:
        signs, turning = self.signs, np.abs(self.values.imag) > self.margins
        if np.any(signs == 0):
            return "centre" if np.all(turning[signs == 0]) else "degenerate"
        if np.any(signs > 0) and np.any(signs < 0):
            return "saddle-focus" if turning.any() else "saddle"
        return "focus" if turning.any() else "node"


@functools.lru_cache(maxsize=64)
def _components(pattern: bytes, size: int) -> list[np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    links = np.frombuffer(pattern, dtype=bool).reshape(size, size)
    count, labels = connected_components(links, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def blocks(matrix: np.ndarray) -> list[np.ndarray]:
    """The indices of each irreducible block. Together, their eigenvalues are the matrix's."""
    # A branch asks about one pattern thousands of times.
    return _components((matrix != 0).tobytes(), len(matrix))


def spectrum(
    system: Autonomous, y: np.ndarray, p: float, error: np.ndarray | None = None
) -> Spectrum:
    """The margins follow the terms that each eigenvalue depends on, and not the largest of all.

    So -2e-5 beside -192 is negative, and the 1e-16 left of beta - gamma is zero. With left
    and right eigenvectors w and v, a change dJ moves an eigenvalue by w dJ v. The margin takes for
    dJ the rounding in each term of J, and the effect of `error`, the uncertainty in log y.
    """
    moves = system.field.stoichiometry
    kept, embedding = free_coordinates(system.totals.weights, y)
    nearby = y if error is None else y * np.exp(error)
    slopes, shifted = system.field.at(np.array([y, nearby]), p).slopes[..., :-1]
    matrix, shift = (moves[kept] @ part @ embedding for part in (slopes, shifted - slopes))
    if not np.isfinite(matrix + shift).all():
        return Spectrum(np.full(len(kept), np.nan, dtype=complex), np.full(len(kept), np.inf))
    terms = np.abs(moves[kept]) @ np.abs(slopes) @ np.abs(embedding)
    values, margins = np.zeros(len(kept), dtype=complex), np.zeros(len(kept))
    for block in blocks(matrix):
        within = np.ix_(block, block)
        values[block], right = np.linalg.eig(matrix[within])
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            left = np.linalg.pinv(right)
        rounding = 32 * EPS * np.sum((np.abs(left) @ terms[within]) * np.abs(right.T), axis=1)
        drift = 4 * np.abs(np.sum((left @ shift[within]) * right.T, axis=1))
        # First-order bounds blow up at a repeated eigenvalue, which in truth moves by sqrt(eps).
        ceiling = SAME * np.abs(values[block]).max() + RESOLUTION * np.diag(terms[within]).max()
        margins[block] = np.fmin(rounding + drift, ceiling) + 8 * EPS * np.abs(values[block]).max()
    order = np.lexsort((np.imag(values), np.real(values)))
    return Spectrum(values[order], margins[order])


def is_smooth(system: Autonomous, y: np.ndarray, p: float) -> bool:
    """False where a rate has no slope, as S I / N has none in an empty population."""
    empty = (y == 0) & ~system.held
    tiny = _BESIDE * (y.max() or system.scale) * np.linspace(1, 2, len(y))
    here, beside = system.field.at(np.array([y, y + tiny * empty]), p).slopes[..., :-1]
    here, beside = here[:, ~system.held], beside[:, ~system.held]
    return bool(np.all(np.abs(here - beside) <= SAME * np.abs(here).max(initial=0)))
