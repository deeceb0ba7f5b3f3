"""The flags that say how to read case data, shared by every command that reads it."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from jaxepi.cli.options import option
from jaxepi.core.errors import InputError

if TYPE_CHECKING:
    from jaxepi.data import Cases


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...", help="CSV, TSV, text or xlsx. Several join by date; NAME=FILE names one."
    ),
]
Where = Annotated[
    list[str] | None,
    option("--where", "COLUMN=VALUE", "Keep these rows; those on one date are summed. Repeats."),
]
By = Annotated[str | None, option("--by", "COLUMN", "Take each region of this column apart.")]
Time = Annotated[str | None, option("--time", "COLUMN", "The time column, or YEAR,WEEK.")]
Start = Annotated[str | None, option("--start", "TIME", "The first date or number to keep.")]
End = Annotated[str | None, option("--end", "TIME", "The last date or number to keep.")]
DateOrder = Annotated[
    str | None, option("--date-order", "dmy|mdy|ymd", "How to read a date such as 01/02/03.")
]
Weeks = Annotated[str | None, option("--weeks", "mmwr|iso", "How the weeks of a year are counted.")]
Decimal = Annotated[str | None, option("--decimal", "MARK", "The decimal mark: . or ,")]
Encoding = Annotated[str | None, option("--encoding", "NAME", "The encoding, such as cp1252.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")]
Count = Annotated[
    str | None, option("--count", "DATE_COLUMN", "Count the rows of a line list by this date.")
]
Per = Annotated[str | None, option("--per", "day|week|month", "The period to --count by.")]
Replicates = Annotated[
    bool, option("--replicates", None, "Rows that share a time are repeated observations.")
]
Revisions = Annotated[
    str, option("--revisions", "keep|drop|spread", "The rule for downward revisions.")
]
Dumps = Annotated[str, option("--dumps", "keep|drop|spread", "The rule for one-day dumps.")]


@dataclasses.dataclass(frozen=True)
class DataOptions:
    """FILE..., the flags that are arguments of `read_cases`, and the rules of `review_counts`."""

    files: Files
    where: Where = None
    by: By = None
    time: Time = None
    start: Start = None
    end: End = None
    count: Count = None
    per: Per = None
    replicates: Replicates = False
    date_order: DateOrder = None
    weeks: Weeks = None
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None
    revisions: Revisions = "drop"
    dumps: Dumps = "keep"

    def read(self, columns: Sequence[str] | None) -> "Cases | dict[str, Cases]":
        flags = {k: v for k, v in vars(self).items() if k not in ("revisions", "dumps")}
        return read_files(columns=columns, **flags)


def read_files(
    files: Sequence[str],
    columns: Sequence[str] | None,
    *,
    where: Sequence[str] | None = None,
    by: str | None = None,
    **options: str | None,
) -> "Cases | dict[str, Cases]":
    """Call `read_cases` with the flags as typed. `options` are the other flags, by their names."""
    from jaxepi.data import read_cases

    chosen: dict[str, list[str]] = {}
    for condition in where or ():
        column, equals, value = condition.partition("=")
        if not equals or not column.strip() or column.endswith(("!", "<", ">")):
            raise InputError(
                f"--where takes COLUMN=VALUE, as in --where country=Mexico, not {condition!r}. "
                "For a window of time, use --start and --end."
            )
        chosen.setdefault(column.strip(), []).append(value.removeprefix("="))
    sources = [
        tuple(file.split("=", 1)) if "=" in file and not os.path.exists(file) else file
        for file in files
    ]
    return read_cases(sources, columns, where=chosen, by=by, **options)  # type: ignore[call-overload]
