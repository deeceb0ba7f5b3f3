"""TOML text to a document and back, with errors that show the user's own line."""

import json
import re
import tomllib
from collections.abc import Iterator

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import normal_name
from jaxepi.formats.document.schema import Document, Place

MOST_NESTING = 16

_STRING_OR_COMMENT = re.compile(
    r'""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#[^\n]*', re.DOTALL
)
_HEADER = re.compile(r"\s*(\[\[?)([^\[\],]+)\]\]?\s*(?:#.*)?")
_KEY = re.compile(r"""\s*((?:"[^"]*"|'[^']*'|[\w.-])+)\s*=""")

# What a line that TOML refuses may hold, and what to do about it.
_REMEDIES = (
    (r"^\s*```", "Remove the lines of ``` that came with the pasted text."),
    (r"[“”‘’]", 'Use straight quotes (") in place of the curly ones of a word processor.'),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, and thousands with _ or nothing."),
    (r"=\s*[-+]?(\.\d|\d+\.(\s|$))", "Write a digit on both sides of the point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (
        r"=\s*[^\"'\[{\s][^#]*?[^\W\d]|=\s*\[?\s*[^\W\d]|=[^\"'#]*[*/^]",
        'Put names and formulas in quotes, as in "gamma * I".',
    ),
    (r"^\s*\[(flows|groups)\]", "Start each of these with double brackets, as in [[flows]]."),
)


def parse(text: str, source: str) -> Document:
    code = _STRING_OR_COMMENT.sub(lambda match: "\n" * match[0].count("\n") + "_", text)
    _check_nesting(code, text, source)
    try:
        return tomllib.loads(_lenient(text))
    except ValueError as error:
        problem, _, where = str(error).partition(" (at ")
        lines = text.split("\n")
        number = (
            int(found[1])
            if (found := re.match(r"line (\d+)", where))
            else len(text.rstrip().split("\n"))
        )
        remedies = (
            remedy for pattern, remedy in _REMEDIES if re.search(pattern, lines[number - 1][:300])
        )
        usual = (
            "Give each key once." if "overwrite" in problem else "Check its quotes and brackets."
        )
        remedy = usual if "overwrite" in problem else next(remedies, usual)
        raise on_line(
            f"This is not valid TOML: {problem}. {remedy}", text, number, source
        ) from None


def _lenient(text: str) -> str:
    """Accept what people type and TOML forbids: Greek keys without quotes, and no-break spaces."""

    def mend(code: str) -> str:
        code = re.sub(r"[\u00a0\u202f\u2009]", " ", code).replace("−", "-")
        return re.sub(r"\w+", lambda word: word[0] if word[0].isascii() else f'"{word[0]}"', code)

    parts, end = [], 0
    for match in _STRING_OR_COMMENT.finditer(text):
        parts += [mend(text[end : match.start()]), match[0]]
        end = match.end()
    return "".join([*parts, mend(text[end:])])


def _check_nesting(code: str, text: str, source: str) -> None:
    depth = 0
    for number, line in enumerate(code.split("\n"), start=1):
        deepest = max(part.count(".") for part in re.split(r"[,=]", line))
        for bracket in re.findall(r"[\[\]{}]", line):
            depth += 1 if bracket in "[{" else -1
            deepest = max(deepest, depth)
        if deepest > MOST_NESTING:
            problem = (
                f"Tables and lists nest more than {MOST_NESTING} deep here. No model needs that."
            )
            raise on_line(problem, text, number, source)


def on_line(problem: str, text: str, number: int | None, source: str) -> InputError:
    if number is None:
        return InputError(f"{source}: {problem}")
    line = "".join(
        c if c.isprintable() else " " for c in text.split("\n")[number - 1].strip()[:160]
    )
    return InputError(f"{source}, line {number}:\n    {line}\n{problem}")


def _keys(dotted: str) -> list[str | int]:
    return [normal_name(part.strip(" \t\"'")) for part in dotted.split(".")]


def _places(text: str) -> Iterator[tuple[int, list[str | int]]]:
    """Each line that opens a table or sets a key, with its place in the document."""
    table, counts = [], {}
    for number, line in enumerate(text.split("\n"), start=1):
        if (header := _HEADER.fullmatch(line)) and not header[2].strip()[:1].isdigit():
            table = _keys(header[2])
            if header[1] == "[[":
                counts[header[2]] = counts.get(header[2], -1) + 1
                table.append(counts[header[2]])
            yield number, table
        elif key := _KEY.match(line):
            yield number, table + _keys(key[1])


def line_of(place: Place, text: str) -> int | None:
    """The line that comes closest to `place`. TOML parsers keep no positions."""
    wanted = [normal_name(key) if isinstance(key, str) else key for key in place]
    best, best_depth = None, 0
    for number, keys in _places(text):
        depth = min(len(keys), len(wanted))
        if depth > best_depth and keys[:depth] == wanted[:depth]:
            best, best_depth = number, depth
    return best


def _inline(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list):
        if value and isinstance(value[0], list):
            return "[\n" + "".join(f"  {_inline(row)},\n" for row in value) + "]"
        return "[" + ", ".join(map(_inline, value)) + "]"
    # JSON's numbers, truth values and strings are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _pairs(table: Document) -> list[str]:
    return [f"{k if k.isascii() else _inline(k)} = {_inline(v)}" for k, v in table.items()]


def dumps(document: Document) -> str:
    top, blocks = {}, []
    for key, value in document.items():
        if isinstance(value, dict):
            blocks.append([f"[{key}]", *_pairs(value)])
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            blocks += [[f"[[{key}]]", *_pairs(entry)] for entry in value]
        else:
            top[key] = value
    return "\n\n".join("\n".join(block) for block in [_pairs(top), *blocks]) + "\n"
