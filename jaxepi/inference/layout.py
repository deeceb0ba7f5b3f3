"""The shape of a fit, apart from its numbers. Fits with equal plans share their compiled code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core.model import Model
from jaxepi.inference.observation.quantities import Observable
from jaxepi.inference.priors import Prior
from jaxepi.solve.batched import xla

RTOL = 1e-8


class Quantity(NamedTuple):
    """A derived value: "r0", or the "peak", "peak_time", "final" or plain "value" of `of`."""

    kind: str
    of: Observable | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """`names` are the unknowns: `paths` of the model, then `shares`, then `dispersions`."""

    skeleton: Any
    series: tuple[Observable, ...]
    likelihood: str
    paths: tuple[str, ...]
    shares: tuple[str, ...]
    dispersions: tuple[str, ...]
    logged: tuple[bool, ...]
    priors: tuple[Prior | None, ...]
    quantities: tuple[Quantity, ...] = ()
    stiff: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.paths, *self.shares, *self.dispersions)

    @property
    def moving(self) -> int:
        """How many unknowns move the expected values. They come first."""
        return len(self.paths) + len(self.shares)

    @property
    def lanes(self) -> int:
        return 4 if self.stiff else 16

    def model(self, arrays: list[Any]) -> Model:
        tree, others = self.skeleton
        pairs = zip(arrays, others, strict=True)
        return jax.tree.unflatten(tree, [other if a is None else a for a, other in pairs])

    def natural(self, u: Array, scale: Array) -> Array:
        """From the optimiser's coordinates to the unknowns, both as (unknown, lane)."""
        rows = (jnp.exp(u[i]) if log else u[i] * scale[i] for i, log in enumerate(self.logged))
        return jnp.stack(list(rows))


def taken_apart(model: Model) -> tuple[Any, list[Any]]:
    """A model's skeleton, which can be hashed, and its arrays."""
    leaves, tree = jax.tree.flatten(model)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return (tree, others), [leaf if eqx.is_array(leaf) else None for leaf in leaves]


class Frame(NamedTuple):
    """The numbers that the lanes of a tile share.

    Row i of the data is at `ts[at[i]]`, and its reporting interval opens at `ts[since[i]]`.
    `baseline` is each cumulative series' count at time 0, or NaN.
    """

    arrays: list[Any]
    y0: Any
    scale: Any
    ts: Any
    at: Any
    since: Any
    baseline: Any
    until: Any


@functools.lru_cache(maxsize=128)
def compiled(
    function: Callable[..., Any], plan: Plan, *static: Any, tiled: bool = True
) -> Callable[..., Any]:
    """`function(plan, *static, *arrays, cpu=...)` as a compiled function of the arrays."""
    # The hints are tested on tiles alone.
    cpu = xla.on_cpu() and tiled and not plan.stiff
    return xla.jit(functools.partial(function, plan, *static), cpu=cpu)
