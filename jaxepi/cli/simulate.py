"""`jaxepi simulate`."""

from pathlib import Path
from typing import Annotated, Any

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
    from jaxepi.core import structure
    from jaxepi.solve.simulate import simulate

    solution = simulate(chosen.model, chosen.init, ts, rtol=rtol, atol=atol)
    names = structure.state_names(chosen.model)

    def by_name(values: Any) -> dict[str, float]:
        each = (values(name).ravel().tolist() for name in chosen.model.compartments)
        return dict(zip(names, (value for row in each for value in row), strict=True))

    final, integrals = by_name(solution.final.get), by_name(solution.integral)
    heights, times = (by_name(lambda name, i=i: solution.peak(name)[i]) for i in (0, 1))
    counts = {
        flow: solution.cumulative(flow)[-1].sum() for flow in structure.flow_names(chosen.model)
    }
    if as_json:
        peaks = {name: {"value": heights[name], "time": times[name]} for name in names}
        output.print_json(
            {"final": final, "peaks": peaks, "integrals": integrals, "cumulative": counts}
        )
    else:
        output.print_heading(chosen.model, f"from t = 0 to {ts[-1]:g}")
        rows = [[name, final[name], heights[name], times[name], integrals[name]] for name in names]
        output.print_table(("compartment", "final", "peak", "peak time", "integral"), rows)
        print()
        output.print_table(("flow", "cumulative"), counts.items())
    if out is not None:
        output.write_table(solution.to_pandas().set_axis(names, axis=1), out, overwrite=overwrite)
    if plot is not None:
        if len(ts) < _POINTS:
            fine = arguments.output_times(ts[-1], None, _POINTS)
            solution = simulate(chosen.model, chosen.init, fine, rtol=rtol, atol=atol)
        output.write_figure(solution.plot(), plot, overwrite=overwrite)
