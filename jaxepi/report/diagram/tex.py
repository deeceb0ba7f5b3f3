"""Runs of type as TeX's mathematics, in the part of it that Matplotlib reads too."""

import re
from collections.abc import Callable

from jaxepi.report import symbols
from jaxepi.report.diagram.typesetting import Line, Span

MACROS = {letter: rf"\{name} " for name, letter in symbols.GREEK.items()}
MACROS |= {"ε": r"\varepsilon ", "ο": "o", "ς": r"\varsigma ", "−": "-", "…": r"\ldots "}
MACROS |= {"≤": r"\leq ", "≥": r"\geq ", "×": r"\times ", "·": r"\cdot "}
_ESCAPES = {sign: rf"\{sign}" for sign in "_$%#{} "} | {"\u2009": r"\,", "\\": r"\backslash "}


def _span(span: Span, other: Callable[[str], str]) -> str:
    parts = []
    for latin, sign in re.findall(r"([A-Za-z]+)|(.)", span.text, re.DOTALL):
        if latin:
            font = "mathit" if span.kind == "symbol" else "mathrm"
            parts.append(latin if font == "mathit" and len(latin) == 1 else rf"\{font}{{{latin}}}")
        elif sign in "0123456789+-=<>()[]/,.":
            parts.append(sign)
        else:
            parts.append(MACROS.get(sign) or _ESCAPES.get(sign) or other(sign))
    return "".join(parts)


def mathematics(line: Line, other: Callable[[str], str]) -> str:
    """`line` between dollars. `other` writes a character that TeX's mathematics lacks."""
    text, script = "{}" * (line[0].kind == "sign"), ""
    for span in (*line, Span("")):
        shared = max(n for n in range(len(script) + 1) if span.script.startswith(script[:n]))
        text += "}" * (len(script) - shared) + "".join(f"{s}{{" for s in span.script[shared:])
        text, script = text + _span(span, other), span.script
    return f"${text}$"
