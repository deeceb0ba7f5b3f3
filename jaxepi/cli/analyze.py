"""`jaxepi analyze`."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments, bifurcate, options, output
from jaxepi.cli.bifurcate import fields
from jaxepi.core.host import files

if TYPE_CHECKING:
    from jaxepi.analysis import Analysis, Equilibrium, Strains


def _equilibrium(found: Equilibrium) -> dict[str, object]:
    return {
        **(fields(found, "jacobian") or {}),
        "eigenvalues": [[z.real, z.imag] for z in found.eigenvalues],
        "polynomial": found.polynomial,
        "routh_hurwitz": [condition._asdict() for condition in found.routh_hurwitz],
    }


def _strains(found: Strains) -> dict[str, object]:
    return {**(fields(found) or {}), "invasions": [one._asdict() for one in found.invasions]}


def _document(found: Analysis) -> dict[str, object]:
    checks = ("lyapunov", "positivity", "boundedness", "dulac")
    return {
        "r0": found.r0,
        "periodic_r0": found.periodic_r0,
        "strains": found.strains and _strains(found.strains),
        "final_size": fields(found.final_size),
        "major_outbreak": fields(found.major_outbreak),
        "effective_r": found.effective_r,
        "next_generation_matrix": fields(found.next_generation_matrix, "r0"),
        "elasticities": found.elasticities,
        "thresholds": {name: fields(one, "parameter") for name, one in found.thresholds.items()},
        "conserved": found.equilibria.conserved,
        "equilibria": [_equilibrium(one) for one in found.equilibria],
        **{name: fields(getattr(found, name)) for name in checks},
        "formulas": {"text": found.formulas._as_text(), "latex": found.formulas.latex()},
        "bifurcations": found.bifurcations and bifurcate.document(found.bifurcations),
        "notes": list(dict.fromkeys(found.notes + found.equilibria.notes + found.formulas.notes)),
    }


def command(
    *,
    model: arguments.ModelOptions,
    vary: bifurcate.Vary = None,
    proportions: bifurcate.Proportions = False,
    time: bifurcate.Time = None,
    time_limit: Annotated[
        float, options.option("--time-limit", "SECONDS", "The time allowed for formulas; 0 skips.")
    ] = 10.0,
    report: Annotated[
        Path | None, options.option("--report", "FILE.html", "Write a self-contained page.")
    ] = None,
    until: options.Until = None,
    show: output.OutputOptions,
) -> None:
    """Find R0, the chance of an outbreak, thresholds, equilibria, stability and formulas.

    --plot draws the phase portrait, and --until ends the time series of --report.

    \b
    Examples:
      jaxepi analyze sir_vital --set beta=0.9
      jaxepi analyze sicar --proportions --json
      jaxepi analyze model.toml --vary beta=0.1:2 --report report.html
    """
    span = bifurcate.one_range(vary) if vary else None
    show.check(report, files.PAGE_ENDINGS)
    chosen = model.choose()
    until = chosen.until if until is None else chosen.end(until)
    from jaxepi.analysis import analyze

    found = analyze(
        chosen.model, chosen.init, vary=span, proportions=proportions, time_limit=time_limit, t=time
    )
    if show.as_json:
        output.print_json(_document(found))
    else:
        output.print_heading(chosen.model, "analysed")
        print(found)
    show.save(functools.partial(found.save, until=until), report)
    show.figure(found.equilibria.plot)
