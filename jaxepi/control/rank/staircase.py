"""The linear algebra of controllability, in coordinates that are free of units."""

import numpy as np

# Below this share of the fastest rate, a coupling is taken for rounding error.
TOLERANCE = 1e-9


def kalman_matrix(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[B, AB, ..., A^(n-1) B], whose columns span all that x' = A x + B u can reach."""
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
