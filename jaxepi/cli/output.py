"""What commands print and write."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli import options
from jaxepi.core.errors import InputError
from jaxepi.core.host import files

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxepi.core.model import Model


@dataclasses.dataclass(frozen=True)
class OutputOptions:
    """--plot, --json and --overwrite. A file that was not asked for is None, and is skipped."""

    plot: options.Plot = None
    as_json: options.Json = False
    overwrite: options.Overwrite = False

    def check(
        self,
        out: Path | None = None,
        endings: Sequence[str] = files.TABLE_ENDINGS,
        *,
        pictures: Sequence[Path | None] = (),
    ) -> None:
        """Refuse, before the work starts, `out`, --plot or other `pictures` if not writable."""
        paths = [path for path in (self.plot, *pictures) if path is not None]
        for path in paths:
            if path.suffix.lower() not in files.PICTURE_ENDINGS:
                raise InputError(f"{path} does not end as a picture does. Use .png, .svg or .pdf.")
        if out is not None:
            files.check_ending(out, endings)
            paths.append(out)
        if len({files.check_writable(p, overwrite=self.overwrite) for p in paths}) < len(paths):
            raise InputError("Two outputs have the same file name. Give each its own.")

    def save(self, write: Callable[..., object], path: Path | None) -> None:
        """Call `write(path, overwrite=...)`, such as a result's `save`, and say so."""
        if path is not None:
            write(path, overwrite=self.overwrite)
            note(f"Wrote {path}")

    def table(self, make: Callable[[], pd.DataFrame], path: Path | None) -> None:
        """Write CSV or TSV, with labels that are safe to open in a spreadsheet."""

        def as_text(value: object) -> object:
            return files.spreadsheet_text(value) if isinstance(value, str) else value

        if path is not None:
            safe = make().map(as_text).rename(index=as_text, columns=as_text)
            text = safe.to_csv(
                sep="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n"
            )
            self.save(functools.partial(files.write_text, text=text), path)

    def figure(self, draw: Callable[[], Axes | Figure], path: Path | None = None) -> None:
        """Draw to `path`, or else to --plot."""
        if (path := path or self.plot) is not None:
            from jaxepi.report import style

            self.save(functools.partial(style.save, draw()), path)


def _plain(value: object) -> object:
    value = getattr(value, "tolist", lambda: value)()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(document: Mapping[str, object]) -> None:
    """Print one strict JSON document: arrays become lists, and NaN becomes null."""
    print(json.dumps(_plain(document), indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows under a header."""
    from jaxepi.report.tables import text_table

    print(text_table(header, rows))


def note(text: str) -> None:
    print(text, file=sys.stderr)


def print_heading(model: Model, what: str) -> None:
    """Name the model and every value in use, so that a default never goes unnoticed."""
    from jaxepi.report.model import parameter_rows
    from jaxepi.report.tables import cell

    values = ", ".join(f"{name}={cell(value)}" for name, value in parameter_rows(model))
    print(f"{cell(model.name)} {what}\n{textwrap.fill(values, 100)}\n")
