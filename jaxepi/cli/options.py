"""The arguments that commands share, so that each means the same everywhere."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


ModelName = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A name from `jaxepi models`, or a TOML or SBML file."),
]
ModelOrFit = Annotated[
    str | None,
    typer.Argument(metavar="[MODEL]", help="A name from `jaxepi models` or a file, unless --fit."),
]
Set = Annotated[list[str] | None, option("--set", "NAME=VALUE", "Set a parameter. Repeats.")]
Init = Annotated[
    list[str] | None,
    option(
        "--init",
        "NAME=VALUE",
        "Set a starting value. Repeats. It replaces a catalogue model's whole starting state, "
        "and single values of a file's.",
    ),
]
Infected = Annotated[
    list[str] | None,
    option("--infected", "NAME", "An infected compartment of a model file. Repeats."),
]
Until = Annotated[float | None, option("--until", "T", "The end time. The start is 0.")]
Rtol = Annotated[float | None, option("--rtol", "X", "The solver's relative tolerance.")]
Atol = Annotated[
    float | None, option("--atol", "X", "Its absolute tolerance. By default it follows the scale.")
]
Seed = Annotated[int, option("--seed", "N", "The seed of the random numbers.")]
Plot = Annotated[Path | None, option("--plot", "FILE", "Draw a figure: .png, .svg or .pdf.")]
Json = Annotated[bool, option("--json", None, "Print one JSON document in place of text.")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace files that exist.")]
