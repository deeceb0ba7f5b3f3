"""Conserved totals: the weights w for which w . dy/dt = 0 at every state.

The left null space of the stoichiometric matrix N holds only some of them: births mu (S + I + R)
against deaths conserve a total through their rates. So they are found from dy/dt = N v itself, at
sampled states. Throughout, `change` holds N v and `turnover` holds |N| |v|, one row a state.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float

Samples = Float[np.ndarray, "sample state"]
Weights = Float[np.ndarray, "total state"]
_A = TypeVar("_A", np.ndarray, Array)

# A sum is zero below this share of its terms' size, which leaves room for thousands of roundings.
CANCELLED = 1e-12
# The SVD gives the weights of a slow compartment fewer digits. Below this share, they are noise.
_NOISE = 1e-9
# Dividing by a smaller pivot than this share of its row would magnify that noise.
_PIVOT = 1e-5


class ConservedTotals(NamedTuple):
    """`weights @ y` stays at `values`."""

    weights: Weights
    values: Float[np.ndarray, " total"]


def null_space(change: _A, turnover: _A) -> tuple[_A, _A]:
    """The conserved directions by the SVD, in NumPy or under JAX's transformations.

    Each state is scaled by its largest turnover, and each entry by `scales`, so that slow flows
    count as much as fast ones. Of the square matrix `vectors`, the rows that are not zero are
    orthonormal, and `vectors / scales` are weights. It needs as many states as entries.
    """
    xp, largest = change.__array_namespace__(), turnover.max(axis=1, keepdims=True)
    largest = xp.where(largest > 0, largest, 1)
    scales = xp.linalg.norm(turnover / largest, axis=0)
    scales = xp.where(scales > 0, scales, 1)
    _, singular, vectors = xp.linalg.svd(change / largest / scales, full_matrices=False)
    return vectors * (singular < 450 * xp.finfo(change.dtype).eps)[:, None], scales


def is_conserved(weights: np.ndarray, change: Samples, turnover: Samples) -> bool:
    """Whether no state changes this weighted sum. One at which a rate is NaN does not count."""
    return not np.any(np.abs(change @ weights) > CANCELLED * (turnover @ np.abs(weights)))


def invariants(change: Samples, turnover: Samples) -> Weights:
    """Every weighted sum that does not change, in echelon form, with round weights if it can."""
    size, moving = change.shape[1], turnover.any(axis=1)
    if not moving.any():
        return np.eye(size)
    (vectors, scales), kept = null_space(change[moving], turnover[moving]), []
    for row in echelon(vectors[vectors.any(axis=1)])[0]:
        largest = np.abs(row).argmax()
        row = np.where(np.abs(row) > _NOISE * abs(row[largest]), row / scales, 0)
        forms = (row / row[largest]).round(3), row / row[largest]
        kept += [form for form in forms if is_conserved(form, change, turnover)][:1]
    return echelon(np.reshape(kept, (-1, size)))[0] + 0.0


def totals(
    change: Samples, turnover: Samples, sums: Iterable[np.ndarray], unread: np.ndarray, groups: int
) -> Weights:
    """The invariants that a modeller would call totals.

    Entries that only fill, such as R and D, often do so in a fixed ratio. That is no total, so they
    count only in one of the plain `sums`, each a mask of a population. Outside those, the entries
    that are `unread` by any rate count in none. Each compartment has `groups` entries.
    """
    usable = np.isfinite(turnover).all(axis=1) & turnover.any(axis=1)
    change, turnover, identity = change[usable], turnover[usable], np.eye(len(unread))
    moving = turnover.any(axis=0)
    if len(change) < len(unread):
        return identity[~moving]
    gain, size = (part.reshape(len(part), -1, groups).sum(axis=2) for part in (change, turnover))
    together = (gain >= -CANCELLED * size).all(axis=0) & (gain > CANCELLED * size).any(axis=0)
    fills = moving & ((change == turnover).all(axis=0) | together.repeat(groups))
    summed, found = np.zeros_like(moving), []
    for members in sums:
        if np.any(members & fills & ~summed) and is_conserved(members * 1.0, change, turnover):
            found.append(members & moving)
            summed |= members & fills
    rest = ~summed & ~(fills & unread)
    return np.vstack([*found, invariants(change[:, rest], turnover[:, rest]) @ identity[rest]])


def through(weights: Weights, y0: np.ndarray) -> ConservedTotals:
    """The totals through `y0`. One that starts empty holds each of its entries at zero."""
    empty = (weights >= 0).all(axis=1) & (weights @ y0 == 0)
    held = (weights[empty] != 0).any(axis=0)
    rest = weights[~empty] * ~held
    weights = np.vstack([rest[rest.any(axis=1)], np.eye(len(y0))[held]])
    return ConservedTotals(weights, weights @ y0)


def free_coordinates(weights: Weights, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries that serve as coordinates within the totals, and the map from them to the state.

    Each total fixes its entry of largest size, which rounding harms least, or the first of equals.
    """
    order, embedding = np.argsort(-sizes, kind="stable"), np.eye(len(sizes))
    reduced, pivots = echelon(weights[:, order])
    kept = np.setdiff1d(np.arange(len(sizes)), order[pivots])
    embedding[order[pivots]] = -reduced[:, np.argsort(order)]
    return kept, embedding[:, kept]


def echelon(rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form of independent rows, by Gauss-Jordan, and its pivots."""
    rows, pivots = rows.copy(), []
    for column in range(rows.shape[1]):
        if (done := len(pivots)) == len(rows):
            break
        heights = np.abs(rows[done:, column]) / np.abs(rows[done:]).max(axis=1)
        if heights.max() > _PIVOT:
            best = done + int(heights.argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            pivots.append(column)
    return rows, pivots


def populations(stoichiometry: np.ndarray) -> Bool[np.ndarray, "population state"]:
    """A mask for each set of entries between which flows run, such as hosts or vectors."""
    from scipy.sparse.csgraph import connected_components

    ends = np.abs(stoichiometry)
    count, labels = connected_components(ends @ ends.T, directed=False)
    return labels == np.arange(count)[:, None]


def in_words(weights: Iterable[float], names: Iterable[str]) -> str:
    """A weighted sum, such as `S + I - 0.5 R`."""
    terms = (
        ("+ " if w > 0 else "- ") + f"{abs(w):.6g} {name}".strip().removeprefix("1 ")
        for w, name in zip(weights, names, strict=True)
        if w
    )
    return " ".join(terms).removeprefix("+ ") or "0"
