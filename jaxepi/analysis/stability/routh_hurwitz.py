"""The characteristic polynomial and the Routh-Hurwitz conditions, in exact arithmetic."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

MOST_DEGREE = 12


class Condition(NamedTuple):
    """One requirement, the number that decides it, and whether it is met."""

    name: str
    value: float
    holds: bool


def _rounded(number: Fraction) -> float:
    return float(max(min(number, Fraction(10**308)), Fraction(-(10**308))))


def _coefficients(matrix: np.ndarray) -> list[Fraction]:
    """The Faddeev-LeVerrier recursion, which needs fractions: it is unstable in floats."""
    exact = np.frompyfunc(Fraction, 1, 1)(matrix)
    identity = np.eye(len(matrix), dtype=int).astype(object)
    coefficients, product = [Fraction(1)], 0 * identity
    for k in range(1, len(matrix) + 1):
        product = exact @ (product + coefficients[-1] * identity)
        coefficients.append(-Fraction(np.trace(product)) / k)
    return coefficients


def _determinant(rows: list[list[Fraction]]) -> Fraction:
    value = Fraction(1)
    while rows:
        index = next((i for i, row in enumerate(rows) if row[0]), None)
        if index is None:
            return Fraction(0)
        pivot = rows.pop(index)
        value *= (-1) ** index * pivot[0]
        rows = [[a - b * r[0] / pivot[0] for a, b in zip(r, pivot, strict=True)][1:] for r in rows]
    return value


def _is_workable(matrix: np.ndarray) -> bool:
    return len(matrix) <= MOST_DEGREE and bool(np.isfinite(matrix).all())


def polynomial(matrix: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """The coefficients of det(x I - matrix), highest power first."""
    if not _is_workable(matrix):
        return np.real(np.poly(eigenvalues))
    return np.array([_rounded(a) for a in _coefficients(matrix)])


def conditions(matrix: np.ndarray) -> tuple[Condition, ...]:
    """That each leading minor of the Hurwitz matrix is positive. Empty past `MOST_DEGREE`."""
    if not _is_workable(matrix):
        return ()
    a = dict(enumerate(_coefficients(matrix)))
    minors = (
        _determinant([[a.get(2 * j - i + 1, Fraction(0)) for j in range(k)] for i in range(k)])
        for k in range(1, len(matrix) + 1)
    )
    return tuple(Condition(f"H{k} > 0", _rounded(h), h > 0) for k, h in enumerate(minors, start=1))
