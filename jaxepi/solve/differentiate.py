"""One solve that serves `grad`, `jacfwd` and `hessian` alike.

No adjoint of Diffrax is both quick and good for either mode. With few inputs the whole Jacobian is
cheapest by forward mode, and a product with a known Jacobian can be run in reverse. With many
inputs, Diffrax's slower adjoint that allows both modes takes over.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

Function = Callable[[PyTree], PyTree]
MOST_FORWARD_INPUTS = 24


def _is_none(leaf: object) -> bool:
    return leaf is None


def either_mode(forward: Function, both: Function | None = None) -> Function:
    """Join two forms of a function: one that only forward mode can pass, and one that both can.

    Without `both`, the Jacobian is taken by forward mode however many the inputs.
    """

    @eqx.filter_custom_jvp
    def function(inputs: PyTree) -> PyTree:
        return forward(inputs)

    @function.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        (inputs,), (tangent,) = primals, tangents
        if both and sum(leaf.size for leaf in jax.tree.leaves(tangent)) > MOST_FORWARD_INPUTS:
            return eqx.filter_jvp(both, (inputs,), (tangent,))
        moving = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=_is_none)
        # The rule is differentiated in its turn for second derivatives, so it gets a rule too.
        rule = either_mode(_linearised(forward, moving), both and _linearised(both, moving))
        outputs, jacobians = rule(inputs)
        direction, _ = ravel_pytree(tangent)
        pushed = jax.tree.map(
            lambda j: jnp.tensordot(direction, j, 1, precision="highest"), jacobians
        )
        return outputs, pushed

    return function


def _linearised(function: Function, moving: PyTree) -> Function:
    def with_jacobians(inputs: PyTree) -> PyTree:
        varied, held = eqx.partition(inputs, moving, is_leaf=_is_none)
        flat, unflatten = ravel_pytree(varied)

        def of_flat(flat: jax.Array) -> PyTree:
            return eqx.partition(function(eqx.combine(unflatten(flat), held)), eqx.is_inexact_array)

        def along(direction: jax.Array) -> PyTree:
            floats, slopes, rest = jax.jvp(of_flat, (flat,), (direction,), has_aux=True)
            return eqx.combine(floats, rest), slopes

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(flat.size, dtype=flat.dtype))

    return with_jacobians
