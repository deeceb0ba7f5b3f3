"""`jaxepi simulate`."""

from pathlib import Path
from typing import Annotated

from jaxepi.cli import arguments, options, output
from jaxepi.cli.chance import ChanceOptions

_POINTS = 501


def command(
    *,
    model: arguments.ModelOptions,
    until: options.Until = None,
    every: options.Every = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    random: ChanceOptions,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, options.option("--out", "FILE.csv", "Write the time series.")
    ] = None,
    show: output.OutputOptions,
) -> None:
    """Run a model, and report its final state, peaks and totals.

    \b
    Examples:
      jaxepi simulate sir --set beta=1.67 --set gamma=0.44 --init S=762 --init I=1 --until 14
      jaxepi simulate olarte-f0.4-g0.3 --plot course.png
      jaxepi simulate model.toml --until 365 --every 7 --out weekly.csv
      jaxepi simulate sir --init S=762 --init I=1 --stochastic exact --replicates 1000 --plot p.png
    """
    show.check(out)
    chosen = model.choose()
    if chance := random.choose(seed):
        from jaxepi.cli import simulate_paths
        from jaxepi.solve.options import refuse_for_paths

        refuse_for_paths(rtol=rtol, atol=atol)
        ts = random.output_times(chosen.end(until), every, _POINTS)
        simulate_paths.run(chosen, ts, chance, random, out, show)
        return
    ts = arguments.output_times(chosen.end(until), every, _POINTS)
    from jaxepi.solve.simulate import simulate

    solution = simulate(chosen.model, chosen.init, ts, rtol=rtol, atol=atol)
    rows, counts = solution._summary()
    if show.as_json:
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
    show.table(lambda: solution.to_pandas().set_axis(list(rows), axis=1), out)
    if show.plot is not None and len(ts) < _POINTS:
        fine = arguments.output_times(ts[-1], None, _POINTS)
        solution = simulate(chosen.model, chosen.init, fine, rtol=rtol, atol=atol)
    show.figure(solution.plot)
