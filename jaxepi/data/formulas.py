"""Arithmetic on columns, such as "confirmed - deaths" or "TYPE A + TYPE B"."""

import functools
import re
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import Node, is_name, parse
from jaxepi.data.cells.numbers import is_number
from jaxepi.data.names import folded

_FUNCTIONS = {
    **{f: getattr(np, f) for f in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs")},
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "/": np.divide,
    "^": np.power,
}
_SIGN = "[-+*/^−–]"
_PHRASE = r"[^\W\d]\w*(?: +\w+)+"


def likely_names(text: str) -> list[str]:
    """The text and, in case it is a formula, what stands between its signs."""
    pieces = re.split(rf"{_SIGN}|[(),`]", text) if re.search(rf"{_SIGN}|[(`]", text) else []
    return [text, *(piece.strip() for piece in pieces if re.search(r"[^\W\d]", piece))]


def parse_formula(text: str, known: Collection[str], exists: Callable[[str], object]) -> Node:
    """A column's name, or a formula of them. Its names are the caller's to look up.

    `known` are the names as the data spell them, and `exists` finds one however it is spelt.
    """
    whole, is_arithmetic = Node("name", text), re.search(_SIGN, text)
    # Spelt loosely, "new - cases" would be the column new_cases.
    if (not is_arithmetic or folded(text) in map(folded, known)) and exists(text):
        return whole
    try:
        tree = parse(_quoted(text, known, exists)).tree
    except InputError:
        if is_arithmetic and not exists(text):
            raise
        return whole
    found = [bool(exists(name)) for name in tree.names]
    return tree if found and (all(found) or not exists(text)) else whole


def _quoted(text: str, known: Iterable[str], exists: Callable[[str], object]) -> str:
    """Put backticks round names with spaces or signs in them, the longest first."""

    def needs_quotes(name: str) -> bool:
        if is_name(name) or is_number(name) or not re.search(r"\w", name) or "`" in name:
            return False
        # Beside the columns a and b, "a-b + 1" is arithmetic even if there is a column a-b.
        return not all(is_name(part) and exists(part) for part in re.split(f" ?{_SIGN} ?", name))

    inside = [name for name in known if name.casefold() in text.casefold() and needs_quotes(name)]
    names = "|".join([*map(re.escape, sorted(inside, key=len, reverse=True)), _PHRASE])
    pattern = rf"(?i)`[^`]*`|(?<![\w.])({names})(?![\w.]| +\w)"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def evaluate(formulas: Iterable[Node], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A column for each formula. It is blank where an input is, or where it divides by zero."""
    with np.errstate(all="ignore"):
        result = np.stack([formula.evaluate(values, _FUNCTIONS) for formula in formulas], axis=1)
    return np.where(np.isinf(result), np.nan, result)
