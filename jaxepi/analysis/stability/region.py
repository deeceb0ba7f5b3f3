"""The feasible region: states that keep the conserved totals and some invariant bounds."""

from typing import NamedTuple

import numpy as np

from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import RESOLUTION, ROUNDING, SOLVED

# Samples meet the region's equations to `SOLVED`, so an imbalance must be well above that to count.
TOLERANCE = 1000 * SOLVED


class Bound(NamedTuple):
    """The sum of `members` is at most `limit` if `side` is 1, at least if -1, and equal if 0."""

    members: np.ndarray
    limit: float
    side: int

    def in_words(self, system: Autonomous) -> str:
        sign = {1: "≤", -1: "≥", 0: "="}[self.side]
        return f"{system.in_words(self.members)} {sign} {self.limit / system.unit:.6g}"

    def implies(self, other: "Bound") -> bool:
        """Whether this caps more entries than `other` does, and no higher."""
        is_wider = self.members.sum() > other.members.sum() and self.members[other.members].all()
        return bool(self.side == other.side == 1 and is_wider and self.limit <= other.limit)

    def admits(self, ys: np.ndarray) -> np.ndarray:
        gap = (ys @ self.members - self.limit) / self.limit
        return (gap * self.side if self.side else np.abs(gap)) <= SOLVED


def sample_count(system: Autonomous) -> int:
    return int(np.clip(40_000 // len(system.y0), 300, 4000))


def sample(
    system: Autonomous,
    bounds: list[Bound],
    centre: np.ndarray,
    count: int,
    *,
    empty: int | None = None,
) -> np.ndarray:
    """Seeded states all over the region, many of them close to its corners and faces."""
    rng, size = np.random.default_rng(2), len(centre)
    ys = 10 ** (-rng.choice([1, 3, 8], (count, 1)) * rng.random((count, size)))
    for members in system.populations:
        typical = max(centre @ members, system.y0 @ members) or centre.sum() or system.scale
        width = rng.choice([0.5, 3, 8], (count, 1))
        ys[:, members] *= typical * 10 ** (width * rng.uniform(-1, 0.5, (count, 1)))
    ys[:, system.held] = system.y0[system.held]
    if empty is not None:
        ys[:, empty] = 0
    totals = [(w, v) for w, v in zip(*system.totals, strict=True) if not w[system.held].any()]
    # Iterative proportional fitting: rescale to meet each requirement in turn.
    for _ in range(80):
        before = ys.copy()
        for members, limit, side in bounds:
            factor = limit / (ys @ members)[:, None]
            ys[:, members] *= factor.clip(1 if side < 0 else 0, 1 if side > 0 else np.inf)
        for weights, value in totals:
            weights, value = (weights, value) if value >= 0 else (-weights, -value)
            wanted = value - ys @ weights.clip(max=0)
            ys[:, weights > 0] *= (wanted / (ys @ weights.clip(min=0)))[:, None]
        if not np.any(np.abs(ys - before) > ROUNDING / 10 * ys):
            break
    inside = [np.isfinite(ys).all(axis=1), *(bound.admits(ys) for bound in bounds)]
    return ys[np.all(inside, axis=0)]


def imbalance(system: Autonomous, ys: np.ndarray, members: np.ndarray) -> np.ndarray:
    """How fast the sum of `members` grows, as a share of the flows in and out: from -1 to 1."""
    rates, net = system.field.rates(ys), members @ system.field.stoichiometry
    return np.nan_to_num(rates @ net / (np.abs(rates) @ np.abs(net)))


def invariant_bounds(system: Autonomous, free: np.ndarray, equilibria: np.ndarray) -> list[Bound]:
    """The bounds at the disease-free state `free` that no trajectory crosses, given each other.

    It tries each population's total from both sides and each entry from above, and drops those that
    fail until the rest hold. None may shut out one of `equilibria`.
    """
    fixed = [w != 0 for w in system.totals.weights]
    bounds = []
    for members in system.populations:
        is_free = not any(np.array_equal(members, total) for total in fixed)
        singles = np.eye(len(free), dtype=bool)[members & (free > 0)]
        if is_free and len(singles):
            bounds += [Bound(members, float(free @ members), side) for side in (1, -1)]
        # An entry that holds the whole of a conserved total has no room to rise.
        if len(singles) > 1 or (is_free and members.sum() > 1):
            bounds += [Bound(single, float(free @ single), 1) for single in singles]
    bounds = [
        b for b in bounds if np.all(b.side * (equilibria @ b.members / b.limit - 1) < RESOLUTION)
    ]

    def holds(bound: Bound, count: int) -> bool | None:
        others = [other for other in bounds if other is not bound]
        ys = sample(system, [*others, bound._replace(side=0)], free, count)
        if not len(ys):
            return None
        return bool(np.all(bound.side * imbalance(system, ys, bound.members) <= TOLERANCE))

    while bounds:
        count = max(100, sample_count(system) // len(bounds))
        verdicts = [holds(bound, count) for bound in bounds]
        if all(verdicts):
            break
        # One that the others left no room to try gets another chance once a failure is gone.
        worst = False if False in verdicts else None
        bounds = [b for b, verdict in zip(bounds, verdicts, strict=True) if verdict is not worst]
    return [bound for bound in bounds if not any(other.implies(bound) for other in bounds)]


def in_words(system: Autonomous, bounds: list[Bound]) -> list[str]:
    """Each bound as text. A sum that is held from both sides is one equation."""
    merged: dict[tuple[bytes, float], Bound] = {}
    for bound in bounds:
        first = merged.setdefault(key := (bound.members.tobytes(), bound.limit), bound)
        merged[key] = bound if first.side == bound.side else bound._replace(side=0)
    return [bound.in_words(system) for bound in merged.values()]
