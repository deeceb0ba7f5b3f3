"""`jaxepi fit`."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxepi.cli import arguments, options, output
from jaxepi.cli import data_options as reading
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError, SolveError

if TYPE_CHECKING:
    from jaxepi.inference import Fit

Observe = Annotated[
    list[str] | None,
    option(
        "--observe",
        "QUANTITY=COLUMN",
        "Match a quantity to a column or an expression of columns. Quantities are such as I, "
        "I+R, incidence(infection), cumulative(infection) and reporting*I. Repeats.",
    ),
]
Free = Annotated[
    list[str] | None,
    option("--free", "NAME", "A parameter, schedule or starting value to estimate. Repeats."),
]
Likelihood = Annotated[
    str, option("--likelihood", "NAME", "normal, lognormal, poisson or negative_binomial.")
]
Bounds = Annotated[list[str] | None, option("--bounds", "NAME=LO:HI", "Limit an unknown. Repeats.")]
Prior = Annotated[
    list[str] | None,
    option("--prior", "NAME=PRIOR", "Such as gamma='lognormal(0.2,0.5)'. Repeats."),
]
Origin = Annotated[
    str | None, option("--origin", "TIME", "The date or number at which the model starts.")
]
Interval = Annotated[
    str | None,
    option("--interval", "LENGTH|previous", "The time that each count of new cases covers."),
]
Starts = Annotated[
    int | None, option("--starts", "N", "How many starts to try. Default: until several agree.")
]
Uncertainty = Annotated[
    str | None,
    option("--uncertainty", "METHOD", "Add 95% intervals: curvature, profile or bootstrap."),
]
Ahead = Annotated[float, option("--ahead", "T", "Forecast this far past the end of the data.")]
Out = Annotated[Path | None, option("--out", "FILE.json", "Save the fit, for --fit and load_fit.")]
Residuals = Annotated[Path | None, option("--residuals", "FILE", "Draw the residuals.")]


def command(
    model: options.ModelName,
    files: reading.Files,
    observe: Observe = None,
    free: Free = None,
    likelihood: Likelihood = "normal",
    settings: options.Set = None,
    init: options.Init = None,
    infected: options.Infected = None,
    bounds: Bounds = None,
    prior: Prior = None,
    origin: Origin = None,
    interval: Interval = None,
    starts: Starts = None,
    seed: options.Seed = 0,
    uncertainty: Uncertainty = None,
    ahead: Ahead = 0,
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
    revisions: reading.Revisions = "drop",
    dumps: reading.Dumps = "keep",
    out: Out = None,
    plot: options.Plot = None,
    residuals: Residuals = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Estimate a model's parameters from case data.

    The exit status is 1 if the fit did not converge.

    \b
    Examples:
      jaxepi fit sir school.csv --init S=762 --init I=1 --observe I=infected --free beta,gamma
      jaxepi fit sir weekly.csv --init S=50000 --init I=5 --free beta --set gamma=1/5 \\
          --observe "reporting * incidence(infection) = cases" --likelihood negative_binomial \\
          --ahead 28 --plot forecast.png --out fit.json
    """
    arguments.check_destinations(plot=residuals, overwrite=overwrite)
    arguments.check_destinations(out, residuals, plot=plot, overwrite=overwrite)
    if by and (out or plot or residuals):
        raise InputError(
            "--out, --plot and --residuals take one fit. Use --where in place of --by."
        )
    if not (observed := arguments.pairs(observe, "--observe", "I=infected")):
        raise InputError("Say what the data show, as in --observe I=infected.")
    limits = {
        n: _pair(n, text) for n, text in arguments.pairs(bounds, "--bounds", "beta=0:2").items()
    }
    priors = arguments.pairs(prior, "--prior", "gamma='lognormal(0.2,0.5)'")
    length = (
        interval if interval in (None, "previous") else arguments.number(interval, "--interval")
    )
    layout = {"date_order": date_order, "weeks": weeks, "decimal": decimal, "encoding": encoding}
    layout |= {"sheet": sheet, "time": time, "start": start, "end": end}
    data = reading.read_files(files, list(observed.values()), where=where, by=by, **layout)
    chosen = arguments.choose_model(model, settings, init, infected)
    from jaxepi.core.inputs import initial_state
    from jaxepi.inference import fit
    from jaxepi.inference.observation import quantities as observables
    from jaxepi.inference.uncertainty import intervals as intervals
    from jaxepi.inference.uncertainty import prediction as prediction
    from jaxepi.inference.uncertainty.derived import r0_of

    intervals.check_method(uncertainty or "curvature")
    prediction.check_ahead(ahead)
    series = [observables.parse(chosen.model, quantity) for quantity in observed]
    if origin is None and not any(one.has("incidence") for one in series):
        origin = start
    if not isinstance(data, dict):
        _show_notes(data.notes)
    # R0's program compiles on another core while the fit's does.
    pool = ThreadPoolExecutor(1)
    pool.submit(r0_of, chosen.model, initial_state(chosen.model, chosen.init), {})
    pool.shutdown(wait=False)
    found = fit(
        chosen.model,
        chosen.init,
        data,
        observe=observed,
        free=arguments.names(free),
        likelihood=likelihood,
        bounds=limits,
        priors=priors,
        origin=origin,
        interval=length,
        revisions=revisions,
        dumps=dumps,
        starts=starts,
        seed=seed,
    )
    fits: dict[str, Fit] = found if by else {"": found}
    tables = {name: _tables(one, uncertainty, ahead, seed) for name, one in fits.items()}
    converged = all(one.converged for one in fits.values())
    from jaxepi.report import fit as report

    if as_json:
        documents = {name: report.document(one, **tables[name]) for name, one in fits.items()}
        output.print_json({"regions": documents, "converged": converged} if by else documents[""])
    else:
        print(report.regions_text(by, fits) if by else report.fit_text(found))
        for name, extra in tables.items():
            print(report.tables_text(fits[name], name, **extra), end="")
    if out is not None and converged:
        found.save(out, overwrite=overwrite)
        output.announce(out)
    if plot is not None:
        figure = found.plot(ahead, method=_band_method(uncertainty), seed=seed)
        output.write_figure(figure, plot, overwrite=overwrite)
    if residuals is not None:
        output.write_figure(found.plot_residuals(), residuals, overwrite=overwrite)
    if not converged:
        failed = ", ".join(name for name, one in fits.items() if not one.converged)
        unsaved = f" {out} was not written." if out else ""
        raise SolveError(f"The fit{f' of {failed}' if by else ''} did not converge.{unsaved}")


def _pair(name: str, text: str) -> tuple[float | None, ...]:
    if len(ends := text.split(":")) != 2:
        raise InputError(f"Write --bounds as in --bounds beta=0:2, not {name}={text}.")
    return tuple(arguments.number(e, f"--bounds {name}") if e.strip() else None for e in ends)


def _show_notes(notes: tuple[str, ...]) -> None:
    """Those of the reader's notes that bear on the numbers."""
    for note in notes:
        if re.search(r"\b(sum|summed|last day|guess\w*)\b", note, re.IGNORECASE):
            print(f"note: {note}", file=sys.stderr)


def _band_method(uncertainty: str | None) -> str:
    return "bootstrap" if uncertainty == "bootstrap" else "curvature"


def _tables(found: "Fit", uncertainty: str | None, ahead: float, seed: int) -> dict[str, Any]:
    tables = {}
    if uncertainty and found.converged:
        tables["intervals"] = found.intervals(method=uncertainty, seed=seed)
    if ahead and found.converged:
        tables["forecast"] = found.forecast(ahead, method=_band_method(uncertainty), seed=seed)
    return tables
