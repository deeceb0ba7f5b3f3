"""A table with no time in it, such as one row for each set of parameters."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.host.files import PathLike
from jaxepi.data.cells.text import is_value
from jaxepi.data.log import raise_warnings
from jaxepi.data.tables.sources import open_file


def read_columns(path: PathLike, known: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of a file whose names are among `known`, or start as one does. Blanks are NaN."""
    table = open_file(Path(path), known, None, None, {})
    found = {i: name for i, name in enumerate(table.names) if re.split(r"[.\[]", name)[0] in known}
    for name in known:
        if name not in found.values() and (i := table.find(name)) is not None:
            found.setdefault(i, name)
    if not found:
        raise InputError(
            f"{table.log.place} has the columns {', '.join(table.names[:20])}. Name each after a "
            f"parameter or compartment: {', '.join(known[:20])}."
        )
    if others := [name for i, name in enumerate(table.names) if i not in found and table.sample(i)]:
        table.log.warn(f"left out, as not in the model: {', '.join(others)}.")
    # A footnote has no number in any column, and a repeated header has none either.
    rows = np.flatnonzero([any(map(is_value, cells)) for cells in table.cells[:, list(found)]])
    columns = {found[i]: table.numbers(rows, [i], table.log)[:, 0] for i in sorted(found)}
    raise_warnings(table.log.warnings)
    return columns
