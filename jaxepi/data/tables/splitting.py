"""From text to rows of cells: finding the separator."""

import collections
import csv
import itertools
import re
from typing import NamedTuple

from jaxepi.core.errors import InputError
from jaxepi.data.cells.dates import written_date
from jaxepi.data.cells.numbers import is_blank, is_number

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "spaces"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    return is_number(cell) or written_date(cell) is not None


def is_comment(text: str) -> bool:
    return text.startswith(("#", "//")) and not is_blank(re.split(r"[,;|\s]", text)[0])


def split_rows(text: str, name: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and their separator."""
    lines = re.split(r"\r\n|\r|\n", text)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(lines)
    rows = _spaced(lines) if separator == " " else _delimited(lines, separator, name)
    return [row for row in rows if any(row.cells)], separator


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The separator that sets numbers and dates free on the most lines."""
    sample = [line[:600] for line in lines[:300] if line.strip() and not is_comment(line)]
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


def _delimited(lines: list[str], separator: str, name: str) -> list[Row]:
    # A quote in a comment opens nothing.
    source = (
        (line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line) + "\n"
        for line in lines
    )
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line or reader.line_num == len(lines):
                _check_quotes(lines[line - 1 : reader.line_num], cells, separator)
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a quote opens and is not closed, or a cell is far too long. "
            "Mend that line."
        ) from None
    return rows


def _check_quotes(lines: list[str], cells: list[str], separator: str) -> None:
    """A cell may hold a line break, but it should not have swallowed whole rows."""
    if len(lines) > 1:
        swallowed = (part.split(separator) for cell in cells for part in cell.split("\n")[1:])
        if "".join(lines).count('"') % 2 or any(
            len(parts) >= max(2, len(cells)) and any(map(is_value, parts)) for parts in swallowed
        ):
            raise csv.Error


def _spaced(lines: list[str]) -> list[Row]:
    """Split at runs of spaces, at single spaces or at fixed columns, whichever is most regular."""
    # NumPy and gnuplot put "# " before the header.
    lines = [re.sub(r"^(\s*)#(\s+)", r"\1\2#", line) for line in lines]
    words = [_cells(line, " ") for line in lines]
    width = _commonest_width(words)
    body = [
        index
        for index, cells in enumerate(words)
        if len(cells) >= width - 1 and any(map(is_value, cells[1:])) and not is_comment(cells[0])
    ]
    ways = [words]
    single = [next(csv.reader([line[:100_000]], delimiter=" "), []) for line in lines]
    count = _commonest_width(single)
    if any(
        len(cells) == count and all(cells) and not any(map(is_number, cells))
        for cells in single[:100]
    ):
        ways.append(single)  # under such a header, two spaces enclose a blank
    if body and len(lines) < 50_000:
        ways.append(_fixed_columns(lines, body))

    def regularity(rows: list[list[str]]) -> int:
        width = _commonest_width(rows)
        return sum(len(cells) == width and sum(map(bool, cells)) > 0 for cells in rows)

    best = max(ways, key=regularity)
    return [Row(index + 1, cells) for index, cells in enumerate(best)]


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
