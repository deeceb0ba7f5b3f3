"""Reads the rates of any model as expressions, by following the operations that JAX records."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.core import dynamics, paths, structure
from jaxepi.core.arithmetic import PLAIN_FORMS
from jaxepi.core.errors import InputError
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model
from jaxepi.core.stoichiometry import legs
from jaxepi.core.symbolic.expression import FUNCTIONS, UNARY_FUNCTIONS, Node
from jaxepi.core.symbolic.written import TIME
from jaxepi.core.values import is_traced, with_fields


class NotExpressible(InputError):
    """The flows use an operation that has no written form."""


class _Term:
    """A node with arithmetic, so that NumPy can hold it in an array and combine it."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def equals(self, number: float) -> bool:
        return self.node.kind == "number" and self.node.value == number

    def _joined(self, sign: str, other: "_Term") -> "_Term":
        signs, operands = (), (self.node,)
        if self.node.kind == "chain" and (self.node.value[0] in "+-") == (sign in "+-"):
            signs, operands = self.node.value, self.node.children
        return _Term(Node("chain", (*signs, sign), (*operands, other.node)))

    def __add__(self, other: "_Term") -> "_Term":
        if self.equals(0) or other.equals(0):
            return other if self.equals(0) else self
        return self._joined("+", other)

    def __sub__(self, other: "_Term") -> "_Term":
        return self if other.equals(0) else self._joined("-", other)

    def __mul__(self, other: "_Term") -> "_Term":
        if self.equals(0) or other.equals(1):
            return self
        return other if other.equals(0) or self.equals(1) else self._joined("*", other)

    def __truediv__(self, other: "_Term") -> "_Term":
        return self if other.equals(1) else self._joined("/", other)


def _number(value: float) -> _Term:
    if not math.isfinite(value):
        raise NotExpressible(f"The flows hold the number {value}, which has no written form.")
    return _Term(Node("number", float(value)))


def _apply(function: str, *terms: _Term) -> _Term:
    return _Term(Node("apply", function, tuple(term.node for term in terms)))


def _choose(condition: _Term, otherwise: _Term, then: _Term) -> _Term:
    if condition.node.kind == "number":
        return otherwise if condition.equals(0) else then
    if condition.node.value == "if":
        # Truth values are held as if(comparison, a, b), where a and b are truth values too.
        test, *branches = map(_Term, condition.node.children)
        return _apply("if", test, *(_choose(branch, otherwise, then) for branch in branches))
    raise NotExpressible("The flows choose by something other than a comparison.")


def _compare(sign: str) -> Callable[[_Term, _Term], _Term]:
    return lambda a, b: _apply("if", _apply(sign, a, b), _number(1), _number(0))


_ELEMENTWISE: dict[str, Callable[..., _Term]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": functools.partial(_apply, "negate"),
    "pow": functools.partial(_apply, "^"),
    "square": lambda x: _apply("^", x, _number(2)),
    "log1p": lambda x: _apply("log", _number(1) + x),
    "expm1": lambda x: _apply("exp", x) - _number(1),
    "logistic": lambda x: _number(1) / (_number(1) + _apply("exp", _apply("negate", x))),
    "ceil": lambda x: _apply("negate", _apply("floor", _apply("negate", x))),
    "select_n": _choose,
    "and": lambda a, b: _choose(a, _number(0), b),
    "or": lambda a, b: _choose(a, b, _number(1)),
    "not": lambda a: _choose(a, _number(1), _number(0)),
    **{
        name: _compare(sign)
        for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()
    },
    **{name: functools.partial(_apply, name) for name in (*UNARY_FUNCTIONS, "min", "max")},
}
# jax.numpy builds these from several operations, under these names.
_WHOLE_CALLS: dict[str, Callable[..., _Term]] = {
    "remainder": functools.partial(_apply, "mod"),
    "floor_divide": lambda a, b: _apply("floor", a / b),
}
_REARRANGING = {
    *("broadcast_in_dim", "concatenate", "copy", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "transpose", "unstack"),
}


