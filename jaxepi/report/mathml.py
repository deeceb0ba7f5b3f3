"""SymPy expressions as the MathML that browsers draw by themselves.

Nodes are told apart by SymPy's flags, which its annotations cannot follow, so they are `Any`.
SymPy's own printer writes elements that Chromium lacks, and lets markup in a name through.
"""

import html
from collections.abc import Iterable
from typing import Any

import sympy

from jaxepi.report import symbols


def _tag(tag: str, *parts: str) -> str:
    return f"<{tag}>{''.join(parts)}</{tag}>"


def _text(tag: str, text: object) -> str:
    return _tag(tag, html.escape(str(text)))


def _fenced(inner: str) -> str:
    return _tag("mrow", _text("mo", "("), inner, _text("mo", ")"))


def _bracketed(table: str, right: str) -> str:
    """With borders, as brackets stretch only where a mathematical font is installed."""
    look = f"border: solid; border-width: 0 {right} 0 1px; border-radius: 0.4em"
    return f'<mrow style="{look}">{table}</mrow>'


def _table(rows: Iterable[Iterable[str]]) -> str:
    return _tag("mtable", *(_tag("mtr", *(_tag("mtd", entry) for entry in row)) for row in rows))


def _name(name: str) -> str:
    stem, index = symbols.split(name)
    base = _text("mi", stem)
    return _tag("msub", base, _text("mtext", index)) if index else base


def _product(expression: Any) -> str:
    # Numbers, parameters, compartments and then sums, as is usual.
    factors = sorted(
        expression.as_ordered_factors(),
        key=lambda f: (not f.is_Number, f.is_Add, str(f)[0].isupper()),
    )
    parts = (_fenced(_math(f)) if f.is_Add and factors[1:] else _math(f) for f in factors)
    return _tag("mrow", '<mspace width="0.17em"></mspace>'.join(parts))


def _terms(total: Any) -> list[str]:
    """Each term of a sum, with the sign before it."""
    first, *rest = sorted(total.as_ordered_terms(), key=lambda t: t.could_extract_minus_sign())
    parts = [_math(first)]
    for term in rest:
        is_negative = term.could_extract_minus_sign()
        term = -term if is_negative else term
        shown = _fenced(_math(term)) if term.is_Add else _math(term)
        parts.append(f'<mo form="infix">{"−" if is_negative else "+"}</mo>{shown}')
    return parts


def _math(value: Any) -> str:
    if value.is_Matrix:
        return _bracketed(_table(map(_math, row) for row in value.tolist()), "1px")
    if value.is_Symbol or value.is_NumberSymbol:
        return _name(str(value))
    if value.is_Add:
        return _tag("mrow", *_terms(value))
    if value.is_Mul or value.is_Pow or value.is_Number:
        if value.could_extract_minus_sign():
            rest = -value if value.is_Number or value.args[0] != -1 else sympy.Mul(*value.args[1:])
            shown = _fenced(_math(rest)) if rest.is_Add else _math(rest)
            return _tag("mrow", _text("mo", "−"), shown)
        above, below = sympy.fraction(value, exact=False)
        if below != 1:
            return _tag("mfrac", _math(above), _math(below))
    if value.is_Number:
        return _text("mn", f"{float(value):.6g}" if value.is_Float else value)
    if value.is_Mul:
        return _product(value)
    if value.is_Pow:
        if value.exp == sympy.S.Half:
            return _tag("msqrt", _math(value.base))
        base = _math(value.base)
        return _tag("msup", base if value.base.is_Symbol else _fenced(base), _math(value.exp))
    if value.is_Piecewise:
        rows = (
            [_math(then), _text("mtext", "otherwise") if test is sympy.true else _math(test)]
            for then, test in value.args
        )
        return _bracketed(_table(rows), "0")
    if value.is_Relational:
        sign = {"<=": "≤", ">=": "≥"}.get(value.rel_op, value.rel_op)
        return _tag("mrow", _math(value.lhs), _text("mo", sign), _math(value.rhs))
    if not value.args:
        return _text("mtext", value)
    arguments = _text("mo", ",").join(map(_math, value.args))
    return _tag("mrow", _text("mi", type(value).__name__.lower()), _fenced(arguments))


def equation(name: str, value: Any) -> str:
    """`name` = `value`. A name may end in ' or *, for a derivative or an equilibrium."""
    left = _name(name.rstrip("'*"))
    if name[-1] == "*":
        left = _tag("msup", left, _text("mo", "∗"))
    elif name[-1] == "'":
        left += _text("mtext", "′")
    # A browser breaks no line within a formula, so each term of a sum is a formula of its own.
    first, *rest = _terms(value) if not value.is_Matrix and value.is_Add else [_math(value)]
    pieces = f"{left}{_text('mo', '=')}{first}", *rest
    return "<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)
