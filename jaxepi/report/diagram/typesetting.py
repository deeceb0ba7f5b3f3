"""Rates as spans of type, which each format then writes in its own way."""

import collections
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from jaxepi.core.symbolic.expression import COMPARISONS, Node
from jaxepi.report import symbols

SCRIPT_SIZE = 0.72
_WIDEST_EXPONENT = 16
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_SIGNS = {"+": "+", "-": "−", "<": "<", ">": ">", "<=": "≤", ">=": "≥"}
# In ems: a little over the wider of Times and Computer Modern, so one layout serves every format.
_WIDTHS = dict.fromkeys("ijlt()[],.:;'| ", 0.4) | dict.fromkeys("mwMWNH+−=<>≤≥%@…&", 0.92)
_WIDTHS["\u2009"] = 0.18


class Span(NamedTuple):
    """A stretch of one kind of type. `script` is "" on the line, "_" below it, "^_" and so on.

    A "symbol" is italic, a "sign" has space round it, and "words" are not mathematics.
    """

    text: str
    kind: Literal["symbol", "upright", "sign", "words"] = "upright"
    script: str = ""


Line = tuple[Span, ...]
THIN_SPACE = Span("\u2009")


def words(text: str) -> Line:
    return (Span("".join(c if c.isprintable() else " " for c in text), "words"),)


def width(line: Line, size: float) -> float:
    """At least the width of `line`, in the units of the font's `size`."""

    def ems(letter: str) -> float:
        if unicodedata.east_asian_width(letter) in "WF":
            return 1.0
        return _WIDTHS.get(letter, 0.8 if letter.isupper() else 0.58)

    return size * sum(
        (sum(map(ems, span.text)) + 0.4 * (span.kind == "sign")) * (0.8 if span.script else 1)
        for span in line
    )


def wrapped(line: Line, size: float, most: float) -> list[Line]:
    """`line` in pieces about `most` wide, broken before a sign if it can be, or between words."""
    pieces: list[Line] = [()]
    if line[0].kind == "words":
        for word in line[0].text.split():
            longer = words(f"{pieces[-1][0].text} {word}" if pieces[-1] else word)
            if pieces[-1] and width(longer, size) > most:
                pieces.append(words(word))
            else:
                pieces[-1] = longer
        return [piece for piece in pieces if piece]
    terms: list[Line] = [()]
    depth = 0
    for span in line:
        # Outside brackets if it can be, then at any sign, and at last anywhere.
        patience = 0.95 if span.kind != "sign" else 0.6 if depth else 0
        if not span.script and width(terms[-1], size) > patience * most:
            terms.append(())
        depth += (span.text == "(") - (span.text == ")")
        terms[-1] += (span,)
    for term in terms:
        if pieces[-1] and width(pieces[-1] + term, size) > most:
            pieces.append(())
        pieces[-1] += term
    return pieces


def joined(lines: Sequence[Line], between: Line) -> Line:
    return tuple(span for line in lines for span in (*between, *line))[len(between) :]


def _bracketed(line: Line) -> Line:
    return (Span("("), *line, Span(")"))


def _number(value: float) -> Line:
    digits, _, power = f"{value:.6g}".replace("-", "−").partition("e")
    if not power:
        return (Span(digits),)
    exponent = Span(str(int(power.replace("−", "-"))).replace("-", "−"), script="^")
    return (*(() if digits == "1" else (Span(digits), Span("×", "sign"))), Span("10"), exponent)


def _is_word(span: Span) -> bool:
    return not span.script and len(span.text) > 1


class Typesetter:
    """Sets expressions over `names`. Two names that would look the same keep their spelling."""

    def __init__(self, names: Iterable[str]) -> None:
        self._looks = collections.Counter(map(symbols.split, set(names)))

    def is_free(self, name: str) -> bool:
        return not self._looks[symbols.split(name)]

    def name(self, name: str) -> Line:
        stem, index = look = symbols.split(name)
        if self._looks[look] > 1:
            stem, index = name, ""
        if not index:
            return (Span(stem, "symbol"),)
        index = symbols.GREEK.get(index, index).replace("_", ",")
        is_symbol = len(index) <= 2 and index.isalpha()
        return Span(stem, "symbol"), Span(index, "symbol" if is_symbol else "upright", "_")

    def expression(self, node: Node, least: int = _SUM) -> Line:
        """`node`, in brackets if it binds more loosely than `least`."""
        line, binding = self._set(node)
        return line if binding >= least else _bracketed(line)

    def _set(self, node: Node) -> tuple[Line, int]:
        if node.kind == "name":
            return self.name(node.value), _ATOM
        if node.kind == "number":
            line = _number(node.value)
            return line, _SUM if node.value < 0 else _PRODUCT if line[1:] else _ATOM
        first, *rest = node.children
        if node.kind == "chain" and node.value[0] in "*/":
            return self._product(node), _PRODUCT
        if node.kind == "chain" or node.value in COMPARISONS:
            line, signs = (
                self.expression(first),
                node.value if node.kind == "chain" else [node.value],
            )
            for sign, term in zip(signs, rest, strict=True):
                is_plain = sign != "-" and term.value != "negate"
                shown = self.expression(term, _SUM if is_plain else _PRODUCT)
                line += (Span(_SIGNS[sign], "sign"), *shown)
            return line, _SUM
        if node.value == "negate":
            return (Span("−"), *self.expression(first, _PRODUCT)), _SUM
        if node.value == "^":
            return self._power(first, rest[0]), _POWER
        arguments = joined([*map(self.expression, node.children)], (Span(","), THIN_SPACE))
        return (Span(node.value), *_bracketed(arguments)), _ATOM

    def _power(self, base: Node, power: Node) -> Line:
        """As pow(a, b) if the exponent is too long to break, or nested too deep to read."""
        exponent = self.expression(power)
        if width(exponent, 1) > _WIDEST_EXPONENT or any(len(span.script) > 1 for span in exponent):
            return Span("pow"), *_bracketed(
                (*self.expression(base), Span(","), THIN_SPACE, *exponent)
            )
        raised = (span._replace(script=f"^{span.script}") for span in exponent)
        return (*self.expression(base, _ATOM), *raised)

    def _product(self, node: Node) -> Line:
        """Factors side by side, and every divisor after one stroke, as a/b c would be ambiguous."""
        above: list[Node] = []
        below: list[Node] = []

        def gather(node: Node, *, divides: bool) -> None:
            if node.kind == "chain" and node.value[0] in "*/":
                for sign, factor in zip(("*", *node.value), node.children, strict=True):
                    gather(factor, divides=divides != (sign == "/"))
            else:
                (below if divides else above).append(node)

        gather(node, divides=False)
        line = self._factors(above)
        if below:
            divisor = self._factors(below)
            line += (Span("/"), *(_bracketed(divisor) if below[1:] else divisor))
        return line

    def _factors(self, nodes: list[Node]) -> Line:
        line: Line = ()
        for node in nodes:
            factor = self.expression(node, _POWER)
            if line and factor[0].text[0].isdigit():
                line += (Span("·", "sign"),)
            elif line and (line[-1].script or _is_word(line[-1]) or _is_word(factor[0])):
                line += (THIN_SPACE,)
            line += factor
        return line
