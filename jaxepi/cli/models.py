"""`jaxepi models`."""

import dataclasses
import functools
import inspect
from pathlib import Path
from typing import Annotated

import typer

from jaxepi.cli import arguments, options, output
from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.files import MODEL_ENDINGS, real_destination


def command(
    *,
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A model, a scenario or a model file.")
    ] = None,
    settings: options.Set = None,
    init: options.Init = None,
    infected: options.Infected = None,
    out: Annotated[
        Path | None,
        options.option("--out", "FILE", "Write the model as .toml, or as SBML in .xml."),
    ] = None,
    show: output.OutputOptions,
) -> None:
    """List models and scenarios, or show one model's equations and flow diagram.

    --plot writes the diagram as .svg, .pdf or .png, or in TikZ: .tex is a document, and .tikz the
    picture alone.

    \b
    Examples:
      jaxepi models
      jaxepi models sicar --plot diagram.svg
      jaxepi models mine.toml --plot diagram.tex
      jaxepi models seirs --out mine.toml
    """
    if model is None:
        if out or show.plot or settings or init or infected:
            raise InputError("Name a model first, as in: jaxepi models sir --out mine.toml")
        _list(show.as_json)
        return
    dataclasses.replace(show, plot=None).check(out, MODEL_ENDINGS)
    if show.plot is not None:
        from jaxepi.report.diagram import check_path

        check_path(show.plot, overwrite=show.overwrite)
        if out is not None and real_destination(out) == real_destination(show.plot):
            raise InputError("Two outputs have the same file name. Give each its own.")
    chosen = arguments.ModelOptions(model, settings, init, infected).choose()
    from jaxepi.formats.document import to_document
    from jaxepi.formats.files import fit_table, save_model
    from jaxepi.report.model import equation_lines, flows_text

    if show.as_json:
        output.print_json(to_document(chosen.model, chosen.init))
    else:
        is_listed = chosen.until is not None
        print(
            inspect.getdoc(chosen.model) if is_listed else "\n".join(equation_lines(chosen.model))
        )
        print(f"\n{flows_text(chosen.model)}")
        print("start:", ", ".join(f"{name}={value}" for name, value in chosen.init.items()))
    has_fit_table = chosen.until is None and fit_table(model)
    show.save(functools.partial(save_model, chosen.model, chosen.init), out)
    if out and has_fit_table:
        warn("The [fit] table is not part of the model, and was not written. Copy it over by hand.")
    if show.plot is not None:
        from jaxepi.report.diagram import save_diagram

        show.save(functools.partial(save_diagram, chosen.model), show.plot)


def _list(as_json: bool) -> None:
    from jaxepi.models.catalogue import CATALOGUE, published_cases

    summaries = {
        name: str(inspect.getdoc(model)).split("\n")[0] for name, model in CATALOGUE.items()
    }
    cases = {name: case["model"] for name, case in published_cases().items()}
    if as_json:
        output.print_json({"models": summaries, "scenarios": cases})
        return
    output.print_table(("model", "what it is"), summaries.items())
    print()
    output.print_table(("scenario", "model"), cases.items())
