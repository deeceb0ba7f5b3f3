"""Taking out of the solver's loop whatever depends on neither the time nor the state.

A model works out `1 - severe` or the row sums of a travel matrix each time that it gives its flows,
and XLA leaves that in the loop: on a GPU as a kernel of its own, on a CPU at each of the stages.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum

import jax
import jax.core
import jax.extend.core as jex
from jaxtyping import Array, PyTree

# These cost nothing where they are used, and their results are larger than their inputs.
_FREE = {"broadcast_in_dim", "iota"}
# On one number of a member, these cost less than the load and the register that would keep it.
_CHEAP = {"add", "sub", "mul", "neg"}


class _Varies(IntEnum):
    NEVER = 0
    BY_MEMBER = 1
    BY_STAGE = 2


def hoisted(
    function: Callable[..., PyTree], own: PyTree, *moving: PyTree
) -> tuple[Callable[[PyTree], list[Array]], Callable[..., PyTree]]:
    """`prepare` and `finish`, with `finish(prepare(own), *moving) == function(own, *moving)`.

    The arguments give only shapes. What depends on none of them is computed here, and what depends
    on `own` alone by `prepare`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(own, *moving)
    whole, count = traced.jaxpr, len(jax.tree.leaves(own))
    own_inputs, moving_inputs = whole.invars[:count], whole.invars[count:]
    varies = dict.fromkeys(whole.constvars, _Varies.NEVER)
    varies |= dict.fromkeys(own_inputs, _Varies.BY_MEMBER)
    varies |= dict.fromkeys(moving_inputs, _Varies.BY_STAGE)
    levels = []
    for equation in whole.eqns:
        level = max((varies[x] for x in _variables(equation.invars)), default=_Varies.NEVER)
        levels.append(_Varies.BY_STAGE if equation.effects else level)
        varies |= dict.fromkeys(equation.outvars, levels[-1])

    def part(level: _Varies, outputs: Sequence[PyTree]) -> jex.Jaxpr:
        """The equations of one level that lead to `outputs`. Its inputs are what they read."""
        needed, equations = dict.fromkeys(_variables(outputs)), []
        for equation, its_level in zip(whole.eqns[::-1], levels[::-1], strict=True):
            belongs = its_level == level or _is_repeated(equation, its_level)
            is_used = any(x in needed for x in equation.outvars)
            if (belongs and is_used) or (its_level == level and equation.effects):
                equations.append(equation)
                for x in equation.outvars:
                    needed.pop(x, None)
                needed |= dict.fromkeys(_variables(equation.invars))
        return whole.replace(
            constvars=[], invars=list(needed), outvars=list(outputs), eqns=equations[::-1]
        )

    last = part(_Varies.BY_STAGE, whole.outvars)
    each = part(_Varies.BY_MEMBER, [x for x in last.invars if varies[x] == _Varies.BY_MEMBER])
    read = dict.fromkeys([*last.invars, *each.invars])
    first = part(_Varies.NEVER, [x for x in read if varies[x] == _Varies.NEVER])
    shared = _named(first.outvars, _run(first, _named(whole.constvars, traced.consts)))

    def prepare(own: PyTree) -> list[Array]:
        return _run(each, shared | _named(own_inputs, own))

    def finish(prepared: list[Array], *moving: PyTree) -> PyTree:
        known = shared | _named(each.outvars, prepared) | _named(moving_inputs, moving)
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(last, known))

    return prepare, finish


def _is_repeated(equation: jex.JaxprEqn, level: _Varies) -> bool:
    """Whether its result is better worked out where it is used than handed on."""
    name = equation.primitive.name
    is_cheap = name in _CHEAP and not equation.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    return name in _FREE or (is_cheap and level == _Varies.BY_MEMBER)


def _variables(atoms: Sequence[PyTree]) -> list[jex.Var]:
    return [x for x in atoms if isinstance(x, jex.Var)]


def _named(variables: Sequence[PyTree], values: PyTree) -> dict[jex.Var, Array]:
    return dict(zip(variables, jax.tree.leaves(values), strict=True))


def _run(jaxpr: jex.Jaxpr, known: dict[jex.Var, Array]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *(known[x] for x in jaxpr.invars))
