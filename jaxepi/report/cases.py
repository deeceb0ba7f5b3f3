"""Case data as a table for the terminal and the notebook."""

import html as markup
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.data.cases import Cases, plain_times
from jaxepi.report.tables import html_table, text_table

_ROWS_AT_EACH_END = 8


def _table(cases: Cases) -> tuple[list[str], list[list[Any]]]:
    times = map(str, plain_times(cases.times))
    rows: list[list[Any]] = [[t, *row] for t, row in zip(times, cases.values.tolist(), strict=True)]
    if len(rows) > 3 * _ROWS_AT_EACH_END:
        rows[_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = [["..."] * len(rows[0])]
    return ["date" if cases.is_dated else "time", *cases.columns], rows


def text(cases: Cases) -> str:
    """The first and last rows, under a count of them all."""
    blanks = int(np.isnan(cases.values).sum())
    return f"{len(set(cases.times))} times, {blanks} blank values\n{text_table(*_table(cases))}"


def regions_text(by: str, regions: Mapping[str, Cases], findings: Mapping[str, Any]) -> str:
    """A line for each region, under the notes that they share."""
    first = next(iter(regions.values()))
    shared = [note for note in first.notes if all(note in c.notes for c in regions.values())]
    rows = [
        [
            name,
            len(cases),
            *map(str, plain_times(cases.times[[0, -1]])),
            int(np.isnan(cases.values).sum()),
            len(findings[name]["revisions"]),
            len(findings[name]["dumps"]),
            *cases.values[-1].tolist(),
        ]
        for name, cases in regions.items()
    ]
    header = [by, "times", "from", "to", "blanks", "revisions", "dumps"]
    header += [f"last {column}" for column in first.columns]
    return "\n".join([*shared, "", text_table(header, rows)])


def html(cases: Cases) -> str:
    """The first and last rows, under what was understood."""
    told = markup.escape(" ".join(cases.notes + cases.warnings))
    return f"<p>{told}</p>{html_table(*_table(cases))}"
