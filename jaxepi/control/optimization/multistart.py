"""The global part of the search: a scan of constant controls, then Adam from several starts.

Adam, as Optax has it, descends the penalised cost J / |J| + c ‖max(g, 0)‖ and is projected back
onto 0 ≤ x ≤ 1 after each step. It has only to find the right valley: `sqp` finishes the work.
"""

import jax
import numpy as np
import optax
from jaxtyping import PyTree
from scipy.stats import qmc

from jaxepi.control.optimization.programme import Programme
from jaxepi.control.optimization.sqp import Candidate, local_optimum

_ROUNDS = 80
_ADAM = optax.adam(optax.cosine_decay_schedule(0.1, _ROUNDS, alpha=0.02), b1=0.7, b2=0.9)
# An excess of 10% over a limit weighs as much as 30% of the cost.
_PENALTY = 3.0
_MOST_REFINED = 3


def constant_basis(programme: Programme) -> np.ndarray:
    """The matrix that takes one unknown for each control to a whole plan."""
    levels, controls = programme.controls.shape
    return np.tile(np.eye(controls), levels)


def best_constant(programme: Programme) -> Candidate:
    """The best constant controls: a Sobol scan of their ranges, then SQP from its best points."""
    controls, basis = programme.controls, constant_basis(programme)
    usual = (controls.baseline(controls.edges[:1]) - controls.low) / (controls.high - controls.low)
    # Unscrambled, the design holds the corner of all lows. Add that of all highs.
    design = qmc.Sobol(len(basis), scramble=False).random_base2(5 if len(basis) == 1 else 7)
    points = np.vstack([usual.clip(0, 1), design, np.ones(len(basis))])
    marks = [programme.excess_and_cost(values) for values in programme.rows(points @ basis)[0]]
    # The cheapest that breaks a limit may lie next to a better plan than any that keeps them.
    best = min(range(len(points)), key=marks.__getitem__)
    near = min(range(len(points)), key=lambda i: _merit(*marks[i], marks[best][1]))
    return min(
        (local_optimum(programme, points[i], basis) for i in {best, near}), key=Candidate.order
    )


def best_plan(programme: Programme, constant: Candidate, starts: int, seed: int) -> Candidate:
    """The best local optimum near the ends of Adam's runs. It is never worse than `constant`."""
    ends = _projected_adam(programme, _starts(programme, constant.x, starts, seed), constant)
    merits = [_merit(*programme.excess_and_cost(v), constant.cost) for v in programme.rows(ends)[0]]
    chosen: list[np.ndarray] = []
    for x in ends[np.argsort(merits)]:
        if all(np.abs(x - other).mean() > 0.05 for other in chosen):
            chosen.append(x)
    free = np.eye(programme.size)
    best = min(
        (local_optimum(programme, x, free) for x in chosen[:_MOST_REFINED]), key=Candidate.order
    )
    if not best.feasible or constant.order() < best.order():
        return min(best, local_optimum(programme, constant.x, free), key=Candidate.order)
    return best


def _merit(excess: float, cost: float, typical: float) -> float:
    return cost + _PENALTY * excess * (max(abs(cost), abs(typical)) or 1)


def _starts(programme: Programme, constant: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The best constant, then random curves with a few bends."""
    levels, controls = programme.controls.shape
    bends = np.linspace(0, 1, 4)
    spread = np.transpose([np.interp(np.linspace(0, 1, levels), bends, row) for row in np.eye(4)])
    curves = spread @ np.random.default_rng(seed).uniform(size=(count - 1, len(bends), controls))
    return np.vstack([constant, curves.reshape(-1, programme.size)])


@jax.jit
def _step(x: np.ndarray, gradient: np.ndarray, state: optax.OptState) -> PyTree:
    update, state = _ADAM.update(gradient, state)
    return optax.projections.projection_box(optax.apply_updates(x, update), 0, 1), state


def _projected_adam(programme: Programme, x: np.ndarray, constant: Candidate) -> np.ndarray:
    """Projected Adam on every start in one batch, with limits as penalties.

    It looks at a few draws: a typical one for the cost, and for each limit the one that decides it.
    """
    costs, *limits = programme.counted_draws(programme.rows(constant.x[None])[0][0])
    typical = costs[len(costs) // 2 if programme.quantile is None else -1]
    draws, position = np.unique([typical, *(kept[-1] for kept in limits)], return_inverse=True)
    rows = np.arange(len(programme.owners))
    deciding, free = position[programme.owners + 1], np.eye(programme.size)
    state = _ADAM.init(x)
    for _ in range(_ROUNDS):
        values, slopes = (part[:, deciding, rows] for part in programme.rows(x, free, draws))
        scale = np.maximum(np.abs(values[:, :1]), abs(constant.cost))
        gradient = slopes[:, 0] / np.where(scale > 0, scale, 1)
        # The gradient of the length of the vector of excesses, rounded off near zero.
        excess = np.maximum(values[:, 1:], 0)
        pull = excess / np.hypot(np.linalg.norm(excess, axis=1, keepdims=True), 0.1)
        gradient += _PENALTY * np.einsum("pr,prx->px", pull, slopes[:, 1:])
        moved, state = _step(x, gradient, state)
        x = np.asarray(moved)
    return x
