"""Building expression trees, with whatever is already known worked out.

Beside the forms of an `Expression`, a condition may use "and", "or", "not" and "==". `choose`
and `as_number` rewrite those as arithmetic.
"""

import functools
from collections.abc import Callable, Container, Mapping, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import COMPARISONS, FUNCTIONS, MAX_NESTING, Node
from jaxepi.core.symbolic.written import TIME

MOST_PARTS = 20_000

_CONDITIONS = ("and", "or", "not", "==", *COMPARISONS)
_NUMPY: dict[str, Callable[..., ArrayLike]] = {
    **{name: getattr(np, name) for name in FUNCTIONS if name != "if"},
    "min": lambda *values: np.min(values),
    "max": lambda *values: np.max(values),
    "if": np.where,
    "/": np.divide,
    "^": np.power,
}


def number(value: float | Fraction) -> Node:
    return Node("number", float(value))


def named(name: str) -> Node:
    return Node("name", name)


def apply(function: str, *arguments: Node) -> Node:
    return Node("apply", function, arguments)


ZERO, ONE, NOW = number(0), number(1), named(TIME)


def chain(first: Node, *rest: tuple[str, Node]) -> Node:
    """`first`, then each sign and operand in turn. The signs are all of sums or all of products."""
    if not rest:
        return first
    signs, operands = zip(*rest, strict=True)
    if first.kind == "chain" and (first.value[0] in "+-") == (signs[0] in "+-"):
        return Node("chain", (*first.value, *signs), (*first.children, *operands))
    return Node("chain", signs, (first, *operands))


def binary(left: Node, sign: str, right: Node) -> Node:
    return chain(left, (sign, right))


def modulo(x: Node, y: Node) -> Node:
    """mod(x, y) spelt out. MathML's own remainder differs from it below zero."""
    return binary(x, "-", binary(y, "*", apply("floor", binary(x, "/", y))))


def total(terms: Sequence[Node]) -> Node:
    return chain(terms[0], *(("+", term) for term in terms[1:])) if terms else ZERO


def factors(node: Node) -> list[tuple[str, Node]]:
    """A product as its factors, each with "*" or "/"."""
    if node.kind != "chain" or node.value[0] in "+-":
        return [("*", node)]
    pairs = zip(("*", *node.value), node.children, strict=True)
    return [x for sign, part in pairs for x in (factors(part) if sign == "*" else [(sign, part)])]


def product(parts: Sequence[tuple[str, Node]]) -> Node:
    """The inverse of `factors`, without the ones."""
    parts = [part for part in parts if part[1] != ONE]
    return chain(parts[0][1], *parts[1:]) if parts and parts[0][0] == "*" else chain(ONE, *parts)


def is_condition(node: Node) -> bool:
    return node.kind == "apply" and node.value in _CONDITIONS


def as_number(node: Node) -> Node:
    """A condition as 1 or 0. Anything else is a number already."""
    if not is_condition(node):
        return node
    if node.value in COMPARISONS:
        return choose(node, ONE, ZERO)
    if node.value == "not":
        return choose(node.children[0], ZERO, ONE)
    if node.value == "==":
        return as_number(apply("and", *(apply(sign, *node.children) for sign in ("<=", ">="))))
    neutral, decisive = (ONE, ZERO) if node.value == "and" else (ZERO, ONE)
    parts = [choose(child, ONE, ZERO) for child in node.children]
    if decisive in parts:
        return decisive
    parts = [part for part in parts if part != neutral] or [neutral]
    return parts[0] if len(parts) == 1 else apply("min" if neutral == ONE else "max", *parts)


def choose(condition: Node, then: Node, otherwise: Node) -> Node:
    """`then` where `condition` holds or is not zero."""
    if condition.kind == "number":
        return then if condition.value else otherwise
    if not is_condition(condition):
        if condition.value == "if" and condition.children[1:] == (ONE, ZERO):
            return choose(condition.children[0], then, otherwise)
        return apply("if", apply(">", apply("abs", condition), ZERO), then, otherwise)
    if condition.value not in COMPARISONS:
        return choose(as_number(condition), then, otherwise)
    left, right = condition.children
    if left.kind == right.kind == "number" or (left.kind == "name" and left == right):
        return then if COMPARISONS[condition.value](left.value, right.value) else otherwise
    return then if then is otherwise else apply("if", condition, then, otherwise)


def stepwise(times: Sequence[Node], values: Sequence[Node], now: Node = NOW) -> Node:
    """`values[0]` until `times[0]`, and so on. A long list is halved, to keep the tree shallow."""
    if not times:
        return values[0]
    i = 0 if len(times) <= 8 else len(times) // 2
    before = stepwise(times[:i], values[: i + 1], now)
    return choose(apply("<", now, times[i]), before, stepwise(times[i + 1 :], values[i + 1 :], now))


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    if node.kind == "name":
        return replacements.get(node.value, node)
    return node._replace(children=tuple(substitute(c, replacements) for c in node.children))


def mentions(node: Node, names: Container[str]) -> bool:
    return any(name in names for name in node.names)


def checked_size(node: Node) -> int:
    """The number of parts. A tree that repeats its branches can be vast, so the count stops."""
    size, waiting = 0, [(node, 0)]
    while waiting:
        part, depth = waiting.pop()
        size += 1
        if size > MOST_PARTS or depth > 2 * MAX_NESTING:
            raise too_large()
        waiting += [(child, depth + 1) for child in part.children]
    return size


def too_large() -> InputError:
    return InputError(
        f"Written out in full, a formula has more than {MOST_PARTS:,} parts or nests more than "
        f"{MAX_NESTING} deep. Give its parts assignment rules of their own."
    )


def value_of(node: Node, values: Mapping[str, float]) -> float:
    """The value of a formula, with NaN for a name that has none."""
    with np.errstate(all="ignore"):
        return float(node.evaluate({name: values.get(name, np.nan) for name in node.names}, _NUMPY))


def highest(nodes: Sequence[Node]) -> Node:
    if all(node.kind == "number" for node in nodes):
        return max(nodes)
    return functools.reduce(functools.partial(apply, "max"), nodes)
