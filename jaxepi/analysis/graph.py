"""Which entries of the state are linked to which."""

import numpy as np


def blocks(links: np.ndarray) -> list[np.ndarray]:
    """The indices of each strongly connected part of a square matrix's graph."""
    reach = (links != 0) | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach.astype(float) @ reach > 0
    first = (reach & reach.T).argmax(axis=1) if len(links) else np.zeros(0)
    return [np.flatnonzero(first == label) for label in np.unique(first)]


def populations(stoichiometry: np.ndarray) -> list[np.ndarray]:
    """A mask for each set of entries between which flows run, such as hosts or vectors."""
    ends = np.abs(stoichiometry)
    return [np.isin(np.arange(len(ends)), block) for block in blocks(ends @ ends.T)]
