"""The control problem as a nonlinear programme, in unknowns and rows that are free of units.

    minimise J(x)  subject to  g(x) ≤ 0  and  0 ≤ x ≤ 1

The levels are low + x (high - low). A cap gives g one row for each interval of the mesh, from the
peak p within it, and a budget gives one row. With the limit L and a small k, a row is
asinh(p / kL) - asinh(1 / k), which is close to ln(p / L) and stays finite at p = 0.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxepi.control.draws import quantile_of, rank
from jaxepi.control.parameterization import Parameterization
from jaxepi.control.quantities import Entries
from jaxepi.control.shooting import Shooting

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

    The totals of `shooting` are those `priced` by `weights`, and then those with a budget.
    """

    controls: Parameterization
    shooting: Shooting
    priced: dict[str, Entries]
    weights: np.ndarray
    limits: tuple[Limit, ...]
    quantile: float | None
    confidence: float

    @property
    def size(self) -> int:
        return self.controls.shape[0] * self.controls.shape[1]

    @property
    def every_draw(self) -> np.ndarray:
        return np.arange(len(self.shooting.starts))

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """Which limit each row is of. A cap has a row for each interval, and the cost is -1."""
        counts = [len(self.shooting.mesh.ends) if one.kind == "cap" else 1 for one in self.limits]
        return np.repeat(np.arange(-1, len(self.limits)), [1, *counts])

    def ceiling(self, one: Limit) -> float:
        """The limit. A compartment that starts right at its cap has its margin above the cap."""
        if one.kind != "cap":
            return one.limit
        starts = self.shooting.starts[:, list(one.entries)].sum(axis=1)
        return float(max([one.limit, *starts[starts <= one.limit] / (1 - MARGIN)]))

    def levels(self, x: np.ndarray) -> np.ndarray:
        low, high = self.controls.low, self.controls.high
        x = x.reshape(*x.shape[:-1], *self.controls.shape)
        return np.clip(low + x * (high - low), low, high)

    def rows(
        self, x: np.ndarray, directions: np.ndarray | None = None, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost and each excess over a limit, by (plan, draw, row), and their slopes."""
        controls, levels = self.controls, self.levels(x)
        directions = np.zeros((1, self.size)) if directions is None else directions
        moves = directions.reshape(-1, *controls.shape) * (controls.high - controls.low)
        found = self.shooting(levels, moves, self.every_draw if draws is None else draws)
        # From here on, the last axis holds a value and then its slopes.
        peaks, totals = (
            np.concatenate([value[..., None], slope], axis=-1)
            for value, slope in list(zip(*found, strict=True))[:2]
        )
        value, gradient = controls.effort(levels)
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
        return costs.mean(axis=-1) if self.quantile is None else quantile_of(costs, self.quantile)

    def counted_draws(self, values: np.ndarray) -> list[np.ndarray]:
        """For the cost and each limit, the draws that count for one plan, the worst last."""
        found = []
        for owner in range(-1, len(self.limits)):
            order = np.argsort(values[:, self.owners == owner].max(axis=1), kind="stable")
            share = (self.quantile or 1) if owner < 0 else self.confidence
            found.append(order[: rank(share, len(order))])
        return found

    def excess_and_cost(self, values: np.ndarray) -> tuple[float, float]:
        """One plan's greatest excess over a limit (0 if it has none), and its cost."""
        peaks = (values[:, self.owners == owner].max(axis=1) for owner in range(len(self.limits)))
        excess = max([0.0, *(quantile_of(each, self.confidence) for each in peaks)])
        return float(excess), float(self.statistic(values[:, 0]))


def _logarithmic(share: np.ndarray) -> np.ndarray:
    value, slopes = share[..., :1], share[..., 1:]
    excess = np.arcsinh(value / _KNEE) - np.arcsinh(1 / _KNEE)
    return np.concatenate([excess, slopes / np.hypot(value, _KNEE)], axis=-1)
