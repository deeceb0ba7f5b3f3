"""Findings as sections of paragraphs, tables and formulas, for the terminal or for a page."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from jaxepi.report.tables import cell, html_table, text_table

_WIDTH = 100


class Tabular(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Formula(NamedTuple):
    """`name` = a SymPy expression or matrix. The terminal leaves out those that are `long`."""

    name: str
    value: object
    long: bool = False


Block = str | Tabular | Formula


class Section(NamedTuple):
    title: str
    blocks: list[Block]


def _text(block: Block) -> str:
    if isinstance(block, Tabular):
        return text_table(*block)
    if isinstance(block, Formula):
        line = "" if block.long else cell(f"{block.name} = {block.value}")
        return textwrap.fill(line, _WIDTH, subsequent_indent="    ", max_lines=8)
    return textwrap.fill(cell(block), _WIDTH, break_on_hyphens=False)


def sections_text(sections: Sequence[Section]) -> str:
    parts = []
    for title, blocks in sections:
        lines = [cell(title), "=" * len(title)]
        for block in blocks:
            if text := _text(block):
                lines += ["", text, ""] if isinstance(block, Tabular) else [text]
        parts.append("\n".join(lines).replace("\n\n\n", "\n\n").rstrip())
    return "\n\n".join(parts)


def block_html(block: Block) -> str:
    """One block, with all its text escaped."""
    if isinstance(block, Tabular):
        return f'<div class="wide">{html_table(*block)}</div>'
    if isinstance(block, Formula):
        from jaxepi.report.mathml import equation

        return f'<div class="wide formula">{equation(block.name, block.value)}</div>'
    return f"<p>{html.escape(block)}</p>"


def sections_html(sections: Sequence[Section]) -> str:
    return "".join(
        f"<h4>{html.escape(title)}</h4>{''.join(map(block_html, blocks))}"
        for title, blocks in sections
    )
