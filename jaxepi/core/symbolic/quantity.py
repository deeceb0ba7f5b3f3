"""Quantities as users name them: `I + R`, `I[65+]`, `reporting * incidence(infection)`."""

import re
from collections.abc import Iterable

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import FUNCTIONS, Expression, is_name, normal_name, parse

COUNT = r"(incidence|cumulative)\s*\(([^()]*)\)"
_INDEX = r"\[[^\]]*\]"
_COMPOUND = rf"`[^`]*`|\b{COUNT}|[^\W\d]\w*(?:\.\w+)?{_INDEX}|[^\W\d]\w*\.\w+"


def parse_quantity(text: str, known: Iterable[str] = ()) -> Expression:
    """Arithmetic on terms. A count, a path or any of the `known` names is one name in it."""
    if not isinstance(text, str):
        raise InputError(f'{text!r:.60} is not a name such as "I" or "C + A".')
    odd = sorted((name for name in known if not is_name(name)), key=len, reverse=True)
    patterns = [*(rf"(?<!\w){re.escape(name)}(?:{_INDEX})?(?!\w)" for name in odd), _COMPOUND]
    formula = parse(re.sub("|".join(patterns), lambda found: f"`{found[0].strip('`')}`", text))
    if not formula.names:
        raise InputError(f"{text!r} names nothing in the model. Name a compartment, as in I.")
    for node in formula.tree.walk():
        if node.kind == "apply" and node.value in FUNCTIONS:
            raise InputError(f"{node.value}() cannot be used in {text!r}. Use + - * / and ^ only.")
    return formula


def summands(text: str, known: Iterable[str] = ()) -> list[str]:
    """The terms of a quantity that must be a plain sum. Those in `known` keep their spelling."""
    spelling = {normal_name(name): name for name in known}
    tree = parse_quantity(text, spelling.values()).tree
    terms = tree.children if tree.kind == "chain" and set(tree.value) == {"+"} else [tree]
    if any(term.kind != "name" for term in terms):
        raise InputError(f'{text!r} is not a name or a sum of names, such as "I" or "C + A".')
    return [spelling.get(term.value) or term.value for term in terms]
