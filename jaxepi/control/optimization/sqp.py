"""The local part of the search: sequential quadratic programming, which keeps limits exactly.

Each step minimises a quadratic model of the Lagrangian within the linearised limits. The solver is
SciPy's SLSQP, whose source is Kraft (1988), A software package for sequential quadratic
programming, DFVLR-FB 88-28. From an infeasible plan, the greatest excess is minimised first.

A quantile is not smooth. But it is the greatest value among the draws at or below it, so each
round holds that set of draws fixed, which is a smooth problem, and then chooses the set afresh.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxepi.control.optimization.programme import MARGIN, Programme

_ROUNDS = 8
_ITERATIONS = 150
# A fresh round that gains less than this share of the cost ends the search.
_SETTLED = 1e-6
# Far above any multiplier of the scaled problem.
_PENALTY = 1e4

# Takes values by (draw, row), or slopes by (draw, row, unknown), to the rows that matter.
Pick = Callable[[np.ndarray], np.ndarray]


class Candidate(NamedTuple):
    x: np.ndarray
    excess: float
    cost: float
    converged: bool = False

    @property
    def feasible(self) -> bool:
        return self.excess <= MARGIN / 2

    def order(self) -> tuple[float, float]:
        return 0.0 if self.feasible else self.excess, self.cost


def local_optimum(programme: Programme, z: np.ndarray, basis: np.ndarray) -> Candidate:
    """The local optimum among the plans `z @ basis`, or else the plan that comes nearest."""

    def visit(z: np.ndarray) -> tuple[Candidate, np.ndarray]:
        values = programme.rows((z @ basis)[None])[0][0]
        return Candidate(z @ basis, *programme.excess_and_cost(values)), values

    here, values = visit(z)
    best, first_cost = here, abs(here.cost)
    for _ in range(_ROUNDS):
        before = best
        if not here.feasible:
            z = _minimax(programme, basis, z, _limits(programme, values), None)
            here, values = visit(z)
            best = min(best, here, key=Candidate.order)
        if here.feasible:
            limits = _limits(programme, values) if programme.limits else None
            z = _minimax(programme, basis, z, _costs(programme, values), limits)
            here, values = visit(z)
            best = min(best, here, key=Candidate.order)
        if before.feasible:
            least = _SETTLED * max(abs(best.cost), _SETTLED * first_cost)
            settled = here.feasible and before.cost - best.cost <= least
        else:
            settled = not best.feasible and best.excess > before.excess * (1 - 1e-3)
        if settled:
            return best._replace(converged=True)
    return best


def _costs(programme: Programme, values: np.ndarray) -> Pick:
    """Scaled so that each unknown has a curvature near 1, which is SLSQP's first guess."""
    draws = programme.counted_draws(values)[0]
    scale = (abs(programme.excess_and_cost(values)[1]) or 1) / programme.controls.shape[0]
    if programme.quantile is None:
        return lambda table: table[:, :1].mean(axis=0) / scale
    return lambda table: table[draws, 0] / scale


def _limits(programme: Programme, values: np.ndarray) -> Pick:
    counts = np.zeros(values.shape, dtype=bool)
    for owner, draws in enumerate(programme.counted_draws(values)[1:]):
        same_in_all = not programme.limits[owner].entries
        counts[np.ix_(draws[:1] if same_in_all else draws, programme.owners == owner)] = True
    return lambda table: table[counts]


def _minimax(
    programme: Programme, basis: np.ndarray, z: np.ndarray, goals: Pick, limits: Pick | None
) -> np.ndarray:
    """Minimise the greatest of `goals`, with `limits` at or below zero.

    Several goals take the epigraph form: minimise one more unknown, their ceiling s, subject to
    each goal ≤ s. Goals that are themselves limits, in the search for a feasible plan, need go no
    lower than just under zero.
    """
    size = len(z)

    @functools.lru_cache(maxsize=2)
    def table(point: bytes, slopes: bool) -> np.ndarray:
        x = np.nan_to_num(np.frombuffer(point)) @ basis
        return programme.rows(x[None], basis if slopes else None)[slopes][0]

    def at(pick: Pick, v: np.ndarray, slopes: bool = False) -> np.ndarray:
        return pick(table(v[:size].tobytes(), slopes))

    seeking = limits is None and bool(programme.limits)
    ceiling = seeking or len(at(goals, z)) > 1
    under = [(goals, 1.0)] * ceiling + ([] if limits is None else [(limits, 0.0)])

    visited = []

    def objective(v: np.ndarray) -> float:
        worst = at(goals, v).max()
        excess = 0 if limits is None else max(at(limits, v).max() - MARGIN / 2, 0)
        visited.append((worst + _PENALTY * excess, v[:size].clip(0, 1)))
        return v[-1] if ceiling else worst

    def slack(v: np.ndarray) -> np.ndarray:
        return np.concatenate([lift * v[-1] - at(pick, v) for pick, lift in under])

    def slack_slopes(v: np.ndarray) -> np.ndarray:
        blocks = [(-at(pick, v, True), lift) for pick, lift in under]
        return np.vstack(
            [np.pad(b, ((0, 0), (0, int(ceiling))), constant_values=c) for b, c in blocks]
        )

    with warnings.catch_warnings():
        # SLSQP may step a rounding error past a bound. The levels are clipped.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = minimize(
            objective,
            np.append(z, at(goals, z).max()) if ceiling else z,
            jac=lambda v: np.eye(size + 1)[-1] if ceiling else at(goals, v, True)[0].copy(),
            method="SLSQP",
            bounds=[(0, 1)] * size + [(-MARGIN if seeking else None, None)] * ceiling,
            constraints=[{"type": "ineq", "fun": slack, "jac": slack_slopes}] if under else [],
            options={"maxiter": _ITERATIONS, "ftol": MARGIN / 4},
        )
    if found.success:
        return found.x[:size].clip(0, 1)
    # Where limits nearly coincide, SLSQP can reach the optimum and then wander off.
    return min(visited, key=lambda visit: visit[0])[1]
