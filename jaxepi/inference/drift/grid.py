"""The data of a fit, cut into stages that each last from one step of a walk to the next.

A stage is a run of cells, whose edges include every time at which something is observed or a rate
jumps. Each term of an observed quantity has a value in each cell: what was counted in it, or the
level at its end. A report is a weighted sum of those values, which takes in its interval and its
delay. What it needs from earlier stages is carried in the state, as the term's memory.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    from jaxepi.inference.observation.observations import Observations
    from jaxepi.inference.observation.quantities import Operand
    from jaxepi.inference.observation.series import Series

# Times nearer than this share of a stage differ only by rounding.
_SAME = 1e-9


class StageData(NamedTuple):
    """One stage, or with the axes (region, stage) first, all of them. Spare cells have no length,
    and spare rows no values. `weights` holds, for each series and each of its `counted` terms, a
    matrix from the term's memory and cells to the rows."""

    index: Int[np.ndarray, ""]
    edges: Float[np.ndarray, " edge"]
    times: Float[np.ndarray, " row"]
    cells: Bool[np.ndarray, "row cell"]
    weekdays: Bool[np.ndarray, "row 7"]
    values: Float[np.ndarray, "row series"]
    completeness: Float[np.ndarray, "row series"]
    baseline: Float[np.ndarray, "row series"]
    weights: tuple[tuple[Float[np.ndarray, "row window"], ...], ...]


class StageGrid(NamedTuple):
    """`memory` is each term's length of it. Row i of region r lies at `rows[r][:, i]`."""

    data: StageData
    memory: tuple[tuple[Operand, int], ...]
    rows: list[Int[np.ndarray, "2 row"]]

    def by_row(self, region: int, table: np.ndarray) -> np.ndarray:
        """From the axes (stage, row of the stage) to the rows of a region's data."""
        return table[tuple(self.rows[region])]


def counted(series: Series) -> list[Operand]:
    """The terms of a series that come from solving the model."""
    return [term for term in series.observable.terms if term.kind not in ("parameter", "share")]


def stage_count(end: float, length: float) -> int:
    return max(1, math.ceil(end / length - _SAME))


def _stage_of(times: np.ndarray, length: float) -> np.ndarray:
    return np.maximum(np.ceil(times / length - _SAME).astype(int) - 1, 0)


def _cell_ends(
    data: Observations, series: Sequence[Series], switches: np.ndarray, length: float
) -> np.ndarray:
    knots = length * np.arange(1, stage_count(data.times[-1], length) + 1)
    steps = [one.reporting.delay.step for one in series if one.reporting.delay]
    lags = np.arange(0, knots[-1], min(steps, default=knots[-1]))
    times = np.sort(np.concatenate([knots, lags, data.times, data.opens, switches]))
    times = times[(times > _SAME * length) & (times <= knots[-1])]
    times = times[np.diff(times, prepend=0) > _SAME * length]
    # A cell of no length holds the levels at time 0.
    has_levels = any(term.kind != "incidence" for one in series for term in counted(one))
    return np.concatenate([[0.0] * int(has_levels or data.times[0] <= 0), times])


def _places(stages: np.ndarray) -> np.ndarray:
    """For sorted stage numbers, each with its rank in its stage."""
    return np.array([stages, np.arange(len(stages)) - np.searchsorted(stages, stages)])


def _lags(series: Series) -> tuple[np.ndarray, np.ndarray]:
    delay = series.reporting.delay
    shares = delay.weights() if delay else np.ones(1)
    return (delay.step if delay else 0) * np.arange(len(shares)), shares


def _weights(
    term: Operand,
    series: Series,
    data: Observations,
    edges: np.ndarray,
    rows: np.ndarray,
    memory: int,
) -> np.ndarray:
    """As (row, window). Between edges, running totals and levels are taken as straight lines."""
    lags, shares = _lags(series)
    cells = edges.shape[1] - 1
    window = rows[0][:, None] * cells + np.arange(memory + cells)
    starts, ends = (np.pad(e.ravel(), (memory, 0))[window] for e in (edges[:, :-1], edges[:, 1:]))
    widths, slack = ends - starts, _SAME * edges[0, -1]

    def elapsed(times: np.ndarray) -> np.ndarray:
        """The share of each cell that has been reported by these times."""
        total = np.zeros_like(starts)
        for lag, share in zip(lags, shares, strict=True):
            t = np.maximum(times - lag, 0)[:, None]
            inside = np.where(t > starts + slack, (t - starts) / np.maximum(widths, slack), 0)
            total += share * np.where(t >= ends - slack, 1, inside)
        return total

    if term.kind == "incidence":
        return elapsed(data.times) - elapsed(data.opens)
    return -np.diff(elapsed(data.times), append=0)


def _memory(
    term: Operand, series: Series, data: Observations, edges: np.ndarray, rows: np.ndarray
) -> int:
    """How many cells before their own stage the rows reach."""
    is_level, slack = term.kind != "incidence", _SAME * edges[0, -1]
    earliest = np.maximum((data.times if is_level else data.opens) - _lags(series)[0][-1], 0)
    first = np.searchsorted(edges[:, 1:].ravel(), earliest + slack) - is_level
    return int(np.max(rows[0] * (edges.shape[1] - 1) - first, initial=0))


def build(
    regions: Sequence[Observations],
    series: Sequence[Series],
    switches: np.ndarray,
    length: float,
    stages: int,
) -> StageGrid:
    """Lay each region's data on `stages` stages of this `length`, all of one shape."""
    ends = [_cell_ends(data, series, switches, length) for data in regions]
    cells = [_places(_stage_of(times, length)) for times in ends]
    rows = [_places(_stage_of(data.times, length)) for data in regions]
    width, height = (max(at[1].max() for at in places) + 1 for places in (cells, rows))
    edges = []
    for times, at in zip(ends, cells, strict=True):
        table = np.zeros((stages, width))
        table[tuple(at)] = times
        flat = np.maximum.accumulate(np.concatenate([[0], table.ravel()]))
        edges.append(flat[width * np.arange(stages)[:, None] + np.arange(width + 1)])

    memory: dict[Operand, int] = {}
    for one in series:
        for term in counted(one):
            reach = (
                _memory(term, one, *region) for region in zip(regions, edges, rows, strict=True)
            )
            memory[term] = max(memory.get(term, 0), *reach)

    def stacked(data: Observations, edges: np.ndarray, rows: np.ndarray) -> StageData:
        def laid(values: np.ndarray, spare: float = 0) -> np.ndarray:
            table = np.full((stages, height, *values.shape[1:]), spare, values.dtype)
            table[tuple(rows)] = values
            return table

        cell = np.sum(edges[rows[0], 1:] < data.times[:, None] - _SAME * length, axis=1)
        return StageData(
            np.arange(stages),
            edges,
            laid(data.times.astype(float)),
            laid(cell[:, None] == np.arange(width)),
            laid(data.weekdays[:, None] == np.arange(7)),
            laid(data.values, np.nan),
            laid(data.completeness),
            laid(np.nan_to_num(data.baseline)),
            tuple(
                tuple(laid(_weights(t, one, data, edges, rows, memory[t])) for t in counted(one))
                for one in series
            ),
        )

    tables = map(stacked, regions, edges, rows)
    return StageGrid(
        jax.tree.map(lambda *each: np.stack(each), *tables), tuple(memory.items()), rows
    )
