"""`jaxepi bifurcate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments, options, output
from jaxepi.core.errors import InputError

if TYPE_CHECKING:
    from jaxepi.analysis import Bifurcations, CycleBranch

Vary = Annotated[
    list[str] | None,
    options.option("--vary", "NAME=LO:HI", "Follow the equilibria across a parameter's range."),
]
Proportions = Annotated[
    bool,
    options.option("--proportions", None, "Analyse shares of a population that grows or shrinks."),
]
Time = Annotated[
    float | None, options.option("--at", "T", "Hold rates that change at this time, and not at 0.")
]


def one_range(vary: list[str] | None) -> dict[str, list[float]]:
    found = arguments.ranges(vary, "--vary", "beta=0.1:2", 2)
    if len(found) != 1:
        raise InputError(
            "Give one --vary, as in --vary beta=0.1:2. For a map over two parameters, use "
            "`jaxepi sweep`."
        )
    return found


def fields(result: object, *left_out: str) -> dict[str, object] | None:
    """The public attributes of a result."""
    if result is None:
        return None
    return {n: v for n, v in vars(result).items() if n[0] != "_" and n not in left_out}


def _cycle(branch: CycleBranch) -> dict[str, object]:
    pairs = [[[z.real, z.imag] for z in row] for row in branch.multipliers.tolist()]
    return {**(fields(branch) or {}), "multipliers": pairs}


def document(found: Bifurcations) -> dict[str, object]:
    return {
        "parameter": found.parameter,
        "range": found.range,
        "points": [fields(point) for point in found.points],
        "branches": [fields(branch) for branch in found.branches],
        "cycles": found.cycles and [_cycle(branch) for branch in found.cycles],
        "notes": found.notes,
    }


def command(
    *,
    model: arguments.ModelOptions,
    vary: Vary = None,
    proportions: Proportions = False,
    time: Time = None,
    cycles: Annotated[
        bool,
        options.option("--cycles", None, "Follow cycles too: forced, or born at a Hopf point."),
    ] = False,
    out: Annotated[Path | None, options.option("--out", "FILE.csv", "Write the branches.")] = None,
    drawn: Annotated[
        str | None, options.option("--show", "NAME", "The compartment that --plot draws.")
    ] = None,
    show: output.OutputOptions,
) -> None:
    """Follow every branch of equilibria across a range, and classify the bifurcations.

    \b
    Examples:
      jaxepi bifurcate sis --vary beta=1:4
      jaxepi bifurcate madrigal-3.2.3 --vary gamma=200:300 --plot branches.png --show S1
      jaxepi bifurcate sicar --vary g=0:1 --proportions --json
    """
    span = one_range(vary)
    show.check(out)
    chosen = model.choose()
    from jaxepi.analysis import bifurcate
    from jaxepi.core import inputs

    if drawn is not None:
        inputs.entries(chosen.model, drawn)
    found = bifurcate(
        chosen.model, chosen.init, span, proportions=proportions, t=time, cycles=cycles
    )
    if show.as_json:
        output.print_json(document(found))
    else:
        output.print_heading(chosen.model, f"as {found.parameter} varies")
        print(found)
    show.table(found.to_pandas, out)
    show.figure(lambda: found.plot(drawn))
