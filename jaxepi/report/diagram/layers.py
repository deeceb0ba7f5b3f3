"""A column and a row for each compartment, so that people move to the right and few arrows cross.

Columns start as the layers of a breadth-first search. Simulated annealing then moves one
compartment at a time. It is seeded, so a model always gets the same diagram.
"""

# NumPy's annotations give no `real` or `imag` to an array of unknown type.
# pyright: reportAttributeAccessIssue=false

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array, csgraph

Cells = Int[np.ndarray, "compartment 2"]
Edges = Int[np.ndarray, "edge 2"]
Flags = Bool[np.ndarray, " edge"]

_MOVES = np.array([complex(x, y) for x in range(-2, 3) for y in range(-2, 3)])
_NUDGES = np.array([[1], [-1], [1j], [-1j]])
_CROSSING, _DETOUR, _SIDEWAYS, _BACKWARDS = 5.0, 2.5, 0.9, 3.0
# Past this many columns a diagram is too small to read on a page.
_WIDEST = 8
_SWEEPS = 20
# The pairs of arrows that the search may test, which holds it to about a second.
_EFFORT = 5e5


class _Graph(NamedTuple):
    """An edge `has_twin` if another runs the other way, and `is_back` if it closes a cycle."""

    edges: Edges
    is_back: Flags
    has_twin: Flags
    infects: Flags


def _layers(count: int, edges: Edges, first: list[int]) -> tuple[Cells, Flags]:
    """The cells to start from, and which edges lead back to a compartment on the way to them."""
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), (count, count)).tocsr()
    steps = csgraph.shortest_path(graph, unweighted=True)
    depth = np.full(count, np.inf)
    visited: list[int] = []
    for root in first:
        if np.isinf(depth[root]):
            depth = np.where(np.isinf(depth), steps[root], depth)
            visited += csgraph.depth_first_order(graph, root)[0].tolist()
    turn = np.array([visited.index(i) for i in range(count)])
    sources, targets = edges.T
    is_back = np.isfinite(steps[targets, sources]) & (turn[targets] < turn[sources])
    rows = [np.sum(depth[:i] == depth[i]) for i in range(count)]
    return np.column_stack([depth, rows]).astype(int), is_back


def _costs(places: np.ndarray, graph: _Graph) -> Float[np.ndarray, " layout"]:
    """How untidy each row of complex `places` is."""
    edges, is_back, has_twin, infects = graph
    start, end = places[:, edges[:, 0]], places[:, edges[:, 1]]
    step = end - start
    length = np.abs(step)
    offset = places[:, None] - start[..., None]
    relative = offset * (step.conj() / length)[..., None]
    between = (relative.real > 0.1) & (relative.real < length[..., None] - 0.1)
    blocked = (between & (np.abs(relative.imag) < 0.46)).any(axis=2)
    side = (relative.imag > 1e-6).astype(np.int8) - (relative.imag < -1e-6)
    straddles = side[:, :, edges[:, 0]] * side[:, :, edges[:, 1]] < 0
    straight = ~blocked & ~(has_twin & is_back)
    crossed = straddles & straddles.swapaxes(1, 2) & straight[:, None] & straight[..., None]
    # A blocked arrow goes round by the top or the bottom, and crosses what lies on the way there.
    with np.errstate(divide="ignore", invalid="ignore"):
        share = offset.real / step.real[..., None]
        height = np.where((share > 0) & (share < 1), share * step.imag[..., None], offset.imag)
    over = np.sign(height - offset.imag) * straight[..., None]
    above, below = (over > 0).sum(axis=1), (over < 0).sum(axis=1)
    covered = np.minimum(above[:, edges].sum(axis=2), below[:, edges].sum(axis=2))

    sideways = np.where(infects, 2 * _SIDEWAYS, np.where(has_twin, 0.2, _SIDEWAYS))
    sideways = sideways * (step.real == 0)
    forward = length + sideways + _BACKWARDS * (step.real < 0) * (1 + length)
    each = np.where(is_back, 0.25 * length + 0.3 * (step.real > 0), forward)
    covered += step.real == 0
    each += blocked * (np.where(is_back, 0.3, _DETOUR) + _CROSSING / 2 * covered)
    each += 0.15 * (step.imag != 0)
    across, down = np.ptp(places.real, axis=1), np.ptp(places.imag, axis=1)
    # Other things being equal, what the model lists first is on top.
    order = -1e-3 * (places.imag - places.imag.mean(axis=1)[:, None]) @ np.arange(places.shape[1])
    size = 0.5 * down + 2 * np.maximum(across + 1 - _WIDEST, 0)
    return each.sum(axis=1) + _CROSSING / 2 * crossed.sum(axis=(1, 2)) + size + order


def _annealed(cells: Cells, graph: _Graph, seed: int) -> tuple[Cells, float]:
    count, rng = len(cells), np.random.default_rng(seed)
    best = places = cells @ [1, 1j]
    least = _costs(places[None], graph)[0]
    sweeps = int(min(_SWEEPS, 4 * count, _EFFORT / (count * len(graph.edges) ** 2)))
    for temperature in np.geomspace(0.05, 2.0 if sweeps > 8 else 0.2, sweeps)[::-1]:
        for moved in range(count):
            # Whoever holds the new cell takes the old one.
            wanted = places[moved] + _MOVES
            tried = np.where(places == wanted[:, None], places[moved], places)
            tried[:, moved] = wanted
            # It may also take along all that lies to its right or under it.
            later, lower = places.real >= places[moved].real, places.imag >= places[moved].imag
            shifted = places + np.vstack([later * _NUDGES, lower * _NUDGES])
            tried = np.vstack([tried, *(row for row in shifted if len({*row}) == count)])
            costs = _costs(tried, graph)
            if costs.min() < least - 1e-9:
                best, least = tried[costs.argmin()], costs.min()
            places = tried[np.argmin(costs - temperature * rng.gumbel(size=len(costs)))]
    ranks = [np.unique(part, return_inverse=True)[1] for part in (best.real, best.imag)]
    return np.column_stack(ranks), least


def cells_of(
    count: int, edges: Edges, infects: Flags, first: list[int], seed: int
) -> tuple[Cells, float]:
    """The column and row of each of `count` compartments, and how untidy that is.

    `first` ranks them as places to start. Populations that no arrow joins, such as hosts and
    vectors, lie one under the other.
    """
    (cells, is_back), pairs = _layers(count, edges, first), edges.tolist()
    has_twin = np.array([pair[::-1] in pairs for pair in pairs])
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), (count, count))
    parts, part_of = csgraph.connected_components(graph, directed=False)
    row, column, total = 0, 0, 0.0
    for part in sorted(range(parts), key=lambda part: np.sum(part_of == part) == 1):
        members, own = np.flatnonzero(part_of == part), part_of[edges[:, 0]] == part
        if own.any():
            renumbered = np.searchsorted(members, edges[own])
            within = _Graph(renumbered, is_back[own], has_twin[own], infects[own])
            found, cost = _annealed(cells[members], within, seed)
            cells[members], total = found + np.array([0, row]), total + cost
            row = cells[members, 1].max() + 1
        else:
            # Compartments that stand alone share rows.
            cells[members] = column % _WIDEST, row + column // _WIDEST
            column += 1
    return cells, total
