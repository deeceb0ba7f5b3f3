"""The Lyapunov function of Shuai and van den Driessche for the disease-free state."""

import dataclasses

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.equilibrium.steady_states import equilibria_of
from jaxepi.analysis.reproduction.transmission import NextGeneration, next_generation_matrix
from jaxepi.analysis.stability import region
from jaxepi.analysis.stability.checks import Check
from jaxepi.analysis.system import Autonomous, prepare, quietly
from jaxepi.analysis.tolerances import CANCELLED, TRACE
from jaxepi.core import inputs
from jaxepi.core.model import Model

_SLACK = "(F - V)x - x' ≥ 0"


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Lyapunov(Check):
    """A check of Q = the sum of `weights[name] * state[name]`, on `samples` states of `region`.

    `conditions` says which of the theorem's four are met.
    """

    weights: dict[str, float]
    conditions: dict[str, bool]
    region: tuple[str, ...]
    samples: int


def _left_perron(matrix: np.ndarray) -> np.ndarray:
    """By repeated squaring, which keeps it non-negative and treats equal patches alike."""
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    power = np.abs(matrix) / (radius or 1) + np.eye(len(matrix))
    for _ in range(42 if radius else 0):
        power = power @ power
        power /= power.max()
    return power.sum(axis=0)


def _states(
    system: Autonomous, bounds: list[region.Bound], free: np.ndarray, equilibria: np.ndarray
) -> np.ndarray:
    """The equilibria, samples, and points between those and `free`. The region is convex."""
    ys = region.sample(system, bounds, free, region.sample_count(system))
    shares = 10 ** np.linspace(-6, 0, len(ys[::2]))[:, None]
    towards = np.linspace(0.02, 0.98, 25)[:, None, None] * (equilibria - free)
    ys = np.vstack([ys, free + shares * (ys[::2] - free), *(free + towards), equilibria])
    return ys[ys[:, system.infected].any(axis=1)]


def _message(conditions: dict[str, bool], rises: bool, persists: bool, unseen: list[str]) -> str:
    failed = " and ".join(name for name, is_met in conditions.items() if not is_met)
    if not failed:
        counted = f" Q gives no weight to {', '.join(unseen[:6])}, where it may last." * bool(
            unseen
        )
        return (
            "Infection appears to die out from every start in the region: Q rose at no state "
            f"tried.{counted}"
        )
    if not conditions["R0 ≤ 1"]:
        is_threshold = conditions["F ≥ 0"] and conditions["V⁻¹ ≥ 0"]
        unstable = "the disease-free state is unstable and " * is_threshold
        return f"R0 > 1, so {unstable}the theorem does not make Q a Lyapunov function."
    if persists:
        return (
            f"The condition {failed} fails, as it must: an endemic state exists although R0 ≤ 1. "
            "The disease-free state is not globally stable."
        )
    ending = "Q rises at some states" if rises else "Q itself rose at no state tried"
    return f"The condition {failed} fails, so the theorem does not apply. {ending}."


@quietly
def lyapunov_of(system: Autonomous, generation: NextGeneration, equilibria: np.ndarray) -> Lyapunov:
    f, v, infected = generation.F, generation.V, system.infected
    free, inverse = np.where(system.counters, 0, generation._y), np.linalg.inv(v)
    weights = _left_perron(inverse @ f) @ inverse
    weights = np.where(np.abs(weights) > TRACE * weights.max(), weights / weights.max(), 0)
    endemic = equilibria[equilibria[:, infected].any(axis=1)]
    bounds = region.invariant_bounds(system, free, endemic)
    ys = _states(system, bounds, free, endemic)
    x, (change, turnover) = ys[:, infected], (a[:, infected] for a in system.field.change(ys))
    size = x @ (np.abs(f) + np.abs(v)).T + turnover
    gap = x @ (f - v).T - change
    slack = np.nan_to_num(gap / size).min(axis=1)
    growth = np.nan_to_num(change @ weights / (size @ weights))
    conditions = {
        "R0 ≤ 1": generation.r0 <= 1 + CANCELLED,
        "F ≥ 0": bool(np.all(f >= -CANCELLED * np.abs(f).max())),
        "V⁻¹ ≥ 0": bool(np.all(inverse >= -CANCELLED * np.abs(inverse).max())),
        _SLACK: bool(slack.min() >= -region.TOLERANCE) and not (len(endemic) and generation.r0 < 1),
    }
    holds, rises = all(conditions.values()), growth.max() > region.TOLERANCE
    # Of the clear failures, the largest: it is the easiest to check by hand.
    share, amount = (growth, change @ weights) if rises else (-slack, -gap.min(axis=1))
    worst = np.where(share >= share.max() / 3, amount, -np.inf).argmax()
    is_outside = holds and not all(bound.admits(system.y0) for bound in bounds)
    unseen = [name for name, w in zip(generation.infected, weights, strict=True) if not w]
    # A dead end, such as quarantine, empties once what feeds it does.
    unseen = unseen if np.any((f @ inverse)[:, weights == 0] > 0) else []
    totals = (f"{total} = {value:.6g}" for total, value in system.conserved().items())
    return Lyapunov(
        holds,
        frozen.condition(system.held_at)
        + _message(conditions, rises, len(endemic) > 0, unseen)
        + " The given start lies outside the region." * is_outside,
        system.named(ys[worst]) if not holds and (rises or not conditions[_SLACK]) else None,
        weights=dict(zip(generation.infected, weights.tolist(), strict=True)),
        conditions=conditions,
        region=(*totals, *region.in_words(system, bounds)),
        samples=len(ys),
    )


def lyapunov(model: Model, init: inputs.Init, *, t: float | None = None) -> Lyapunov:
    """Check Q = w V^-1 x as a Lyapunov function of the disease-free state.

    x holds the infected compartments and w is the left Perron vector of V^-1 F. Q never rises in a
    region if R0 <= 1, F >= 0, V^-1 >= 0 and (F - V)x - x' >= 0 throughout it (Shuai and van den
    Driessche, 2013). The region keeps the conserved totals, and each bound at the disease-free
    state, such as N <= b/mu, that trajectories do not cross. The last condition is checked on
    sampled states of `model`. `init` and `t` are as for `equilibria`.
    """
    system = prepare(model, init, t=t)
    generation = next_generation_matrix(model, init, t=system.field.t)
    return lyapunov_of(system, generation, equilibria_of(system)._ys)
