"""The control problem as a nonlinear programme, in unknowns and rows that are free of units."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxepi.control.draws import rank
from jaxepi.control.parameterization import Levers
from jaxepi.control.quantities import Entries
from jaxepi.control.shooting import Response

# The search aims this share below each limit, so that an exact solve finds the limit kept.
MARGIN = 1e-6
# Down to this share of its limit a quantity is judged by its logarithm, which an epidemic's
# exponential growth makes nearly linear in the controls.
_KNEE = 1e-3


class Limit(NamedTuple):
    """A cap on a sum of compartments, or a budget of a total or (with no entries) of effort."""

    kind: str
    name: str
    entries: Entries
    limit: float


@dataclasses.dataclass(frozen=True, eq=False)
class Programme:
    """Each unknown runs from 0 to 1 over its control's range. Caps come first among `limits`.

    The totals of `response` are those with `weights` in the cost, and then those with a budget.
    """

    levers: Levers
    response: Response
    weights: np.ndarray
    limits: tuple[Limit, ...]
    quantile: float | None
    confidence: float

    @property
    def size(self) -> int:
        return self.levers.shape[0] * self.levers.shape[1]

    @property
    def every_draw(self) -> np.ndarray:
        return np.arange(len(self.response.starts))

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """Which limit each row is of. A cap has a row for each interval, and the cost is -1."""
        counts = [len(self.response.grid.end) if one.kind == "cap" else 1 for one in self.limits]
        return np.repeat(np.arange(-1, len(self.limits)), [1, *counts])

    def ceiling(self, one: Limit) -> float:
        """The limit. A compartment that starts right at its cap has its margin above the cap."""
        if one.kind != "cap":
            return one.limit
        starts = self.response.starts[:, list(one.entries)].sum(axis=1)
        return max([one.limit, *starts[starts <= one.limit] / (1 - MARGIN)])

    def levels(self, x: np.ndarray) -> np.ndarray:
        low, high = self.levers.low, self.levers.high
        x = x.reshape(*x.shape[:-1], *self.levers.shape)
        return np.clip(low + x * (high - low), low, high)

    def rows(
        self, x: np.ndarray, directions: np.ndarray | None = None, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost and each excess over a limit, by (plan, draw, row), and their slopes."""
        levers, levels = self.levers, self.levels(x)
        directions = np.zeros((1, self.size)) if directions is None else directions
        moves = directions.reshape(-1, *levers.shape) * (levers.high - levers.low)
        found = self.response(levels, moves, self.every_draw if draws is None else draws)
        # From here on, the last axis holds a value and then its slopes.
        peaks, totals = (
            np.concatenate([value[..., None], slope], axis=-1)
            for value, slope in list(zip(*found, strict=True))[:2]
        )
        value, gradient = levers.effort(levels)
        effort = np.column_stack([value, np.einsum("pkc,dkc->pd", gradient, moves)])[:, None, None]
        effort = np.broadcast_to(effort, (*totals.shape[:2], *effort.shape[2:]))
        priced = len(self.weights)
        rows = [effort + self.weights[None] @ totals[:, :, :priced]]
        budgeted = iter(range(priced, totals.shape[2]))
        for i, one in enumerate(self.limits):
            aim = self.ceiling(one) * (1 - MARGIN)
            if one.kind == "cap":
                rows.append(_logarithmic(peaks[:, :, :, i] / aim))
            elif one.entries:
                rows.append(_logarithmic(totals[:, :, [next(budgeted)]] / aim))
            else:
                rows.append(effort / aim - np.eye(effort.shape[-1])[0])
        table = np.concatenate(rows, axis=2)
        return table[..., 0], table[..., 1:]

    def statistic(self, costs: np.ndarray) -> np.ndarray:
        """The mean or the quantile, over the last axis."""
        if self.quantile is None:
            return costs.mean(axis=-1)
        return np.sort(costs)[..., rank(self.quantile, costs.shape[-1]) - 1]

    def kept(self, values: np.ndarray) -> list[np.ndarray]:
        """For the cost and each limit, the draws that count for one plan, the worst last."""
        found = []
        for owner in range(-1, len(self.limits)):
            order = np.argsort(values[:, self.owners == owner].max(axis=1), kind="stable")
            share = (self.quantile or 1) if owner < 0 else self.confidence
            found.append(order[: rank(share, len(order))])
        return found

    def judge(self, values: np.ndarray) -> tuple[float, float]:
        """One plan's greatest excess over a limit (0 if it has none), and its cost."""
        worst = [
            values[draws[-1], self.owners == owner].max()
            for owner, draws in enumerate(self.kept(values)[1:])
        ]
        return float(max([0.0, *worst])), float(self.statistic(values[:, 0]))


def _logarithmic(share: np.ndarray) -> np.ndarray:
    value, slopes = share[..., :1], share[..., 1:]
    excess = np.arcsinh(value / _KNEE) - np.arcsinh(1 / _KNEE)
    return np.concatenate([excess, slopes / np.hypot(value, _KNEE)], axis=-1)
