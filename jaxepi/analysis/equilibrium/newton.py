"""Newton's method for equilibria, in the logarithms of the positive entries.

Logarithms keep states positive, and make one case among 1e8 people count as much as the rest. Each
equation is measured against the size of its own terms, so units of size and time play no part.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.analysis.system import System

BALANCED = 1e-13
SINGULAR = 1e-12
# Three forms of the same equations, with different basins: log(inflow / outflow), the growth per
# head, and dy/dt itself.
RATIO, PER_HEAD, PLAIN = range(3)
_MOST_STEPS = 70
_LONGEST = 3.0


class Linearised(NamedTuple):
    """One row an entry, then one a total. `matrix` is in log y, and last in the parameter."""

    residual: np.ndarray
    matrix: np.ndarray
    error: np.ndarray


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes == 0, 0, 1 / sizes)


def linearise(system: System, ys: np.ndarray, p: Any, forms: Any = PER_HEAD) -> Linearised:
    rates, slopes = system.field.at(ys, p)
    moves, (weights, values) = system.field.stoichiometry, system.totals
    forms = np.broadcast_to(forms, len(ys))[:, None]
    stretch = np.column_stack([ys, np.ones(len(ys))])[:, None]
    slopes = np.where(stretch == 0, 0, slopes * stretch)
    change, turnover = rates @ moves.T, np.abs(rates) @ np.abs(moves.T)
    # A rate such as r S (1 - S/K) is small by cancellation. Its slopes show its true size.
    size = turnover + np.abs(slopes[..., :-1]).sum(axis=2) @ np.abs(moves.T)
    residual, net = change * _inverse(size), moves @ slopes
    per_head = np.where(forms == PLAIN, 0, change)[..., None] * np.eye(ys.shape[1] + 1)[:-1]
    matrix = (net - per_head) * _inverse(size)[..., None]
    error = np.abs(residual).max(axis=1)
    inflow, outflow = (turnover + change) / 2, (turnover - change) / 2
    logged = (forms == RATIO) & (np.minimum(inflow, outflow) > 0) & (size < 10 * turnover)
    if logged.any():
        gross = np.abs(moves) @ (np.sign(rates)[..., None] * slopes)
        ratio = ((gross + net) / inflow[..., None] - (gross - net) / outflow[..., None]) / 2
        residual = np.where(logged, np.log(inflow / outflow), residual)
        matrix = np.where(logged[..., None], ratio, matrix)

    terms = np.append(weights * ys[:, None], np.zeros((len(ys), len(values), 1)), axis=2)
    gains, losses = np.maximum(terms, 0), np.maximum(-terms, 0)
    above, below = gains.sum(axis=2) - values.clip(max=0), losses.sum(axis=2) + values.clip(min=0)
    excess = np.where(above == below, 0, np.log(above / below))
    rows = gains * _inverse(above)[..., None] - losses * _inverse(below)[..., None]
    error = np.maximum(error, np.abs(excess).max(axis=1, initial=0))
    return Linearised(np.hstack([residual, excess]), np.hstack([matrix, rows]), error)


def _shortest(matrices: np.ndarray, targets: np.ndarray) -> np.ndarray:
    if (size := matrices.shape[-1]) > 20:
        from scipy.linalg import lstsq

        # Pivoted QR, which at this size repays its import.
        pairs = zip(matrices, targets, strict=True)
        steps = [lstsq(a, b, 2e-14, lapack_driver="gelsy", check_finite=False) for a, b in pairs]
        return np.reshape([step[0] for step in steps if step], (-1, size))
    left, singular, right = np.linalg.svd(matrices, full_matrices=False)
    parts = np.where(singular > 2e-14, (targets[..., None, :] @ left)[..., 0, :] / singular, 0)
    return (parts[..., None, :] @ right)[..., 0, :]


def least_squares(matrices: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The shortest solutions, which do not wander along a continuum."""
    size = matrices.shape[-1]
    if size <= 4:
        return _shortest(matrices, targets)
    if matrices.ndim == 2:
        return least_squares(matrices[None], targets[None])[0]
    # QR is many times faster, and serves wherever only the empty columns are dependent.
    pinned = (np.abs(matrices).sum(axis=1) == 0)[..., None] * np.eye(size + 1)[:-1]
    r: Any = np.linalg.qr(np.hstack([np.dstack([matrices, targets]), pinned]), mode="r")
    r = r[:, :size]
    regular = np.abs(np.diagonal(r, axis1=1, axis2=2)).min(axis=1) > 1e-11
    steps = np.zeros((len(r), size))
    steps[regular] = np.linalg.solve(r[regular, :, :-1], r[regular, :, -1:])[..., 0]
    steps[~regular] = _shortest(matrices[~regular], targets[~regular])
    return steps


def solve(
    system: System, starts: np.ndarray, p: float, forms: Any = PER_HEAD
) -> tuple[np.ndarray, np.ndarray]:
    """Where each start leads within its own face, and whether that is an equilibrium."""
    ys, forms = starts.copy(), np.broadcast_to(forms, len(starts))
    streak, active = np.zeros(len(ys), dtype=int), np.arange(len(ys))
    lowest, highest = 1e-60 * system.scale, 1e13 * system.scale
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        residual, matrix, error = linearise(system, ys[active], p, forms[active])
        finite = np.isfinite(matrix[..., :-1]).all(axis=(1, 2)) & np.isfinite(error)
        # Slow processes hide below the tolerance, so a few more steps follow the first success.
        streak[active] = np.where(finite & (error < BALANCED), streak[active] + 1, 0)
        going = finite & (streak[active] < 4)
        active = active[going]
        step = least_squares(matrix[going, :, :-1], -residual[going])
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST)
        ys[active] *= np.where(forms[active, None] == PLAIN, (1 + step).clip(0.1), np.exp(step))
        moved = ys[active]
        lost = ((moved > highest) | ((moved > 0) & (moved < lowest))).any(axis=1)
        streak[active[lost]] = 0
        active = active[~lost]
    return ys, streak >= 2
