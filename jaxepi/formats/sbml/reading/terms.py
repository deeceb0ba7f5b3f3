"""A formula as a sum of signed terms, in which flows can be recognised."""

import itertools
import math
from collections.abc import Container
from typing import NamedTuple

from jaxepi.core.symbolic.expression import Node
from jaxepi.core.symbolic.printing import as_text
from jaxepi.formats.sbml import trees

_MOST_FROM_ONE_PRODUCT = 64


class SignedTerm(NamedTuple):
    sign: int
    factors: tuple[tuple[str, Node], ...]

    @property
    def size(self) -> Node:
        return trees.product(self.factors)

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for terms that differ only in sign and in the order of their factors."""
        return tuple(sorted(s + as_text(node) for s, node in self.factors if node != trees.ONE))


def _signed(sign: int, found: list[SignedTerm]) -> list[SignedTerm]:
    return [term._replace(sign=sign * term.sign) for term in found]


def terms(node: Node, states: Container[str]) -> list[SignedTerm]:
    """The terms of `node`. Brackets are multiplied out, but for shares such as (1 - p)."""
    if node.kind == "number":
        return [SignedTerm(1 if node.value > 0 else -1, (("*", trees.number(abs(node.value))),))]
    if node.kind == "apply" and node.value == "negate":
        return _signed(-1, terms(node.children[0], states))
    if node.kind != "chain":
        return [SignedTerm(1, (("*", node),))]
    if node.value[0] in "+-":
        parts = zip(("+", *node.value), node.children, strict=True)
        return [x for s, part in parts for x in _signed(1 if s == "+" else -1, terms(part, states))]
    factors = trees.factors(node)
    choices = [_opened(sign, factor, states) for sign, factor in factors]
    if math.prod(map(len, choices)) > _MOST_FROM_ONE_PRODUCT:
        return [SignedTerm(1, tuple(factors))]
    return [
        SignedTerm(math.prod(x.sign for x in chosen), tuple(f for x in chosen for f in x.factors))
        for chosen in itertools.product(*choices)
    ]


def _opened(sign: str, factor: Node, states: Container[str]) -> list[SignedTerm]:
    if sign == "*":
        inner = terms(factor, states)
        has_one_sign = len({term.sign for term in inner}) == 1
        if has_one_sign or all(trees.mentions(term.size, states) for term in inner):
            return inner
    return [SignedTerm(1, ((sign, factor),))]
