"""The linear algebra of controllability, in coordinates that are free of units."""

import numpy as np

from jaxepi.analysis.conserved import echelon

# Below this share of the fastest rate, a coupling is taken for rounding error.
TOLERANCE = 1e-9


def kalman_matrix(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    blocks = [b]
    while len(blocks) < len(a):
        blocks.append(a @ blocks[-1])
    return np.hstack(blocks)


def staircase_rank(a: np.ndarray, b: np.ndarray) -> int:
    """The rank of the Kalman matrix, with each block made orthogonal to the last before the next.

    Powers of `a` line up as they grow, so past a few states the Kalman matrix's own singular
    values sink below rounding error even where its rank is full.
    """
    reached, block = np.zeros((len(a), 0)), b
    while block.size and reached.shape[1] < len(a):
        for _ in range(2):
            block = block - reached @ (reached.T @ block)
        vectors, lengths, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, lengths > TOLERANCE]
        reached, block = np.hstack([reached, new]), a @ new
    return reached.shape[1]


def free_coordinates(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries left when each conserved total has fixed one, and the map back to all.

    `slopes` holds the field at many states, one a row. The totals are its null vectors, and each
    fixes the first entry that it can.
    """
    size = slopes.shape[1]
    _, lengths, vectors = np.linalg.svd(slopes, full_matrices=False)
    totals, fixed = echelon(vectors[lengths <= 1e-12 * np.sqrt(len(slopes))])
    free, embedding = np.setdiff1d(np.arange(size), fixed), np.eye(size)
    # Rounding error here would pass for a coupling once small compartments are scaled up.
    embedding[fixed] = -np.round(totals, 11)
    return free, embedding[:, free]
