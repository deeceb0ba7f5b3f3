"""From lines to rows of cells: finding the separator.

`pandas.read_csv` is not used. It pads a short row and, if rows are longer than the header, makes
their first cells an index, both in silence; and it cannot give a cell's line for a message.
"""

import collections
import csv
import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.data.cells.numbers import is_number
from jaxepi.data.cells.text import is_comment, is_value
from jaxepi.data.log import Log

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "spaces"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(lines: Iterator[str], log: Log) -> tuple[Iterator[Row], str]:
    """The rows that hold anything, and their separator."""
    head = list(itertools.islice(lines, 300)) or [""]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0], re.IGNORECASE):
        separator, head[0] = declared[1], ""
    else:
        separator = _separator(head)
    lines = itertools.chain(head, lines)
    rows = _spaced(lines) if separator == " " else _delimited(lines, separator, log)
    return (row for row in rows if any(row.cells)), separator


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The separator that sets numbers and dates free on the most lines."""
    sample = [line[:600] for line in lines if line.strip() and not is_comment(line)]
    split = {mark: [_cells(line, mark)[:30] for line in sample] for mark in SEPARATORS}

    def share_of_values(cells: list[str]) -> float:
        if len(cells) < 2 or cells[0].endswith((",", ";")):
            return 0.0
        return sum(map(is_value, cells)) / len(cells)

    shares = {mark: [share_of_values(cells) for cells in rows] for mark, rows in split.items()}
    counts = {mark: sum(share > 0 for share in shares[mark]) for mark in SEPARATORS}
    most = max(counts[mark] for mark in "\t;|,")
    if not most:
        return " " if counts[" "] and not all("," in line for line in sample) else ","
    best = next(mark for mark in SEPARATORS if counts[mark] >= 0.6 * most)
    # Between spaces, a comma may be a decimal or thousands mark. Then the header has none.
    width = collections.Counter(len(cells) for cells in split[best] if cells[1:]).most_common(1)
    has_header = any(
        len(cells) >= width[0][0] and not any(map(is_value, cells)) for cells in split[best]
    )
    if best == "," and not has_header and sum(shares[" "]) > sum(shares[","]):
        return " "
    return " " if counts[" "] > 3 * most and not has_header else best


def _delimited(lines: Iterator[str], separator: str, log: Log) -> Iterator[Row]:
    pending: list[str] = []

    def fed(line: str) -> str:
        # A quote in a comment opens nothing.
        pending.append(line.replace('"', "") if line[:1] == "#" and line.count('"') % 2 else line)
        return pending[-1] + "\n"

    reader = csv.reader(map(fed, lines), delimiter=separator, skipinitialspace=True)
    line, strip = 1, functools.lru_cache(maxsize=65536)(str.strip)  # equal cells share their memory
    try:
        for cells in reader:
            if len(pending) > 1:
                _check_quotes("".join(pending), cells, separator)
            yield Row(line, list(map(strip, cells)))
            line = reader.line_num + 1
            pending.clear()
    except csv.Error:
        raise log.error(
            f"line {line}: a quote opens and is not closed, or a cell is far too long. Mend it."
        ) from None


def _check_quotes(text: str, cells: list[str], separator: str) -> None:
    """A cell may hold a line break, but it should not have swallowed whole rows."""
    swallowed = (part.split(separator) for cell in cells for part in cell.split("\n")[1:])
    if text.count('"') % 2 or any(
        len(parts) >= max(2, len(cells)) and any(map(is_value, parts)) for parts in swallowed
    ):
        raise csv.Error


def _spaced(lines: Iterator[str]) -> Iterator[Row]:
    """Split at runs of spaces, at single spaces or at fixed columns, whichever is most regular."""

    def at_each_space(line: str) -> list[str]:
        return next(csv.reader([line[:100_000]], delimiter=" "), [])

    def regularity(rows: list[list[str]]) -> int:
        width = _commonest_width(rows)
        return sum(len(cells) == width and any(cells) for cells in rows)

    # NumPy and gnuplot put "# " before the header.
    lines = (re.sub(r"^(\s*)#(\s+)", r"\1\2#", line) for line in lines)
    head = list(itertools.islice(lines, 50_000))
    words, single = [_cells(line, " ") for line in head], list(map(at_each_space, head))
    ways, width, count = [words], _commonest_width(words), _commonest_width(single)
    if any(len(c) == count and all(c) and not any(map(is_number, c)) for c in single[:100]):
        ways.append(single)  # under such a header, two spaces enclose a blank
    body = [
        index
        for index, cells in enumerate(words)
        if len(cells) >= width - 1 and any(map(is_value, cells[1:])) and not is_comment(cells[0])
    ]
    if body and len(head) < 50_000:
        ways.append(_fixed_columns(head, body))
    best = max(ways, key=regularity)
    rest = (at_each_space(line) if best is single else _cells(line, " ") for line in lines)
    return itertools.starmap(Row, enumerate(itertools.chain(best, rest), 1))


def _commonest_width(rows: list[list[str]]) -> int:
    widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fixed_columns(lines: list[str], body: list[int]) -> list[list[str]]:
    """Cut where spaces run down the whole table, header included."""
    above = [index for index in range(body[0]) if re.search(r"\w", lines[index])][-1:]
    inked = {i for index in above + body for i, char in enumerate(lines[index]) if char != " "}
    starts = [i for i in sorted(inked) if not {i - 1, i - 2} & inked]
    crowded = (lines[body[0]][a:b].strip() for a, b in itertools.pairwise([*starts, None]))
    is_flush = len({len(lines[index]) for index in above + body}) == 1
    if is_flush and any(not is_value(c) and any(map(is_value, c.split())) for c in crowded):
        # One space parts the columns, as pandas prints them. A heading's first words stand alone.
        filled = {i for index in body for i, char in enumerate(lines[index]) if char != " "}
        blocks = [i for i in sorted(inked) if i - 1 not in inked]
        starts = [0] + [
            b for a, b in itertools.pairwise(blocks) if filled.intersection(range(a, b))
        ]
    spans = list(zip([0, *starts[1:]], [*starts[1:], None], strict=True))
    if not all(lines[i][a:b].strip() for i in above for a, b in spans[1:]):
        return []
    table = range((above + body)[0], body[-1] + 1)
    return [
        [line[start:end].strip() for start, end in spans] if index in table else _cells(line, " ")
        for index, line in enumerate(lines)
    ]
