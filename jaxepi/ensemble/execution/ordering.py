"""Putting members of like cost side by side, since a tile runs until its slowest lane is done.

A few members may cost far more than the rest. So a first pass has a budget of steps, and those that
exceed it are solved again together. Neither the order nor the budget changes any result.
"""

import numpy as np
from numpy.typing import ArrayLike

PILOT = 256
_TILE = 32
_WORTH_SORTING = 0.85
_MOST_NAMES = 12


def budget_of(steps: ArrayLike) -> np.float64:
    """The steps that nearly every member needs at most, going by those of a pilot."""
    return np.float64(1.2 * np.quantile(np.asarray(steps), 0.97))


def by_cost(
    values: np.ndarray, pilot: np.ndarray, steps: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """`members`, sorted by the steps that a quadratic fitted to the `pilot` expects of them.

    They are returned as they are where neighbours are alike already, as in a grid.
    """
    busy, paid = steps.mean(), steps.reshape(-1, _TILE).max(axis=1).mean()
    sample = values[:_MOST_NAMES, pilot]
    centre, spread = sample.mean(axis=1, keepdims=True), sample.std(axis=1, keepdims=True)
    if busy >= _WORTH_SORTING * paid or not np.isfinite(spread).all():
        return members
    rows, columns = np.triu_indices(len(sample) + 1)
    unit = np.where(spread > 0, spread, 1)

    def scaled(chosen: np.ndarray) -> np.ndarray:
        scores = np.ones((len(sample) + 1, len(chosen)), np.float32)
        scores[1:] = np.clip((values[:_MOST_NAMES].take(chosen, axis=1) - centre) / unit, -3, 3)
        return scores

    # Sums are written out, as BLAS would start threads of its own beside ours.
    known = scaled(pilot).astype(float)
    terms = known[rows] * known[columns]
    gram = np.einsum("in,jn->ij", terms, terms) + 1e-3 * np.eye(len(terms))
    weights = np.zeros((len(known), len(known)), np.float32)
    weights[rows, columns] = np.linalg.solve(
        gram, np.einsum("in,n->i", terms, np.log1p(np.minimum(steps, budget_of(steps))))
    )
    scores = scaled(members)
    return members[np.argsort(np.sum(np.einsum("ij,jn->in", weights, scores) * scores, axis=0))]
