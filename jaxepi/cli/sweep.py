"""`jaxepi sweep`."""

import time
from pathlib import Path
from typing import Annotated

from jaxepi.cli import arguments, options, output
from jaxepi.cli.options import option
from jaxepi.cli.sweep_design import DesignOptions
from jaxepi.core.errors import InputError, SolveError

_SLICE = 2**22
_OUTPUTS = (
    "final (the default), peak, peak_time, trajectory, cumulative, integral, r0, periodic_r0, "
    "stability"
)


def command(
    *,
    source: arguments.ModelOrFitOptions,
    which: DesignOptions,
    until: options.Until = None,
    every: options.Every = None,
    outputs: Annotated[list[str] | None, option("--outputs", "NAME,...", f"Of {_OUTPUTS}.")] = None,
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
    show: output.OutputOptions,
) -> None:
    """Run a model for many values of its parameters and starting state.

    \b
    Examples:
      jaxepi sweep sir --vary beta=0.5:3:1000 --vary gamma=0.1:1:1000 --until 100 --out grid.zarr
      jaxepi sweep sir --vary beta=0.2:3:99 --vary gamma=0.1:1:99 --outputs peak,r0 --plot peak.png
      jaxepi sweep seirs --vary beta=0.2:1 --vary omega=0:0.02 --design sobol --members 65536
    """
    show.check()
    if sum(map(bool, (which.vary, which.table, source.fit))) != 1:
        raise InputError(
            "Say what to vary with one of --vary (as in beta=0.5:3:100), --table or --fit."
        )
    draws = 1000 if which.members is None else which.members
    chosen, drawn = source.choose(draws, which.seed)
    ts = arguments.output_times(chosen.end(until), every, 101)
    values = which.choose(chosen.model) if source.fit is None else drawn or {}
    from jaxepi.ensemble.designs import as_design
    from jaxepi.ensemble.job import make_job
    from jaxepi.ensemble.sweep import run_job
    from jaxepi.report.sweep_summary import HEADER, summary_rows

    wanted, design = arguments.names(outputs) or ["final"], as_design(values)
    started = time.perf_counter()
    how = {"rtol": rtol, "atol": atol, "dtype": dtype, "engine": engine}
    wrt = arguments.names(gradients)
    try:
        job = make_job(chosen.model, chosen.init, ts, design, wanted, gradients=wrt, **how)
        found = run_job(job, design, out, show.overwrite, client=scheduler)
    except KeyboardInterrupt:
        kept = " Finished chunks are kept: the same command resumes." if out else ""
        output.note(f"Stopped.{kept}")
        raise SystemExit(130) from None
    seconds, count = time.perf_counter() - started, design.size
    failed = sum(int((~found.results["ok"][i : i + _SLICE]).sum()) for i in range(0, count, _SLICE))
    if show.as_json:
        output.print_json({"members": count, "failed": failed, "seconds": seconds})
    else:
        print(f"{count:,} members of {chosen.model.name} in {seconds:.1f} s; {failed:,} failed.")
        if failed < count and (rows := summary_rows(job, found.results)):
            print()
            output.print_table(HEADER, rows)
    if out is not None:
        output.note(f"Wrote {out}")
    if failed == count:
        raise SolveError(
            "No member was solved. Try one of them with jaxepi simulate, which says why."
        )
    if show.plot is not None:
        from jaxepi.report.sweep import plot_output

        show.figure(lambda: plot_output(found.dataset(), wanted[0], chosen.model.infected))
