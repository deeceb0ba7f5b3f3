"""Putting members of like cost side by side, since a tile runs until its slowest lane is done.

The order changes no result.
"""

import numpy as np

PILOT = 256
_TILE = 32
_WORTH_SORTING = 0.85
_MOST_NAMES = 12


def by_cost(
    values: np.ndarray, pilot: np.ndarray, steps: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """`members`, sorted by the steps that a quadratic fitted to the `pilot` expects of them.

    They stay as they are where neighbours are alike already, as in a grid.
    """
    busy, paid = steps.mean(), steps.reshape(-1, _TILE).max(axis=1).mean()
    sample = values[:_MOST_NAMES, pilot]
    centre, spread = sample.mean(axis=1, keepdims=True), sample.std(axis=1, keepdims=True)
    if busy >= _WORTH_SORTING * paid or not np.isfinite(spread).all():
        return members
    rows, columns = np.triu_indices(len(sample) + 1)

    def scaled(chosen: np.ndarray) -> np.ndarray:
        scores = np.ones((len(sample) + 1, len(chosen)), np.float32)
        scores[1:] = np.clip(
            (values[:_MOST_NAMES, chosen] - centre) / np.where(spread > 0, spread, 1), -3, 3
        )
        return scores

    # Sums are written out, as BLAS would start threads of its own beside ours.
    known = scaled(pilot).astype(float)
    terms = known[rows] * known[columns]
    gram = np.einsum("in,jn->ij", terms, terms) + 1e-3 * np.eye(len(terms))
    weights = np.zeros((len(known), len(known)), np.float32)
    weights[rows, columns] = np.linalg.solve(gram, np.einsum("in,n->i", terms, np.log1p(steps)))
    scores = scaled(members)
    return members[np.argsort(np.sum(np.einsum("ij,jn->in", weights, scores) * scores, axis=0))]
