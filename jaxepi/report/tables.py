"""Plain tables for the terminal and the notebook."""

import html
import math
from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def cell(value: object) -> str:
    """A value as a table shows it: six significant digits, and a dash where it is missing."""
    if item := getattr(value, "item", None):
        value = item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value + 0.0:.6g}"
    return "".join(c if c.isprintable() else " " for c in str(value))


def text_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns: text to the left, numbers to the right."""
    rows = [list(row) for row in rows]
    is_text = [all(isinstance(row[i], str) for row in rows) for i in range(len(header))]
    cells = [[cell(value) for value in row] for row in [header, *rows]]
    widths = [max(cell_len(row[i]) for row in cells) for i in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])

    def padded(text: str, width: int, left: bool) -> str:
        padding = " " * (width - cell_len(text))
        return text + padding if left else padding + text

    return "\n".join("  ".join(map(padded, row, widths, is_text)).rstrip() for row in cells)


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The same table as HTML, with every cell escaped."""

    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell(v))}</{tag}>" for v in row) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
