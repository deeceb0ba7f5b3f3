"""Arithmetic written as text. It is parsed against an allow-list and never executed."""

import dataclasses
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxepi.core.errors import InputError, unknown_name

MAX_LENGTH = 10_000
MAX_NESTING = 50

UNARY_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "floor")
# The least and most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(UNARY_FUNCTIONS, (1, 1)),
    "mod": (2, 2),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "if": (3, 3),
}
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    **COMPARISONS,
}
# Signs as they arrive when a formula is pasted from a paper.
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|<=|>=|\S))"
)


def normal_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Whether an expression can use `text` as a name without backticks."""
    return re.fullmatch(_NAME, text) is not None


class Node(NamedTuple):
    """A "number", a "name", an "apply" of an operator or function, or a "chain".

    A chain such as a - b + c is kept flat, with its signs in `value`, so that a long sum does
    not count as deep nesting.
    """

    kind: str
    value: Any
    children: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    def evaluate(self, values: Mapping[str, Any], functions: Mapping[str, Callable]) -> Any:
        if self.kind == "number":
            return self.value
        if self.kind == "name":
            if self.value not in values:
                raise unknown_name("name", self.value, values)
            return values[self.value]
        result, *rest = (child.evaluate(values, functions) for child in self.children)
        if self.kind == "apply":
            return _look_up(self.value, functions)(result, *rest)
        for sign, operand in zip(self.value, rest, strict=True):
            result = _look_up(sign, functions)(result, operand)
        return result


def _look_up(name: str, functions: Mapping[str, Callable]) -> Callable:
    if name in functions:
        return functions[name]
    if name in _OPERATORS:
        return _OPERATORS[name]
    raise InputError(f"{name}() cannot be used here. Use + - * / and ^ only.")


@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal when their texts are."""

    text: str
    tree: Node = dataclasses.field(compare=False, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The names it uses, in order of first appearance."""
        return self.tree.names

    def evaluate(
        self, values: Mapping[str, Any], functions: Mapping[str, Callable] | None = None
    ) -> Any:
        """Compute it. `functions` supplies the named functions and may replace an operator."""
        return self.tree.evaluate(values, functions or {})


def parse(text: str) -> Expression:
    """Parse arithmetic on numbers and names. A name with spaces or signs goes in `backticks`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"An expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
            "Give its parts names of their own."
        )
    return Expression(text, _Parser(text).whole())


def constant(text: str) -> float:
    """The value of arithmetic on plain numbers, such as 1/14."""
    if text.strip() in ("inf", "-inf"):
        return float(text)
    parsed = parse(text)
    if parsed.names:
        raise InputError(f"Expected a number, such as 0.5 or 1/14, not {text!r}.")
    functions = {"^": math.pow, "exp": math.exp, "log": math.log, "sqrt": math.sqrt}
    try:
        return parsed.evaluate({}, functions)
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"{text} cannot be computed: {error}") from None


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = []
        for match in _TOKEN.finditer(text.rstrip()):
            kind = str(match.lastgroup)
            word = _SPELLINGS.get(match[kind], match[kind]) if kind == "sign" else match[kind]
            self.tokens.append(_Token(kind, word, match.start(kind)))
        self.tokens.append(_Token("end", "", len(text.rstrip())))
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self, *signs: str) -> str | None:
        token = self.next
        if token.kind != "sign" or token.text not in signs:
            return None
        self.position += 1
        return token.text

    def error(self, problem: str, token: _Token | None = None) -> InputError:
        column = (token or self.next).column
        start = max(0, column - 40)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start : start + 80])
        return InputError(f"{problem}\n    {excerpt}\n    {' ' * (column - start)}^")

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind == "end":
            return self.error(f"The expression ends where {wanted} should come.")
        if token.kind != "sign" or token.text == "(":
            return self.error(f"An operator is missing before {token.text!r}. Write * to multiply.")
        if token.text in _SUPERSCRIPTS:
            return self.error("Write a power with ^, as in I^2.")
        if token.text in COMPARISONS:
            return self.error("A comparison belongs in if(), as in if(t < 30, 0.5, 0.2).")
        if token.text == "%":
            return self.error("Write a remainder as mod(t, 365), and 30% as 0.3.")
        if token.text == ",":
            return self.error(f"Expected {wanted}, not a comma. Write decimals with a point.")
        return self.error(f"Expected {wanted}, not {token.text!r}. Only arithmetic is allowed.")

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("a closing bracket")

    def whole(self) -> Node:
        tree = self.sum()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return tree

    def chain(self, operand: Callable[[], Node], *signs: str) -> Node:
        operands, used = [operand()], []
        while sign := self.take(*signs):
            used.append(sign)
            operands.append(operand())
        return Node("chain", tuple(used), tuple(operands)) if used else operands[0]

    def sum(self) -> Node:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(
                f"The expression nests more than {MAX_NESTING} deep. Give its parts names."
            )
        if sign := self.take("+", "-"):
            node = self.signed()
            node = Node("apply", "negate", (node,)) if sign == "-" else node
        else:
            node = self.atom()
            if self.take("^"):
                node = Node("apply", "^", (node, self.signed()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.take("("):
            node = self.sum()
            self.close()
            return node
        token = self.next
        if token.kind in ("sign", "end"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.error("This number is too large. Keep it below 1e308.", token)
            return Node("number", float(token.text))
        if token.kind == "name" and self.take("("):
            return self.call(token)
        return Node("name", normal_name(token.text))

    def call(self, function: _Token) -> Node:
        name = function.text
        if name not in FUNCTIONS:
            problem = unknown_name("function", name, FUNCTIONS)
            raise self.error(f"{problem} To multiply, write {name} * (...).", function)
        arguments = [self.comparison() if name == "if" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.close()
        least, most = FUNCTIONS[name]
        if not least <= len(arguments) <= most:
            wanted = f"{least}" if least == most else f"at least {least}"
            raise self.error(
                f"{name}() takes {wanted} argument(s), not {len(arguments)}.", function
            )
        return Node("apply", name, tuple(arguments))

    def comparison(self) -> Node:
        left = self.sum()
        sign = self.take(*COMPARISONS)
        if sign is None:
            raise self.error("if() starts with a comparison, as in if(t < 30, 0.5, 0.2).")
        return Node("apply", sign, (left, self.sum()))
