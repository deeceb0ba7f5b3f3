"""The flags that say how to read case data, shared by every command that reads it."""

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
Revisions = Annotated[
    str, option("--revisions", "keep|drop|spread", "The rule for downward revisions.")
]
Dumps = Annotated[str, option("--dumps", "keep|drop|spread", "The rule for one-day dumps.")]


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
