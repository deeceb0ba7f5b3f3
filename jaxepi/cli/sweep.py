"""`jaxepi sweep`."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments, options, output
from jaxepi.cli.chance import ChanceOptions
from jaxepi.cli.options import option
from jaxepi.cli.sweep_design import DesignOptions
from jaxepi.core.errors import InputError, SolveError

if TYPE_CHECKING:
    import xarray as xr

# The members whose chance of extinction is printed, and given in JSON.
_MOST_PRINTED, _MOST_LISTED = 40, 100_000
# That chance needs all of a member's replicates in memory, which a store does not.
_MOST_READ = 20_000_000
_OUTPUTS = (
    "final (the default), peak, peak_time, trajectory, cumulative, integral, final_size, r0, "
    "periodic_r0, stability, and for random paths extinct and extinction_time"
)


def command(
    *,
    source: arguments.ModelOrFitOptions,
    which: DesignOptions,
    until: options.Until = None,
    every: options.Every = None,
    outputs: Annotated[list[str] | None, option("--outputs", "NAME,...", f"Of {_OUTPUTS}.")] = None,
    random: ChanceOptions,
    common: Annotated[
        bool, option("--common-random-numbers", None, "Give all members the same random numbers.")
    ] = False,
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
      jaxepi sweep sir --init S=762 --init I=1 --vary beta=0.5:2:4 --stochastic exact
          --replicates 10000 --outputs final_size,extinction_time --most-cases 50 --plot sizes.png
    """
    show.check()
    ways = sum(map(bool, (which.vary, which.table, source.fit)))
    if ways > 1 or (not ways and (random.stochastic is None or which.members is not None)):
        raise InputError(
            "Say what to vary with one of --vary (as in beta=0.5:3:100), --table or --fit."
        )
    draws = 1000 if which.members is None else which.members
    chosen, drawn = source.choose(draws, which.seed, stochastic=random.stochastic is not None)
    chance = random.choose(which.seed, common=common)
    ts = random.output_times(chosen.end(until), every, 101)
    values = which.choose(chosen.model) if which.vary or which.table else drawn or {}
    from jaxepi.ensemble.designs import as_design
    from jaxepi.ensemble.job import make_job
    from jaxepi.ensemble.sweep import run_job
    from jaxepi.report.replicates import described
    from jaxepi.report.sweep_summary import HEADER, summary_rows

    wanted = arguments.names(outputs) or ["final"]
    wanted += ["extinction_time", "final_size"] * (random.most_cases is not None)
    design = as_design(values, chance and chance.replicates)
    started = time.perf_counter()
    how = {"rtol": rtol, "atol": atol, "dtype": dtype, "engine": engine, "chance": chance}
    wrt = arguments.names(gradients)
    try:
        job = make_job(chosen.model, chosen.init, ts, design, wanted, gradients=wrt, **how)
        found = run_job(job, design, out, show.overwrite, client=scheduler)
    except KeyboardInterrupt:
        kept = " Finished chunks are kept: the same command resumes." if out else ""
        output.note(f"Stopped.{kept}")
        raise SystemExit(130) from None
    seconds, count, failed = time.perf_counter() - started, design.size, found.failed()
    members = design._members.size
    has_extinction = "extinction_time" in wanted and failed < count
    if has_extinction and count > members * _MOST_READ:
        has_extinction = False
        output.note("There are too many replicates to sum up here. See je.extinction.")
    if show.as_json:
        document = {"members": members, "failed": failed, "seconds": seconds}
        if chance:
            document |= {"replicates": chance.replicates, "seed": chance.seed}
        if has_extinction and members <= _MOST_LISTED:
            document |= {"extinction": _extinction(found.dataset(), random)}
        output.print_json(document)
    else:
        what = f"{members:,} member{'s' * (members != 1)} of {chosen.model.name}"
        if chance:
            what += f", each by {described(chance.method, chance.replicates, chance.seed)},"
        print(f"{what} in {seconds:.1f} s; {failed:,} failed.")
        if failed < count and (rows := summary_rows(job, found.results)):
            print()
            output.print_table(HEADER, rows)
        if has_extinction:
            _print_extinction(found.dataset(), random)
    if out is not None:
        output.note(f"Wrote {out}")
    if failed == count:
        raise SolveError(
            "No member was solved. Try one of them with jaxepi simulate, which says why."
        )
    if show.plot is not None:
        from jaxepi.report import chance as of_paths
        from jaxepi.report import sweep as of_equations

        draw = (of_paths if chance else of_equations).plot_output
        results = random.as_counted(found.dataset(), wanted[0])
        show.figure(lambda: draw(results, wanted[0], chosen.model.infected))


def _extinction(results: xr.Dataset, random: ChanceOptions) -> list[dict]:
    from jaxepi.ensemble.storage.labels import varied_in

    varied = {name: results[name].to_numpy() for name in varied_in(results)}
    return [
        {"values": {name: values[i] for name, values in varied.items()}, **found}
        for i, found in enumerate(random.extinction(results))
    ]


def _print_extinction(results: xr.Dataset, random: ChanceOptions) -> None:
    found = _extinction(results.isel(member=slice(_MOST_PRINTED)), random)
    print(f"\nThe chance of extinction {random.counted(results.attrs['end'])} is:\n")
    output.print_table(
        [*found[0]["values"], "chance", "95% from", "to", "median time"],
        (
            [*one["values"].values(), one["chance"], one["lower"], one["upper"], one["time"]["0.5"]]
            for one in found
        ),
    )
    if len(found) < results.sizes["member"]:
        print(f"These are the first {len(found)} members.")
