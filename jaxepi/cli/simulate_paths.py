"""`jaxepi simulate --stochastic`. It is a sweep of one member, which keeps only what is shown."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.cli import output
from jaxepi.cli.arguments import Chosen
from jaxepi.cli.chance import ChanceOptions
from jaxepi.core import structure
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model
from jaxepi.ensemble import outbreaks
from jaxepi.ensemble.designs import as_design
from jaxepi.ensemble.job import make_job
from jaxepi.ensemble.sweep import run_job
from jaxepi.report.replicates import described
from jaxepi.solve.options import Chance
from jaxepi.solve.outbreak import check_can_die_out, infection_flows

_OUTPUTS = ("final", "peak", "peak_time", "integral", "cumulative")
_MOST_PLOTTED, _MOST_BINS, _MOST_BINS_PRINTED = 2000, 1001, 10
_LEVELS = [f"{level:g}" for level in outbreaks.QUANTILES]


def _outbreak_outputs(model: Model, *, needed: bool) -> tuple[str, ...]:
    try:
        check_can_die_out(model)
        infection_flows(model)
    except InputError:
        if needed:
            raise
        return ()
    return "extinction_time", "final_size"


def _draw(chosen: Chosen, ts: np.ndarray, chance: Chance, outputs: tuple[str, ...]) -> xr.Dataset:
    design = as_design(None, chance.replicates)
    job = make_job(chosen.model, chosen.init, ts, design, outputs, chance=chance)
    remedy = "Use jaxepi sweep, whose --out streams them to disk, or ask"
    results = run_job(job, design, None, False, client=None, remedy=remedy).dataset()
    if not results["ok"].any():
        raise SolveError("No path could be drawn.")
    return results


def _by_quantile(values: np.ndarray) -> dict[str, float]:
    found = np.quantile(values, outbreaks.QUANTILES, method="inverted_cdf")
    return dict(zip(_LEVELS, found.tolist(), strict=True))


def _distribution(results: xr.Dataset, most_bins: int) -> dict:
    width = int(results["final_size"].max()) // most_bins + 1
    found = outbreaks.final_sizes(results.drop_vars("extinction_time"), width=width)
    return {"width": width, "sizes": found["size"].data, "chances": found["chance"].data[0]}


def _document(results: xr.Dataset, names: list[str], flags: ChanceOptions) -> dict:
    """The keys of a solve of the equations hold the means."""
    count = results.sizes["replicate"]
    final, peak, time, integral = (
        dict(zip(names, results[name].to_numpy().reshape(count, -1).T, strict=True))
        for name in _OUTPUTS[:-1]
    )
    flows = results["flow"].to_numpy().tolist()
    counts = results["cumulative"].to_numpy().reshape(count, len(flows), -1).sum(axis=2)
    document = {
        "final": {name: final[name].mean() for name in names},
        "peaks": {name: {"value": peak[name].mean(), "time": time[name].mean()} for name in names},
        "integrals": {name: integral[name].mean() for name in names},
        "cumulative": dict(zip(flows, counts.mean(axis=0), strict=True)),
        "quantiles": {
            "final": {name: _by_quantile(final[name]) for name in names},
            "peaks": {name: _by_quantile(peak[name]) for name in names},
        },
        "extinction": None,
        "final_size": None,
    }
    if "final_size" in results:
        sizes = results["final_size"].to_numpy()
        document["extinction"] = flags.extinction(results)[0]
        document["final_size"] = {
            "mean": sizes.mean(),
            "quantiles": _by_quantile(sizes),
            "ongoing": int(np.isinf(results["extinction_time"]).sum()),
            "distribution": _distribution(results, _MOST_BINS),
        }
    return document


def _print_means(document: dict, *, many: bool) -> None:
    header = ["compartment", "final", *["2.5%", "97.5%"] * many, "peak", "peak time", "integral"]
    rows = []
    for name, final in document["final"].items():
        spread = [document["quantiles"]["final"][name][level] for level in _LEVELS[::4]]
        peak, integral = document["peaks"][name].values(), document["integrals"][name]
        rows.append([name, final, *spread * many, *peak, integral])
    if many:
        print("Means over the paths, and the range of 95% of the final values:\n")
    output.print_table(header, rows)
    print()
    output.print_table(("flow", "cumulative"), document["cumulative"].items())


def _print_outbreaks(document: dict, results: xr.Dataset, counted: str) -> None:
    died, sizes = document["extinction"], document["final_size"]
    if results.sizes["replicate"] == 1:
        time = results["extinction_time"].item()
        fate = f"died out at t = {time:.6g}" if np.isfinite(time) else "has not died out"
        print(f"\nThe infection {fate}, after {sizes['mean']:,.0f} new infections.")
        return
    print(
        f"\nThe chance of extinction {counted} is {died['chance']:.4g} (95% interval "
        f"{died['lower']:.4g} to {died['upper']:.4g})."
    )
    if died["chance"]:
        low, median, high = (died["time"][level] for level in _LEVELS[::2])
        print(f"Its median time is {median:.4g}, and 95% come from {low:.4g} to {high:.4g}.")
    if sizes["ongoing"]:
        print(f"{sizes['ongoing']:,} outbreaks have not ended, so their sizes may grow.")
    width, least, chances = _distribution(results, _MOST_BINS_PRINTED).values()
    bins = [f"{size:,}" + f" to {size + width - 1:,}" * (width > 1) for size in least]
    print()
    output.print_table(("new infections", "chance"), zip(bins, chances, strict=True))


def _table(results: xr.Dataset, names: list[str], *, stacked: bool) -> pd.DataFrame:
    levels = {"replicate": range(results.sizes["replicate"]), "time": results["time"].to_numpy()}
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    values = results["trajectory"].to_numpy().reshape(len(index), -1)
    return pd.DataFrame(values, index if stacked else index.droplevel("replicate"), pd.Index(names))


def run(
    chosen: Chosen,
    ts: np.ndarray,
    chance: Chance,
    flags: ChanceOptions,
    out: Path | None,
    show: output.OutputOptions,
) -> None:
    model, count = chosen.model, chance.replicates
    wanted = (*_OUTPUTS, *_outbreak_outputs(model, needed=flags.most_cases is not None))
    keeps_paths = out is not None or (show.plot is not None and count <= _MOST_PLOTTED)
    results = _draw(chosen, ts, chance, wanted + ("trajectory",) * keeps_paths)
    solved = results.drop_vars("trajectory", errors="ignore").isel(replicate=results["ok"].data[0])
    names = structure.state_names(structure.reported(model))
    document, failed = _document(solved, names, flags), count - solved.sizes["replicate"]
    if show.as_json:
        output.print_json({"replicates": count, "failed": failed, "seed": chance.seed, **document})
    else:
        paths = described(chance.method, count, chance.seed)
        output.print_heading(model, f"from t = 0 to {ts[-1]:g}: {paths}")
        _print_means(document, many=count > 1)
        if "final_size" in results:
            _print_outbreaks(document, solved, flags.counted(ts[-1]))
    show.table(lambda: _table(results, names, stacked=flags.replicates is not None), out)
    if show.plot is not None:
        from jaxepi.report.chance import plot_paths

        if not keeps_paths:
            results = _draw(chosen, ts, chance._replace(replicates=_MOST_PLOTTED), ("trajectory",))
        show.figure(lambda: plot_paths(results))
