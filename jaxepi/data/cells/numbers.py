"""Numbers as they are written in tables: blanks, decimal marks and thousands marks."""

import math
import re
from collections.abc import Iterable

_BLANK = re.compile(
    r"|n[./]?[adr]\.?|nan|nat|<na>|null|none|missing|s[./]?[di]\.?|sin datos?|no data|x|\\n"
    r"|not (available|reported)|[-–—−.…?*:]+|#(n/?[ad]|¡?[a-z/0]+[!?])",
    re.IGNORECASE,
)
# Small counts are hidden for privacy as "<5", "1-4" or a word.
_SUPPRESSED = re.compile(
    r"([<>]=?|[≤≥]|(less|fewer) than|under|menos de) ?\d[\d.,]*\*?|[01] ?(-|–|to) ?(\d|1[01])"
    r"|(data )?(suppr?(essed)?\.?|redacted|withheld|masked|censored|confidential)|\[(c|s|low)\]",
    re.IGNORECASE,
)
# Not NFKC, which would turn the footnote in 12¹ into a digit.
_PLAIN = str.maketrans("−–－，．’\u00a0\u202f\u2009", "---,.'   ", "*†‡")
_SCALES = "mil|thou|hund|bil|mn|bn|mio|lakh|crore"
_EXPONENT = r"(?:[eE][+-]?\d+)?"


def _style(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are India's lakhs and crores.
    grouped = rf"(?!0)\d{{1,3}}(?:(?:[{thousands} ']\d{{3}})+|(?:[{thousands}]\d\d)+,\d{{3}})"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}")


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def is_blank(cell: str) -> bool:
    """Whether a cell is empty or holds one of the usual marks for a missing value."""
    return _BLANK.fullmatch(cell) is not None


def is_suppressed(cell: str) -> bool:
    return _SUPPRESSED.fullmatch(cell) is not None


def _bare(cell: str) -> str:
    # ="12" is how exports keep a spreadsheet from reformatting a value.
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    text = cell.translate(_PLAIN).strip("'").removesuffix("%").strip()
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number: 1,234 has two."""
    if cell.isdecimal() and len(cell) < 300:
        return dict.fromkeys(".,", float(cell))
    text, found = _bare(cell), {}
    for mark, style in _STYLES.items():
        if style.fullmatch(text):
            value = float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, "."))
            if math.isfinite(value):
                found[mark] = value
    return found


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_count(cell: str) -> bool:
    """Whether a cell is a number, or stands for one that was suppressed."""
    return is_number(cell) or is_suppressed(cell)


def is_ambiguous(cell: str) -> bool:
    return len(set(readings(cell).values())) > 1


def whole_number(cell: str) -> int | None:
    """The integer in a cell such as 2020, 2,020 or 2020.0."""
    return next((int(value) for value in readings(cell).values() if value.is_integer()), None)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves, as 1,5 and 1.234.567 both prove the comma."""
    found = (readings(cell) for cell in set(cells) if not cell.isdecimal())
    return {mark for options in found if len(options) == 1 for mark in options}


def mark_implied(cells: Iterable[str], separator: str | None) -> str | None:
    """The decimal mark of a column whose only marks are like 1,234, if its habits tell."""
    cells = {_bare(cell).lstrip("+-") for cell in cells}
    marked = [cell for cell in cells if is_ambiguous(cell)]
    plain = [float(cell) for cell in cells if cell.isdecimal()]
    if len({cell[-4] for cell in marked}) != 1:
        return None
    seen = marked[0][-4]
    other = "," if seen == "." else "."
    # Whoever writes 12 for twelve does not write 1.500 for one and a half.
    if plain and any(cell.endswith("0") for cell in marked):
        return other
    if seen == "," and separator == ",":
        return other
    usual = "," if separator == ";" else "."
    runs_up_to_a_thousand = 100 <= max(plain, default=0) < 1000
    if runs_up_to_a_thousand:
        # Several whole hundreds beside 1.589 are counts, whatever the separator suggests.
        return other if other == usual or sum(count >= 100 for count in plain) > 1 else None
    return seen if seen == usual == "." else None


def without_unit(cells: list[str]) -> list[str]:
    """Drop a word that follows most numbers, as in "12 cases", unless it scales them."""
    parts = [re.fullmatch(r"(.*\d) ?([^\W\d]{2,})", cell) for cell in cells]
    units = {part[2].lower().removesuffix("s") for part in parts if part}
    is_usual = 2 * sum(map(bool, parts)) > len(cells)
    if len(units) != 1 or not is_usual or re.match(_SCALES, units.pop()):
        return cells
    return [part[1] if part else cell for part, cell in zip(parts, cells, strict=True)]
