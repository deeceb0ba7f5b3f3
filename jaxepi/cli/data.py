"""`jaxepi data`: show what was understood of a file."""

import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli import data_options as reading
from jaxepi.cli.options import Json
from jaxepi.cli.output import print_json
from jaxepi.core.errors import JaxepiWarning

if TYPE_CHECKING:
    from jaxepi.data import Cases


def command(
    files: reading.Files,
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column", metavar="COLUMN", help="A column, or an expression of columns. Repeats."
        ),
    ] = None,
    where: reading.Where = None,
    by: reading.By = None,
    time: reading.Time = None,
    start: reading.Start = None,
    end: reading.End = None,
    date_order: reading.DateOrder = None,
    weeks: reading.Weeks = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="cumulative, incidence or prevalence, for finding revisions. Default: a guess.",
        ),
    ] = None,
    revisions: reading.Revisions = "drop",
    dumps: reading.Dumps = "keep",
    json: Json = False,
) -> None:
    """Read case data, and show what was understood.

    \b
    Examples:
      jaxepi data cases.csv --column new_cases --where country=Mexico
      jaxepi data confirmed.csv deaths.csv --column "confirmed - deaths" --end 2020-06-30
      jaxepi data cases.xlsx --column cases --by state --json
    """
    found = reading.read_files(
        files,
        column,
        where=where,
        by=by,
        time=time,
        start=start,
        end=end,
        date_order=date_order,
        weeks=weeks,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    regions = found if isinstance(found, dict) else {"": found}
    with warnings.catch_warnings():
        if by or not json:  # the findings are in the output itself
            warnings.simplefilter("ignore", JaxepiWarning)
        documents = {
            name: _document(cases, kind, revisions, dumps) for name, cases in regions.items()
        }
    if json:
        print_json({"regions": documents} if by else documents[""])
        return
    from jaxepi.report import cases as report

    if by:
        print(report.regions_text(by, regions, documents))
    else:
        print(*documents[""]["notes"], "", report.text(regions[""]), sep="\n")


def _document(cases: "Cases", kind: str | None, revisions: str, dumps: str) -> dict[str, Any]:
    from jaxepi.data.cases import plain_times
    from jaxepi.data.review import likely_kind, review_counts

    kinds = {name: kind or likely_kind(name, cases[name]) for name in cases.columns}
    reviews = {
        name: review_counts(cases, name, kind=kinds[name], revisions=revisions, dumps=dumps)
        for name in cases.columns
    }

    def per_column(items: dict[str, Any]) -> Any:
        return items if len(items) > 1 else items[cases.columns[0]]

    def artefacts(which: str) -> list[dict[str, Any]]:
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
        "rules": {"revisions": revisions, "dumps": dumps},
        "adjusted": per_column({name: review.values for name, review in reviews.items()}),
        "notes": notes,
    }
