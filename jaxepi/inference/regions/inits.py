"""Each region's starting state or population, from a table."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core import inputs, structure
from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.files import PathLike
from jaxepi.core.model import Model
from jaxepi.data.log import raise_warnings
from jaxepi.data.names import listed
from jaxepi.data.tables import sources

if TYPE_CHECKING:
    import pandas as pd

POPULATION = "population"


def read_inits(
    source: PathLike | pd.DataFrame, by: str, model: Model, init: inputs.Init | None = None
) -> dict[str, dict[str, float | np.ndarray]]:
    """A starting state for each region, to give to `fit` as its `init`.

    - `source`: a file or a DataFrame with a row for each region. A column named for a compartment,
      such as `I` or `I[adults]`, sets its starting value. A column `population` sets the total:
      the model's first compartment takes whoever is in no other. Other columns are passed over.
    - `by`: the column that names the regions, as the data spell them.
    - `model`, `init`: the model, and the starting values wherever the table has none.

    >>> import jaxepi as je, pandas as pd
    >>> table = pd.DataFrame({"town": ["Ash", "Elm"], "population": [900, 4000]})
    >>> read_inits(table, "town", je.models.SIR(), {"I": 5})["Elm"]
    {'S': 3995.0, 'I': 5.0, 'R': 0.0}
    """
    if not isinstance(source, str | os.PathLike):
        table = sources.open_frame(source, "The table of starting states")
    else:
        table = sources.open_file(
            Path(source), [by, POPULATION, *model.compartments], None, None, {}
        )
    key, total = table.require(by), table.find(POPULATION)
    known = {*model.compartments, *structure.state_names(model)}
    columns = {name: i for i, name in enumerate(table.names) if name in known and i != key}
    if not columns and total is None:
        raise table.log.error(
            f"no column is named {POPULATION} or for a compartment ({listed(model.compartments)}). "
            "Rename the one that holds each region's size."
        )
    for name in table.names:
        if name not in (*known, table.names[key]) and name.upper() in known:
            warn(
                f"{table.log.place}: the column {name!r} is not used. Did you mean {name.upper()}?"
            )
    rows = np.flatnonzero([bool(cell.strip()) for cell in table.column(key)])
    columns |= {} if total is None else {POPULATION: total}
    values = np.hstack([table.numbers(rows, [i], table.log) for i in columns.values()])
    raise_warnings(table.log.warnings)
    states = {}
    for row, numbers in zip(rows, values.tolist(), strict=True):
        if (region := table.cells[row, key].strip()) in states:
            raise table.log.error(f"{region!r} has several rows. Keep one for each region.")
        try:
            states[region] = _state(model, init or {}, dict(zip(columns, numbers, strict=True)))
        except InputError as error:
            raise table.log.error(f"{region}: {error}") from None
    return states


def _state(
    model: Model, init: inputs.Init, given: Mapping[str, float]
) -> dict[str, float | np.ndarray]:
    own = {name: x for name, x in given.items() if name != POPULATION and not np.isnan(x)}
    y0, first = inputs.gathered(model, {**init, **own}), model.compartments[0]
    if POPULATION in given:
        rest = inputs.entries(model, first).ravel()
        others = y0[structure.people(model)].sum() - y0[rest].sum()
        if not others < (population := given[POPULATION]) < np.inf:
            raise InputError(
                f"The population is {'blank' if np.isnan(population) else f'{population:g}'}. "
                f"Give a number above the {others:g} who start outside {first}."
            )
        if first in own and abs(y0[rest].sum() + others - population) > 1e-3 * population:
            raise InputError(
                f"The compartments do not add up to the population. Leave out {first}."
            )
        if len(rest) > 1 and not y0[rest].any():
            raise InputError(f"Give {first} in init, to show how the groups divide a population.")
        y0[rest] = (population - others) * (y0[rest] / y0[rest].sum() if len(rest) > 1 else 1)
    return {name: v if v.ndim else float(v) for name, v in inputs.as_init(model, y0).items()}
