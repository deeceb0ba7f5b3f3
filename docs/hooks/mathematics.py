"""Turns LaTeX into MathML as the site is built, so that browsers typeset it with no script."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_FUNCTION = re.compile(r"<mi>(log|ln|exp|sin|cos)</mi>")  # the converter gives these no space


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(found: re.Match[str]) -> str:
        is_block = found[1] == "div"
        mathml = convert(html.unescape(found[2]), display="block" if is_block else "inline")
        # The converter passes a command that it does not know through as text.
        if "\\" in mathml:
            logging.getLogger("mkdocs").warning("%s: cannot typeset %s", page.file, found[2])
        mathml = _FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
        return f'<div class="arithmatex">{mathml}</div>' if is_block else mathml

    return _FORMULA.sub(typeset, content)
