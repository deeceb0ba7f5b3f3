"""Telling values from words and comments."""

import datetime
import numbers
import re
from collections.abc import Callable, Sequence

from jaxepi.data.cells.dates import written_date
from jaxepi.data.cells.numbers import is_ambiguous, is_blank, is_count


def is_value(cell: str) -> bool:
    return is_count(cell) or written_date(cell) is not None


def is_word(cell: str) -> bool:
    return not is_value(cell) and not is_blank(cell)


def is_comment(text: str) -> bool:
    return text.startswith(("#", "//")) and not is_blank(re.split(r"[,;|\s]", text)[0])


def mostly(test: Callable[[str], object], cells: Sequence[str], share: float = 0.5) -> bool:
    """Whether more than this share of the cells pass the test."""
    return sum(bool(test(cell)) for cell in cells) > share * len(cells)


def as_text(value: object) -> str:
    """A typed value as text that reads back one way only."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        text = repr(float(value)).removesuffix(".0")
        return "" if text == "nan" else text + "0" if is_ambiguous(text) else text
    value = getattr(value, "end_time", value)  # a pandas Period
    text = "" if value is None else str(value)
    if isinstance(value, datetime.date) or type(value).__name__ == "datetime64":
        text = text[:10]
    return "" if text in ("NaT", "<NA>") else text
