"""The characteristic polynomial and the Routh-Hurwitz conditions, in exact arithmetic."""

from typing import NamedTuple, SupportsFloat

import numpy as np

MOST_DEGREE = 12


class Condition(NamedTuple):
    """One requirement, the number that decides it, and whether it is met."""

    name: str
    value: float
    holds: bool


def _coefficients(matrix: np.ndarray) -> list[SupportsFloat]:
    """The characteristic polynomial, or nothing where exact arithmetic cannot give it."""
    from sympy import Matrix, Rational

    if len(matrix) > MOST_DEGREE or not np.isfinite(matrix).all():
        return []
    return Matrix(*matrix.shape, [Rational(x) for x in matrix.flat]).charpoly().all_coeffs()


def polynomial(matrix: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """The coefficients of det(x I - matrix), highest power first."""
    return np.real([_rounded(a) for a in _coefficients(matrix)] or np.poly(eigenvalues))


def conditions(matrix: np.ndarray) -> tuple[Condition, ...]:
    """That each leading minor of the Hurwitz matrix is positive. Empty past `MOST_DEGREE`.

    For x^n + a_1 x^(n-1) + ... + a_n, entry (i, j) of that matrix is a_(2j - i), counted from 1.
    """
    from sympy import Matrix, Rational

    a = dict(enumerate(_coefficients(matrix)))
    hurwitz = (Matrix(k, k, lambda i, j: a.get(2 * j - i + 1, 0)) for k in range(1, len(a)))
    minors = enumerate((Rational(block.det(method="domain-ge")) for block in hurwitz), start=1)
    return tuple(Condition(f"H{k} > 0", _rounded(h), bool(h.is_positive)) for k, h in minors)


def _rounded(number: SupportsFloat) -> float:
    return float(np.nan_to_num(float(number)))
