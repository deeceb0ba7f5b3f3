"""A table with no time in it, such as one row for each set of parameters."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.files import PathLike
from jaxepi.data.tables import sources
from jaxepi.data.tables.splitting import is_value


def read_columns(path: PathLike, known: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of a file whose names are among `known`, or start as one does. Blanks are NaN."""
    table = sources.open_file(Path(path), known, None, None)
    exact = {
        name: i for i, name in enumerate(table.names) if name.split(".")[0].split("[")[0] in known
    }
    found = exact | {
        name: i
        for name in known
        if name not in exact and (i := table.find(name)) is not None and i not in exact.values()
    }
    if not found:
        raise InputError(
            f"{table.label} has the columns {', '.join(table.names[:20])}. Name each after a "
            f"parameter or compartment: {', '.join(known[:20])}."
        )
    if others := [
        name for i, name in enumerate(table.names) if i not in found.values() and table.sample(i)
    ]:
        warn(f"{table.label}: left out, as not in the model: {', '.join(others)}.")
    # A footnote has no number in any column, and a repeated header has none either.
    rows = [row for row in table.rows if any(is_value(row.cells[i]) for i in found.values())]
    return {
        name: table.numbers(rows, [i])[:, 0]
        for name, i in sorted(found.items(), key=lambda item: item[1])
    }
