"""A model apart from its numbers, so that models which differ only in those compile once."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

# Equal shapes are then one object, which makes skeletons quick to build and to compare.
_shape = functools.lru_cache(maxsize=1024)(jax.ShapeDtypeStruct)


class Skeleton(NamedTuple):
    """The form of a pytree, with a shape in place of each array. It can be hashed."""

    tree: PyTree
    leaves: tuple[Hashable, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def join(self, arrays: Sequence[ArrayLike | jax.ShapeDtypeStruct]) -> PyTree:
        """The pytree that holds `arrays`. Given `shapes`, it is fit for `eval_shape`."""
        given = iter(arrays)
        leaves = (next(given) if isinstance(x, jax.ShapeDtypeStruct) else x for x in self.leaves)
        return jax.tree.unflatten(self.tree, leaves)

    def from_vector(self, numbers: Float[Array, " number"]) -> PyTree:
        """The pytree whose arrays lie end to end in `numbers`, as `as_vector` lays them."""
        ends = np.cumsum([shape.size for shape in self.shapes], dtype=int).tolist()
        parts = zip(self.shapes, ends, strict=True)
        return self.join(
            [numbers[e - s.size : e].reshape(s.shape).astype(s.dtype) for s, e in parts]
        )


def split(model: PyTree) -> tuple[Skeleton, list[Array]]:
    """The skeleton, for a static argument or a cache's key, and the arrays, to be traced."""
    leaves, tree = jax.tree.flatten(model)
    forms, arrays = [], []
    for leaf in leaves:
        if eqx.is_array(leaf):
            arrays.append(leaf)
            leaf = _shape(leaf.shape, leaf.dtype)
        forms.append(leaf)
    return Skeleton(tree, tuple(forms)), arrays


def stop_gradient(model: PyTree) -> PyTree:
    """`lax.stop_gradient` for a pytree that also holds what is not an array, such as functions."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def as_vector(arrays: Sequence[ArrayLike]) -> Float[np.ndarray, " number"]:
    """Known arrays end to end, on the host: one argument is quicker to pass than many."""
    return np.concatenate([np.zeros(0), *(np.asarray(x, float).ravel() for x in arrays)])
