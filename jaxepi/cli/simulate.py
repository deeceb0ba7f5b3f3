"""`jaxepi simulate`."""

from pathlib import Path
from typing import Annotated

from jaxepi.cli import arguments, options, output

_POINTS = 501


def command(
    model: options.ModelName,
    settings: options.Set = None,
    init: options.Init = None,
    infected: options.Infected = None,
    until: options.Until = None,
    every: Annotated[
        float | None, options.option("--every", "DT", "The time between the rows of --out.")
    ] = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    out: Annotated[
        Path | None, options.option("--out", "FILE.csv", "Write the time series.")
    ] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a model, and report its final state, peaks and totals.

    \b
    Examples:
      jaxepi simulate sir --set beta=1.67 --set gamma=0.44 --init S=762 --init I=1 --until 14
      jaxepi simulate olarte-f0.4-g0.3 --plot course.png
      jaxepi simulate model.toml --until 365 --every 7 --out weekly.csv
    """
    arguments.check_destinations(out, plot=plot, overwrite=overwrite)
    chosen = arguments.choose_model(model, settings, init, infected)
    ts = arguments.output_times(chosen.end(until), every, _POINTS)
    from jaxepi.solve.simulate import simulate

    solution = simulate(chosen.model, chosen.init, ts, rtol=rtol, atol=atol)
    rows, counts = solution._summary()
    if as_json:
        output.print_json(
            {
                "final": {name: row[0] for name, row in rows.items()},
                "peaks": {name: {"value": row[1], "time": row[2]} for name, row in rows.items()},
                "integrals": {name: row[3] for name, row in rows.items()},
                "cumulative": counts,
            }
        )
    else:
        output.print_heading(chosen.model, f"from t = 0 to {ts[-1]:g}")
        header = ("compartment", "final", "peak", "peak time", "integral")
        output.print_table(header, ([name, *row] for name, row in rows.items()))
        print()
        output.print_table(("flow", "cumulative"), counts.items())
    if out is not None:
        table = solution.to_pandas().set_axis(list(rows), axis=1)
        output.write_table(table, out, overwrite=overwrite)
    if plot is not None:
        if len(ts) < _POINTS:
            fine = arguments.output_times(ts[-1], None, _POINTS)
            solution = simulate(chosen.model, chosen.init, fine, rtol=rtol, atol=atol)
        output.write_figure(solution.plot(), plot, overwrite=overwrite)
