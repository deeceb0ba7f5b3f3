"""Eigenvalues within the conserved totals, each with its own margin of error."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.analysis.field import EPS
from jaxepi.analysis.graph import blocks
from jaxepi.analysis.system import System


class Spectrum(NamedTuple):
    """In ascending order of real part. A part within `margins` of zero counts as zero."""

    values: Any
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


def jacobian(system: System, y: np.ndarray, p: float) -> np.ndarray:
    return system.field.stoichiometry @ system.field.at(y[None], p).slopes[0, :, :-1]


def spectrum(system: System, y: np.ndarray, p: float, blur: np.ndarray | None = None) -> Spectrum:
    """The margins follow the terms that each eigenvalue depends on, and not the largest of all.

    So -2e-5 beside -192 is negative, and the 1e-16 left of beta - gamma is zero.
    """
    moves = system.field.stoichiometry
    kept, embedding = system.totals.free(y)
    nearby = y if blur is None else y * np.exp(blur)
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
        ceiling = 1e-6 * np.abs(values[block]).max() + 1e-7 * np.diag(terms[within]).max()
        margins[block] = np.fmin(rounding + drift, ceiling) + 8 * EPS * np.abs(values[block]).max()
    order = np.lexsort((np.imag(values), np.real(values)))
    return Spectrum(values[order], margins[order])


def is_smooth(system: System, y: np.ndarray, p: float) -> bool:
    """False where a rate has no slope, as S I / N has none in an empty population."""
    empty = (y == 0) & ~system.held
    tiny = 1e-40 * (y.max() or system.scale) * np.linspace(1, 2, len(y))
    here, beside = system.field.at(np.array([y, y + tiny * empty]), p).slopes[..., :-1]
    here, beside = here[:, ~system.held], beside[:, ~system.held]
    return bool(np.all(np.abs(here - beside) <= 1e-6 * np.abs(here).max(initial=0)))
