"""Makes Markdown of docstrings, which are written to be read by `help`."""

import re

import griffe

_SESSION = re.compile(r"^>>> .*(?:\n.+)*", re.M)
# Outside code, `a * b` is no emphasis, `C[i][j]` no link, and `<name>` no tag.
_PLAIN = re.compile(
    r"```[\s\S]*?```|`[^`]*`|(?<=\n\n)(?: {4}.*\n?)+|(?P<sign>\*|\](?=[\[(])|<(?=\w))"
)


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            fenced = _SESSION.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = _PLAIN.sub(_escaped, fenced)


def _escaped(found: re.Match[str]) -> str:
    return f"&#{ord(found['sign'])};" if found["sign"] else found[0]
