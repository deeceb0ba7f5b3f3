"""Newton's method for equilibria, in the logarithms of the positive entries.

Logarithms keep states positive, and make one case among 1e8 people count as much as the rest. Each
equation is measured against the size of its own terms, so units of size and time play no part.
Conserved totals add equations and continua remove them, so each step is the shortest least-squares
one (Gauss-Newton). The search, the continuation and the stability map all solve `balance`.

Optimistix's Gauss-Newton and Levenberg-Marquardt run these equations no slower once compiled, but
compile for seconds on each model, over ten times a whole batch of starts here. Neither converges
from more starts on every model. `benchmarks/roots.py` compares them.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import HUGE, ROUNDING, SOLVED, TRACE
from jaxepi.core.conserved import Samples

# Three forms of the same equations, with different basins: log(inflow / outflow), the growth per
# head, and dy/dt itself.
RATIO, PER_HEAD, PLAIN = range(3)
_MOST_STEPS = 70
# A step ignores directions weaker than this, which only rounding has kept from zero.
_CUTOFF = ROUNDING / 5
_A = TypeVar("_A", np.ndarray, Array)


class Linearised(NamedTuple):
    """One row an entry, then one a total. `matrix` is in log y, and last in the parameter."""

    residual: np.ndarray
    matrix: np.ndarray
    error: np.ndarray


def _inverse(sizes: np.ndarray | Array) -> np.ndarray:
    return sizes.__array_namespace__().where(sizes == 0, 0, 1 / sizes)


def balance(moves: _A, rates: _A, slopes: _A, forms: np.ndarray) -> tuple[_A, _A, _A]:
    """The equations N v = 0 in NumPy or in JAX: their residual, its slopes, and the error.

    `moves` is N. `rates` are v, and `slopes` theirs in log y and then in any parameter. Leading
    axes of those and of `forms` run over states. The error is the same in every form.
    """
    xp, forms, size = rates.__array_namespace__(), forms[..., None], len(moves)
    change, turnover = rates @ moves.T, abs(rates) @ abs(moves.T)
    # A rate such as r S (1 - S/K) is small by cancellation. Its slopes show its true size.
    terms = turnover + abs(slopes[..., :size]).sum(axis=-1) @ abs(moves.T)
    residual, net = change * _inverse(terms), moves @ slopes
    per_head = xp.where(forms == PLAIN, 0, change)[..., None] * xp.eye(size, slopes.shape[-1])
    matrix, error = (net - per_head) * _inverse(terms)[..., None], abs(residual).max(axis=-1)
    if np.any(forms == RATIO):
        inflow, outflow = (turnover + change) / 2, (turnover - change) / 2
        logged = (forms == RATIO) & (inflow > 0) & (outflow > 0) & (terms < 10 * turnover)
        gross = abs(moves) @ (xp.sign(rates)[..., None] * slopes)
        ratio = ((gross + net) / inflow[..., None] - (gross - net) / outflow[..., None]) / 2
        residual = xp.where(logged, xp.log(inflow / outflow), residual)
        matrix = xp.where(logged[..., None], ratio, matrix)
    return xp.asarray(residual), matrix, xp.asarray(error)


def damped(step: _A, longest: float = 3.0) -> _A:
    """The step, shortened so that no logarithm moves by more than `longest`."""
    xp = step.__array_namespace__()
    return xp.divide(step, xp.maximum(1, abs(step).max(axis=-1, keepdims=True) / longest))


def linearise(system: Autonomous, ys: Samples, p: float, forms: ArrayLike = PER_HEAD) -> Linearised:
    """`balance` at each row of `ys`, and below it log(what each total is / what it should be)."""
    (rates, slopes), (weights, values) = system.field.at(ys, p), system.totals
    stretch = np.column_stack([ys, np.ones(len(ys))])[:, None]
    slopes = np.where(stretch == 0, 0, slopes * stretch)
    residual, matrix, error = balance(system.field.stoichiometry, rates, slopes, np.asarray(forms))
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
        steps = [lstsq(a, b, _CUTOFF, lapack_driver="gelsy", check_finite=False) for a, b in pairs]
        return np.reshape([step[0] for step in steps if step], (-1, size))
    left, singular, right = np.linalg.svd(matrices, full_matrices=False)
    parts = np.where(singular > _CUTOFF, (targets[..., None, :] @ left)[..., 0, :] / singular, 0)
    return (parts[..., None, :] @ right)[..., 0, :]


def least_squares(matrices: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The shortest x that minimise |A x - b|, which do not wander along a continuum."""
    size = matrices.shape[-1]
    if size <= 4:
        return _shortest(matrices, targets)
    if matrices.ndim == 2:
        return least_squares(matrices[None], targets[None])[0]
    # QR is many times faster, and serves wherever only the empty columns are dependent.
    pinned = (np.abs(matrices).sum(axis=1) == 0)[..., None] * np.eye(size + 1)[:-1]
    r = np.asarray(np.linalg.qr(np.hstack([np.dstack([matrices, targets]), pinned]), mode="r"))
    r, steps = r[:, :size], np.zeros((len(r), size))
    regular = np.abs(np.diagonal(r, axis1=1, axis2=2)).min(axis=1) > SOLVED
    steps[regular] = np.linalg.solve(r[regular, :, :-1], r[regular, :, -1:])[..., 0]
    steps[~regular] = _shortest(matrices[~regular], targets[~regular])
    return steps


def solve(
    system: Autonomous, starts: Samples, p: float, forms: ArrayLike = PER_HEAD
) -> tuple[Samples, np.ndarray]:
    """Where each start leads within its own face, and whether that is an equilibrium."""
    ys, forms = starts.copy(), np.broadcast_to(forms, len(starts))
    streak, active = np.zeros(len(ys), dtype=int), np.arange(len(ys))
    lowest, highest = TRACE**2 * system.scale, 10 * HUGE * system.scale
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        residual, matrix, error = linearise(system, ys[active], p, forms[active])
        finite = np.isfinite(matrix[..., :-1]).all(axis=(1, 2)) & np.isfinite(error)
        # Slow processes hide below the tolerance, so a few more steps follow the first success.
        streak[active] = np.where(finite & (error < ROUNDING), streak[active] + 1, 0)
        going = finite & (streak[active] < 4)
        active = active[going]
        step = damped(least_squares(matrix[going, :, :-1], -residual[going]))
        ys[active] *= np.where(forms[active, None] == PLAIN, (1 + step).clip(0.1), np.exp(step))
        moved = ys[active]
        lost = ((moved > highest) | ((moved > 0) & (moved < lowest))).any(axis=1)
        streak[active[lost]] = 0
        active = active[~lost]
    return ys, streak >= 2
