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

_Text = str | None
_FILES = "CSV, TSV, text or xlsx. Several join by date; NAME=FILE names one."
_WHERE = "Keep these rows; those on one date are summed. Repeats."


@dataclasses.dataclass(frozen=True)
class DataOptions:
    """FILE..., the flags that are arguments of `read_cases`, and the rules of `review_counts`."""

    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=_FILES)]
    where: Annotated[list[str] | None, option("--where", "COLUMN=VALUE", _WHERE)] = None
    by: Annotated[_Text, option("--by", "COLUMN", "Take each region of this column apart.")] = None
    time: Annotated[_Text, option("--time", "COLUMN", "The time column, or YEAR,WEEK.")] = None
    start: Annotated[_Text, option("--start", "TIME", "The first date or number to keep.")] = None
    end: Annotated[_Text, option("--end", "TIME", "The last date or number to keep.")] = None
    count: Annotated[
        _Text, option("--count", "DATE_COLUMN", "Count the rows of a line list by this date.")
    ] = None
    per: Annotated[_Text, option("--per", "day|week|month", "The period to --count by.")] = None
    replicates: Annotated[
        bool, option("--replicates", None, "Rows that share a time are repeated observations.")
    ] = False
    date_order: Annotated[
        _Text, option("--date-order", "dmy|mdy|ymd", "How to read a date such as 01/02/03.")
    ] = None
    weeks: Annotated[_Text, option("--weeks", "mmwr|iso", "How a year's weeks are counted.")] = None
    decimal: Annotated[_Text, option("--decimal", "MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[_Text, option("--encoding", "NAME", "The encoding, such as cp1252.")] = None
    sheet: Annotated[_Text, option("--sheet", "NAME", "The sheet of a workbook.")] = None
    revisions: Annotated[
        str, option("--revisions", "keep|drop|spread", "The rule for downward revisions.")
    ] = "drop"
    dumps: Annotated[str, option("--dumps", "keep|drop|spread", "The rule for one-day dumps.")] = (
        "keep"
    )

    def read(self, columns: Sequence[str] | None) -> "Cases | dict[str, Cases]":
        """Call `read_cases` with the flags as typed."""
        from jaxepi.data import read_cases

        sources, flags = self.arguments()
        return read_cases(sources, columns, **flags)

    def arguments(self) -> tuple[list, dict]:
        """The sources and the named arguments of `read_cases`."""
        where: dict[str, list[str]] = {}
        for condition in self.where or ():
            column, equals, value = condition.partition("=")
            if not equals or not column.strip() or column.endswith(("!", "<", ">")):
                raise InputError(
                    f"--where takes COLUMN=VALUE, as in --where country=Mexico, not {condition!r}. "
                    "For a window of time, use --start and --end."
                )
            where.setdefault(column.strip(), []).append(value.removeprefix("="))
        sources: list = [
            tuple(file.split("=", 1)) if "=" in file and not os.path.exists(file) else file
            for file in self.files
        ]
        own = ("files", "where", "revisions", "dumps")
        flags = {name: value for name, value in vars(self).items() if name not in own}
        return sources, {"where": where, **flags}
