"""What commands print and write."""

import json
import math
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxepi.core.host.files import spreadsheet_text, write_text


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(document: Mapping[str, Any]) -> None:
    """Print one strict JSON document: arrays become lists, and NaN becomes null."""
    print(json.dumps(_plain(document), indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print rows under a header."""
    from jaxepi.report.tables import text_table

    print(text_table(header, rows))


def write_table(frame: Any, path: Path, *, overwrite: bool) -> None:
    """Write a DataFrame as CSV, with its labels safe to open in a spreadsheet."""

    def as_text(value: Any) -> Any:
        return spreadsheet_text(value) if isinstance(value, str) else value

    safe = frame.map(as_text).rename(index=as_text, columns=as_text)
    write_text(path, safe.to_csv(lineterminator="\n"), overwrite=overwrite)
    announce(path)


def write_figure(drawn: Any, path: Path, *, overwrite: bool) -> None:
    from jaxepi.report import style

    style.save(drawn, path, overwrite=overwrite)
    announce(path)


def announce(path: Path) -> None:
    note(f"Wrote {path}")


def note(text: str) -> None:
    print(text, file=sys.stderr)


def print_heading(model: Any, what: str) -> None:
    """Name the model and every value in use, so that a default never goes unnoticed."""
    from jaxepi.report.model import parameter_rows
    from jaxepi.report.tables import cell

    values = ", ".join(f"{name}={cell(value)}" for name, value in parameter_rows(model))
    print(f"{cell(model.name)} {what}\n{textwrap.fill(values, 100)}\n")
