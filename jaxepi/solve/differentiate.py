"""One solve that serves `grad`, `jacfwd` and `hessian` alike.

No adjoint of Diffrax is both quick and good for either mode. With few inputs the whole Jacobian is
cheapest by forward mode, and a product with a known Jacobian can be run in reverse. With many
inputs, Diffrax's slower adjoint that allows both modes takes over.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

MOST_FORWARD_INPUTS = 24


def _is_none(leaf: Any) -> bool:
    return leaf is None


def either_mode(forward: Callable[[Any], Any], both: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Join two forms of a function: one that only forward mode can pass, and one that both can."""

    @eqx.filter_custom_jvp
    def function(inputs: Any) -> Any:
        return forward(inputs)

    @function.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        (inputs,), (tangent,) = primals, tangents
        if sum(leaf.size for leaf in jax.tree.leaves(tangent)) > MOST_FORWARD_INPUTS:
            return eqx.filter_jvp(both, (inputs,), (tangent,))
        moving = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=_is_none)
        # The rule is differentiated in its turn for second derivatives, so it gets a rule too.
        outputs, jacobians = either_mode(_linearised(forward, moving), _linearised(both, moving))(
            inputs
        )
        direction, _ = ravel_pytree(tangent)
        pushed = jax.tree.map(
            lambda j: jnp.tensordot(direction, j, 1, precision="highest"), jacobians
        )
        return outputs, pushed

    return function


def _linearised(function: Callable[[Any], Any], moving: Any) -> Callable[[Any], Any]:
    def with_jacobians(inputs: Any) -> Any:
        varied, held = eqx.partition(inputs, moving, is_leaf=_is_none)
        flat, unflatten = ravel_pytree(varied)

        def of_flat(flat: jax.Array) -> Any:
            return eqx.partition(function(eqx.combine(unflatten(flat), held)), eqx.is_inexact_array)

        def along(direction: jax.Array) -> Any:
            floats, slopes, rest = jax.jvp(of_flat, (flat,), (direction,), has_aux=True)
            return eqx.combine(floats, rest), slopes

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(flat.size, dtype=flat.dtype))

    return with_jacobians
