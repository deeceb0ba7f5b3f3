"""Linear equations in which regions meet only through the unknowns that they share."""

import numpy as np
from jaxtyping import Bool, Float

Vectors = Float[np.ndarray, "region constant"]
Matrices = Float[np.ndarray, "region constant constant"]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)))[..., None]
    return np.linalg.inv(matrices / scale / scale.mT) / scale / scale.mT


class Arrowhead:
    """A block arrowhead matrix, factored by the Schur complement of the regions' own unknowns.

    Each region gives a block over its own unknowns and the `shared` ones, where the blocks add up.
    So do gradients: each region gives its part. In a solution every region has a copy of the
    shared values. Unknowns that are `held` are left out, and come back as 0. The cost is linear
    in the number of regions.
    """

    def __init__(
        self,
        blocks: Matrices,
        shared: Bool[np.ndarray, " constant"],
        held: Bool[np.ndarray, "region constant"],
    ) -> None:
        self._free, self._shared, self._own = ~held, np.flatnonzero(shared), np.flatnonzero(~shared)
        blocks = np.where(self._free[:, :, None] & self._free[:, None], blocks, 0)
        blocks = blocks + held[:, None] * np.eye(len(shared))
        own_rows = blocks[:, self._own]
        self._own_inverse = _inverse(own_rows[:, :, self._own])
        self._response = -self._own_inverse @ own_rows[:, :, self._shared]
        tip = blocks.sum(axis=0)[np.ix_(self._shared, self._shared)]
        self.tip = tip + np.tensordot(
            own_rows[:, :, self._shared], self._response, ([0, 1], [0, 1])
        )
        self._tip_inverse = _inverse(self.tip)

    def solve(self, gradient: Vectors) -> Vectors:
        gradient = np.where(self._free, gradient, 0)
        own, solution = gradient[:, self._own], np.empty_like(gradient)
        pull = gradient[:, self._shared].sum(axis=0) + np.tensordot(own, self._response, 2)
        solution[:, self._shared] = shared = self._tip_inverse @ pull
        solution[:, self._own] = (self._own_inverse @ own[..., None])[
            ..., 0
        ] + self._response @ shared
        return solution

    def covariances(self) -> Matrices:
        """The blocks of the inverse that belong to each region."""
        regions, size = self._free.shape
        own, shared, blocks = self._own, self._shared, np.empty((regions, size, size))
        cross = self._response @ self._tip_inverse
        blocks[:, shared[:, None], shared] = self._tip_inverse
        blocks[:, own[:, None], shared], blocks[:, shared[:, None], own] = cross, cross.mT
        blocks[:, own[:, None], own] = self._own_inverse + cross @ self._response.mT
        return blocks * (self._free[:, :, None] & self._free[:, None])
