"""`jaxepi data`: show what was understood of a file."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from jaxepi.cli.data_options import DataOptions
from jaxepi.cli.options import Json, option
from jaxepi.cli.output import print_json
from jaxepi.core.errors import JaxepiWarning

if TYPE_CHECKING:
    from jaxepi.data import Cases

Column = Annotated[
    list[str] | None, option("--column", "COLUMN", "A column, or a formula of columns. Repeats.")
]
Kind = Annotated[
    str | None, option("--kind", "KIND", "cumulative, incidence or prevalence. Default: a guess.")
]


def command(
    *, column: Column = None, data: DataOptions, kind: Kind = None, json: Json = False
) -> None:
    """Read case data, and show what was understood.

    \b
    Examples:
      jaxepi data cases.csv --column new_cases --where country=Mexico
      jaxepi data confirmed.csv deaths.csv --column "confirmed - deaths" --end 2020-06-30
      jaxepi data cases.xlsx --column cases --by state --json
      jaxepi data patients.csv --count onset --per week
    """
    found, by = data.read(column), data.by
    kind = kind or ("incidence" if data.count else None)
    regions = found if isinstance(found, dict) else {"": found}
    with warnings.catch_warnings():
        if by or not json:  # the findings are in the output itself
            warnings.simplefilter("ignore", JaxepiWarning)
        documents = {name: _document(cases, kind, data) for name, cases in regions.items()}
    if json:
        print_json({"regions": documents} if by else documents[""])
        return
    from jaxepi.report import cases as report

    if by:
        print(report.regions_text(by, regions, documents))
    else:
        print(*documents[""]["notes"], "", report.text(regions[""]), sep="\n")


def _document(cases: "Cases", kind: str | None, data: DataOptions) -> dict[str, Any]:
    from jaxepi.data.cases import plain_times
    from jaxepi.data.review import likely_kind, review_counts

    kinds = {name: kind or likely_kind(cases, name) for name in cases.columns}
    rules = {"revisions": data.revisions, "dumps": data.dumps}
    reviews = {name: review_counts(cases, name, kind=kinds[name], **rules) for name in kinds}

    def per_column(items: Mapping[str, object]) -> object:
        return items if len(items) > 1 else items[cases.columns[0]]

    def artefacts(which: str) -> list[dict[str, object]]:
        return [
            {"column": name, **artefact._asdict()}
            for name, review in reviews.items()
            for artefact in getattr(review, which)
        ]

    notes = [*cases.notes, *(note for review in reviews.values() for note in review.notes)]
    if kind is None and len(notes) > len(cases.notes):
        notes.append("The kind of series is a guess; --kind overrides it.")
    return {
        "columns": cases.columns,
        "times": plain_times(cases.times),
        "values": per_column({name: cases[name] for name in cases.columns}),
        "kind": per_column(kinds),
        "revisions": artefacts("revisions"),
        "dumps": artefacts("dumps"),
        "rules": rules,
        "adjusted": per_column({name: review.values for name, review in reviews.items()}),
        "notes": notes,
        "warnings": cases.warnings,
    }
