"""Totals that the flows conserve, found from the rates and not from the flows' ends."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.analysis.field import Field
from jaxepi.analysis.graph import populations


class Totals(NamedTuple):
    """`weights @ y` stays at `values`."""

    weights: np.ndarray
    values: np.ndarray

    def free(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Entries that serve as coordinates within the totals, and the map from them to the state.

        Each total fixes its largest entry, which rounding harms least.
        """
        order = np.argsort(-y, kind="stable")
        reduced, pivots = echelon(self.weights[:, order])
        kept = np.setdiff1d(np.arange(len(y)), order[pivots])
        embedding = np.eye(len(y))
        embedding[order[pivots]] = -reduced[:, np.argsort(order)]
        return kept, embedding[:, kept]


def echelon(rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form of independent rows, and its pivots."""
    rows, pivots = rows.copy(), []
    for column in range(rows.shape[1]):
        if (done := len(pivots)) == len(rows):
            break
        heights = np.abs(rows[done:, column]) / np.abs(rows[done:]).max(axis=1)
        if heights.max() > 1e-5:
            best = done + int(heights.argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            pivots.append(column)
    return rows, pivots


def scattered(rng: np.random.Generator, count: int, size: int, scale: float) -> np.ndarray:
    """States of every magnitude. Many have empty entries, which lets a slow flow show alone."""
    overall = scale * 10 ** rng.uniform(-5, 3, (count, 1))
    ys = overall * 10 ** (rng.uniform(0, 6, (count, 1)) * rng.uniform(-1, 0, (count, size)))
    return ys * (rng.random((count, size)) < rng.uniform(0.2, 1.5, (count, 1)))


def conserved_weights(field: Field, ys: np.ndarray, p: Any, unread: np.ndarray) -> np.ndarray:
    """The rows w with w . dy/dt = 0 at all of `ys` that a modeller would call totals.

    Entries that only fill, such as R and D, often do so in a fixed ratio. That is no total, so they
    count only in their population's plain sum. Outside one, those that are `unread` count in none.
    """
    change, turnover = field.change(ys, p)
    usable = np.isfinite(turnover).all(axis=1) & turnover.any(axis=1)
    change, turnover = change[usable], turnover[usable]
    moving = turnover.any(axis=0)
    if len(change) < field.size:
        return np.eye(field.size)[~moving]
    fills, summed, sums = _only_filling(field, change, turnover), np.zeros_like(moving), []
    for members in (*populations(field.stoichiometry), field.people > 0):
        if np.any(members & fills & ~summed) and _holds(members * 1.0, change, turnover):
            sums.append(members & moving)
            summed |= members & fills
    rest = ~summed & ~(fills & unread)
    others = _invariants(change[:, rest], turnover[:, rest]) @ np.eye(field.size)[rest]
    return np.vstack([*sums, others])


def _only_filling(field: Field, change: np.ndarray, turnover: np.ndarray) -> np.ndarray:
    """The entries that never fall, or whose sum over groups and places never does."""
    shape = (len(change), len(field.model.compartments), -1)
    gain, noise = change.reshape(shape).sum(axis=2), 1e-12 * turnover.reshape(shape).sum(axis=2)
    together = (gain >= -noise).all(axis=0) & (gain > noise).any(axis=0)
    alone = (change == turnover).all(axis=0)
    return turnover.any(axis=0) & (alone | together.repeat(field.size // len(together)))


def _holds(weights: np.ndarray, change: np.ndarray, turnover: np.ndarray) -> bool:
    return bool(np.all(np.abs(change @ weights) <= 1e-12 * (turnover @ np.abs(weights))))


def _invariants(change: np.ndarray, turnover: np.ndarray) -> np.ndarray:
    """Every weighted sum that does not change, as plain as it can be made."""
    size, usable = change.shape[1], turnover.any(axis=1)
    change, turnover = change[usable], turnover[usable]
    if not len(change):
        return np.eye(size)
    rows = 1 / turnover.max(axis=1, keepdims=True)
    columns = np.linalg.norm(turnover * rows, axis=0)
    columns[columns == 0] = 1
    _, singular, vectors = np.linalg.svd(change * rows / columns, full_matrices=False)
    kept = []
    for row in echelon(vectors[singular < 1e-13])[0] / columns:
        row = np.where(np.abs(row * columns) > 1e-9 * np.abs(row * columns).max(), row, 0)
        row = row / row[np.abs(row * columns).argmax()]
        kept += [form for form in (row.round(3), row) if _holds(form, change, turnover)][:1]
    return echelon(np.reshape(kept, (-1, size)))[0] + 0.0


def with_values(weights: np.ndarray, y0: np.ndarray) -> Totals:
    """The totals through `y0`. One that starts empty holds each of its entries at zero."""
    empty = (weights >= 0).all(axis=1) & (weights @ y0 == 0)
    held = (weights[empty] != 0).any(axis=0)
    rest = weights[~empty] * ~held
    weights = np.vstack([rest[rest.any(axis=1)], np.eye(len(y0))[held]])
    return Totals(weights, weights @ y0)


def in_words(weights: np.ndarray, names: list[str]) -> str:
    """A weighted sum, such as `S + I + R`."""
    terms = (
        ("+ " if w > 0 else "- ") + f"{abs(w):.6g} {name}".removeprefix("1 ")
        for w, name in zip(weights, names, strict=True)
        if w
    )
    return " ".join(terms).removeprefix("+ ")