def _each(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _terms(value: ArrayLike) -> np.ndarray:
    value = np.asarray(value)
    return value if value.dtype == object else _each(_number, value)


def _rearrange(equation: jex.JaxprEqn, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Let JAX move the indices of the terms, and look the terms up afterwards."""
    pool = np.concatenate([array.ravel() for array in arrays])
    ends = np.cumsum([array.size for array in arrays])
    indices = [
        np.arange(end - a.size, end).reshape(a.shape) for a, end in zip(arrays, ends, strict=True)
    ]
    return [_each(pool.__getitem__, moved) for moved in _bind(equation, indices)]


def _bind(equation: jex.JaxprEqn, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    result = equation.primitive.bind(*map(jnp.asarray, arrays), **equation.params)
    return [np.asarray(x) for x in (result if equation.primitive.multiple_results else [result])]


def _step(equation: jex.JaxprEqn, arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
    name, options = equation.primitive.name, equation.params
    are_known = all(array.dtype != object for array in arrays)
    if form := (PLAIN_FORMS if are_known else PLAIN_FORMS | _WHOLE_CALLS).get(
        options.get("name", "")
    ):
        return [_each(form, *map(_terms, arrays))]
    if name in ("jit", "pjit", "closed_call", "custom_jvp_call"):
        return _run(options.get("jaxpr") or options["call_jaxpr"], arrays)
    if are_known:
        return _bind(equation, arrays)
    arrays = [_terms(array) for array in arrays]
    if name in _ELEMENTWISE and (name != "select_n" or len(arrays) == 3):
        return [_each(_ELEMENTWISE[name], *arrays)]
    if name in _REARRANGING:
        # Scalar models need nothing else, and this spares a compilation for each operation.
        if arrays[0].size == 1 and len(arrays) == len(equation.outvars) == 1:
            return [
                np.broadcast_to(
                    arrays[0].reshape(()), getattr(equation.outvars[0].aval, "shape", ())
                )
            ]
        return _rearrange(equation, arrays)
    if name == "integer_pow":
        return [_each(lambda x: _apply("^", x, _number(options["y"])), arrays[0])]
    if name == "stop_gradient" or (
        name == "convert_element_type" and np.issubdtype(options["new_dtype"], np.floating)
    ):
        return arrays
    if name == "reduce_sum":
        return [np.add.reduce(arrays[0], axis=tuple(options["axes"]))]
    if name == "dot_general" and not options["dimension_numbers"][1][0]:
        return [np.tensordot(arrays[0], arrays[1], axes=options["dimension_numbers"][0])]
    raise NotExpressible(
        f"The flows use the operation {name!r}, which has no written form. Only arithmetic, "
        f"comparisons and these functions have one: {', '.join(FUNCTIONS)}."
    )


def _run(closed: jex.ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: jex.Var | jex.Literal) -> np.ndarray:
        if isinstance(variable, jex.Literal):
            return np.asarray(variable.val, dtype=getattr(variable.aval, "dtype", None))
        return np.asarray(known[variable])

    for equation in jaxpr.eqns:
        results = _step(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _names(names: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
    return _each(
        lambda name: _Term(Node("name", name)), np.array(names, dtype=object).reshape(shape)
    )


def written_flows(model: Model) -> list[Flow]:
    """The model's flows, each with an array of expression nodes as its rate: one for each group.

    The names are `t`, those of `structure.state_names` and those of `paths.scalars`. A schedule
    appears as the plain name of its parameter.
    """
    if is_traced(model):
        raise InputError("A model cannot be written out under jit, vmap or grad.")
    model = dynamics.at_time(model, 0.0)
    group_shape = structure.shape(model)[1:]
    values = model.parameters

    def rates(t: Array, rows: list[Array], parameters: list[Array]) -> list[Array]:
        changed = model._with(dict(zip(values, parameters, strict=True)))
        return [flow.rate for flow in legs(dynamics.evaluate_rows(changed, t, rows))]

    rows = [jax.ShapeDtypeStruct(group_shape, jnp.result_type(float))] * len(model.compartments)
    closed = jax.make_jaxpr(rates)(0.0, rows, list(values.values()))
    state = _names(structure.state_names(model), structure.shape(model))
    named = [_names(paths.scalars(model, name), value.shape) for name, value in values.items()]
    results = _run(
        closed, [_names([TIME], ()), *(state[i, ...] for i in range(len(state))), *named]
    )
    nodes = (_nodes(_terms(result)) for result in results)
    return [
        with_fields(flow, rate=rate)
        for flow, rate in zip(legs(structure.flows_of(model)), nodes, strict=True)
    ]


def _nodes(terms: np.ndarray) -> np.ndarray:
    nodes = np.empty(terms.shape, dtype=object)
    for index in np.ndindex(terms.shape):
        nodes[index] = terms.item(index).node
    return nodes
