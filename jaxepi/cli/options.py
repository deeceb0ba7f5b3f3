"""The arguments that commands share, so that each means the same everywhere."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo


def option(flag: str, metavar: str | None, help: str) -> OptionInfo:
    return typer.Option(flag, metavar=metavar, help=help)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer needs it: an argument that is a dataclass gives way to its fields.

    So flags that go together are declared once, and reach each command as one object.
    """
    flags, groups = [], {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if dataclasses.is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[name] = group
            flags += inspect.signature(group, eval_str=True).parameters.values()
        else:
            flags.append(parameter)

    def run(**given: object) -> None:
        gathered = {
            name: group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**gathered, **given)

    signature = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])
    run.__dict__["__signature__"], run.__doc__ = signature, command.__doc__
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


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
Every = Annotated[float | None, option("--every", "DT", "The time between the states kept.")]
Fit = Annotated[
    Path | None, option("--fit", "FILE", "A saved fit, in place of MODEL, with its uncertainty.")
]
Rtol = Annotated[float | None, option("--rtol", "X", "The solver's relative tolerance.")]
Atol = Annotated[
    float | None, option("--atol", "X", "Its absolute tolerance. By default it follows the scale.")
]
Seed = Annotated[int, option("--seed", "N", "The seed of the random numbers.")]
Plot = Annotated[Path | None, option("--plot", "FILE", "Draw a figure: .png, .svg or .pdf.")]
Json = Annotated[bool, option("--json", None, "Print one JSON document in place of text.")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace files that exist.")]
