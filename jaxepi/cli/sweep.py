"""`jaxepi sweep`."""

import time
from pathlib import Path
from typing import Annotated, Any

from jaxepi.cli import arguments, options, output, sweep_design
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError, SolveError

_SLICE = 2**22


def command(
    model: options.ModelOrFit = None,
    vary: sweep_design.Vary = None,
    design: sweep_design.Kind = "grid",
    members: sweep_design.Members = None,
    table: sweep_design.TableFile = None,
    fit: Annotated[
        Path | None,
        option(
            "--fit",
            "FILE",
            "In place of MODEL: draw --members sets from a saved fit.",
        ),
    ] = None,
    seed: options.Seed = 0,
    settings: options.Set = None,
    init: options.Init = None,
    infected: options.Infected = None,
    until: options.Until = None,
    every: Annotated[
        float | None, option("--every", "DT", "The time between the states of a trajectory.")
    ] = None,
    outputs: Annotated[
        list[str] | None,
        option(
            "--outputs",
            "NAME,...",
            "From final (the default), peak, peak_time, trajectory, cumulative, integral, r0 and "
            "stability.",
        ),
    ] = None,
    gradients: Annotated[
        list[str] | None, option("--gradients", "NAME,...", "Differentiate each output in these.")
    ] = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    dtype: Annotated[str | None, option("--dtype", "float64|float32", "The precision.")] = None,
    engine: Annotated[
        str, option("--engine", "lanes|diffrax", "The tuned path, or plain Diffrax.")
    ] = "lanes",
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on this dask.distributed cluster.")
    ] = None,
    out: Annotated[
        Path | None,
        option("--out", "DIR.zarr", "Store chunks as they finish. The same command resumes."),
    ] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a model for many values of its parameters and starting state.

    \b
    Examples:
      jaxepi sweep sir --vary beta=0.5:3:1000 --vary gamma=0.1:1:1000 --until 100 --out grid.zarr
      jaxepi sweep sir --vary beta=0.2:3:99 --vary gamma=0.1:1:99 --outputs peak,r0 --plot peak.png
      jaxepi sweep seirs --vary beta=0.2:1 --vary omega=0:0.02 --design sobol --members 65536
    """
    arguments.check_destinations(plot=plot, overwrite=overwrite)
    if sum(map(bool, (vary, table, fit))) != 1:
        raise InputError(
            "Say what to vary with one of --vary (as in beta=0.5:3:100), --table or --fit."
        )
    draws = 1000 if members is None else members
    chosen, values = arguments.choose_source(
        model, fit, settings, init, infected, draws=draws, seed=seed
    )
    ts = arguments.output_times(chosen.end(until), every, 101)
    if fit is not None:
        values = values or {}
    elif table is not None:
        values = sweep_design.from_table(table, chosen.model)
    else:
        values = sweep_design.from_ranges(vary or [], design, members, seed)
    from jaxepi.ensemble.sweep import sweep

    wanted = arguments.names(outputs) or ["final"]
    started = time.perf_counter()
    try:
        results = sweep(
            chosen.model,
            chosen.init,
            ts,
            values,
            wanted,
            gradients=arguments.names(gradients),
            rtol=rtol,
            atol=atol,
            dtype=dtype,
            engine=engine,
            out=out,
            overwrite=overwrite,
            client=scheduler,
        )
    except KeyboardInterrupt:
        output.note(
            "Stopped." + (" Finished chunks are kept: the same command resumes." if out else "")
        )
        raise SystemExit(130) from None
    seconds, count = time.perf_counter() - started, results.sizes["member"]
    failed = sum(int((~results["ok"][i : i + _SLICE]).sum()) for i in range(0, count, _SLICE))
    if as_json:
        output.print_json({"members": count, "failed": failed, "seconds": seconds})
    else:
        print(f"{count:,} members of {chosen.model.name} in {seconds:.1f} s; {failed:,} failed.")
        if failed < count:
            _summarise(results)
    if out is not None:
        output.announce(out)
    if failed == count:
        raise SolveError(
            "No member was solved. Try one of them with jaxepi simulate, which says why."
        )
    if plot is not None:
        output.write_figure(_figure(results, wanted[0], chosen.model), plot, overwrite=overwrite)


def _summarise(results: Any) -> None:
    from jaxepi.report.sweep_summary import HEADER, summary_rows

    if rows := summary_rows(results):
        print()
        output.print_table(HEADER, rows)


def _figure(results: Any, name: str, model: Any) -> Any:
    """One output, at the last label of each axis. Peaks and curves are of the last infected."""
    from jaxepi.ensemble.storage.labels import varied_in
    from jaxepi.report.sweep import plot_spread, plot_sweep

    name = "disease_free_growth" if name == "stability" else name
    dims = [dim for dim in results[name].dims if dim not in ("member", "time")]
    select = {dim: results[dim].to_numpy().tolist()[-1] for dim in dims}
    if name in ("peak", "peak_time", "trajectory") and model.infected:
        select["compartment"] = model.infected[-1]
    if name == "trajectory":
        return plot_spread(results, select)
    if "grid_shape" in results.attrs:
        select |= {extra: float(results[extra][0]) for extra in varied_in(results)[2:]}
    return plot_sweep(results, name, **select)
