"""Figures of random paths: their bands, their final sizes and their extinction."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxepi.core import structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.values import checked_count
from jaxepi.ensemble import outbreaks
from jaxepi.ensemble.outbreaks import Replicates
from jaxepi.ensemble.storage import labels
from jaxepi.report import style
from jaxepi.solve.replicates import StochasticSolution

# Bands are taken from at most this many paths, which pins a 2.5% quantile to about 0.2%.
MOST_PATHS = 5000
MOST_MEMBERS = len(style.COLOURS)
_LINES, _BINS = 20, 60


def _draw(ax: Axes, ts: np.ndarray, paths: np.ndarray, name: str, colour: str, lines: int) -> None:
    """`paths` has a row for each replicate."""
    paths = paths[~np.isnan(paths).any(axis=1)]
    if not len(paths):
        raise InputError("No replicate has a result, so there is nothing to draw.")
    if len(paths) == 1:
        ax.plot(ts, paths[0], color=colour, label=style.plain(name))
        return
    bands = np.quantile(paths, outbreaks.QUANTILES, axis=0)
    for low, high, alpha in ((0, 4, 0.13), (1, 3, 0.22)):
        ax.fill_between(ts, bands[low], bands[high], color=colour, alpha=alpha, lw=0)
    if lines:
        ax.plot(ts, paths[:lines].T, color=colour, alpha=0.45, lw=0.5)
    ax.plot(ts, bands[2], color=colour, lw=2, label=style.plain(name))


def _draw_all(
    ts: np.ndarray,
    paths: Mapping[str, np.ndarray],
    every: Sequence[str],
    lines: int,
    ax: Axes | None,
) -> Axes:
    """Each array of `paths` has the axes replicate and time, and any others are summed."""
    ax, count = style.axes(ax), len(next(iter(paths.values())))
    taken = {line.get_color() for line in ax.lines}
    for name, values in paths.items():
        own = style.compartment_style(every, base)["color"] if (base := _base(name, every)) else ""
        colours = [colour for colour in (own, *style.COLOURS) if colour]
        taken.add(colour := next((one for one in colours if one not in taken), colours[0]))
        _draw(ax, ts, values.reshape(count, len(ts), -1).sum(axis=2), name, colour, lines)
    ax.set(xlabel="time", ylabel="size")
    if count > 1:
        some = f", and {min(lines, count)} of them" if lines else ""
        ax.set_title(f"Median, 50% and 95% bands of {count:,} paths{some}", size="medium")
    ax.margins(x=0)
    style.legend(ax)
    return ax


def _base(name: str, every: Sequence[str]) -> str | None:
    return base if (base := name.partition("[")[0]) in every else None


def _usual(every: Sequence[str], infected: Sequence[str], count: int) -> Sequence[str]:
    """Where some outbreaks die early, the bands of the uninfected would cover the whole figure."""
    return infected if infected and count > 1 else every


def plot_replicates(
    solution: StochasticSolution, compartments: Sequence[str], ax: Axes | None, lines: int = _LINES
) -> Axes:
    model, ts = structure.reported(solution.model), np.asarray(solution.ts)
    count = np.size(solution.ok)
    names = compartments or _usual(model.compartments, model.infected, count)
    paths = {c: np.reshape(solution[c], (count, len(ts), -1))[:MOST_PATHS] for c in names}
    return _draw_all(ts, paths, model.compartments, lines, ax)


def plot_paths(
    results: Replicates,
    *compartments: str,
    lines: int = _LINES,
    ax: Axes | None = None,
    **select: str | int,
) -> Axes:
    """Draw random paths, with their median and their 50% and 95% bands at each time.

    Where some outbreaks die early, no path need follow the median. That is why paths are shown.

    - `results`: a stochastic sweep with the output "trajectory", or a `StochasticSolution`.
    - `compartments`: those to draw. By default, the infected.
    - `lines`: how many of the paths to show. The bands are those of up to 5,000.
    - `select`: for a sweep, a `member` by its number, or a group, as in `age="child"`. Otherwise
      members are pooled and groups are summed.
    - `ax`: where to draw.
    """
    lines = checked_count("lines", lines, 0)
    if "compartment" in select:
        compartments = (*compartments, str(select.pop("compartment")))
    if isinstance(results, StochasticSolution):
        if select:
            raise InputError('Choose a group of a solution in its name, as in "I[child]".')
        return plot_replicates(results, compartments, ax, lines)
    values = outbreaks.of_replicates(results, "trajectory")
    groups = "".join(f"[{label}]" for dim, label in select.items() if dim != "member")
    values = _chosen(values, select)
    every = np.atleast_1d(values["compartment"]).tolist()
    if "member" not in values.dims:
        values = values.expand_dims("member")
    count = values.sizes["member"]
    members = np.random.default_rng(0).choice(count, min(count, MOST_PATHS), replace=False)
    values = values.isel(member=np.sort(members), replicate=slice(MOST_PATHS // len(members)))
    # In this order, the first few paths come from several members.
    values, paths = values.load().transpose("replicate", "member", "time", ...), {}
    infected = [name for name in json.loads(results.attrs.get("infected", "[]")) if name in every]
    for name in compartments or _usual(every, infected, len(values) * len(members)):
        one = _chosen(values, {"compartment": name}) if "compartment" in values.dims else values
        paths[name + groups] = one.to_numpy().reshape(-1, *one.shape[2:])
    return _draw_all(values["time"].to_numpy(), paths, every, lines, ax)


def _chosen(values: xr.DataArray, select: Mapping[str, str | int]) -> xr.DataArray:
    for dim, label in select.items():
        if dim not in values.dims or dim in ("time", "replicate"):
            axes = [str(one) for one in values.dims if one not in ("time", "replicate")]
            raise unknown_name("axis", dim, axes)
        if dim == "member":
            values = values.isel(member=checked_count(dim, label, 0, values.sizes[dim] - 1))
        elif str(label) in (known := values[dim].to_numpy().tolist()):
            values = values.sel({dim: str(label)})
        else:
            raise unknown_name(dim, label, known)
    return values


def _by_member(results: Replicates, output: str) -> dict[str, Replicates]:
    """Each member, under the values that it varies."""
    values = outbreaks.of_replicates(results, output)
    if isinstance(results, StochasticSolution) or values.ndim == 1:
        return {"": results}
    if values.dims[0] != "member" or not 0 < len(values) <= MOST_MEMBERS:
        raise InputError(
            f"One figure can show up to {MOST_MEMBERS} members. Choose some, as in "
            "results.isel(member=[0, 5])."
        )
    found = {}
    for i in range(len(values)):
        one = results.isel(member=i)
        name = ", ".join(f"{name} = {float(one[name]):g}" for name in labels.varied_in(results))
        found[f"{name} (member {i})" if name in found else name] = one
    return found


def _finished(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, None))
    if ax.get_legend_handles_labels()[1]:
        style.legend(ax)
    return ax


def plot_final_sizes(
    results: Replicates, *, width: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the distribution of final sizes, for each of up to 8 members.

    `results` and `width` are as for `final_sizes`, but the default width gives at most 60 bins.
    `ax` is where to draw.
    """
    members = _by_member(results, "final_size")
    if width is None:
        width = outbreaks.largest(outbreaks.of_replicates(results, "final_size")) // _BINS + 1
    found, ax = outbreaks.final_sizes(results, width=width), style.axes(ax)
    edges = width * np.arange(found.sizes["size"] + 1) - 0.5
    for name, chances in zip(members, np.atleast_2d(found["chance"]), strict=True):
        colour = style.line_style(len(ax.patches) // 2)["color"]
        ax.stairs(chances, edges, color=colour, fill=True, alpha=0.35 / len(members) ** 0.5)
        ax.stairs(chances, edges, color=colour, label=style.plain(name))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return _finished(ax, "new infections", "chance" + f", in bins of {width:,}" * (width > 1))


def plot_extinction(results: Replicates, *, ax: Axes | None = None) -> Axes:
    """Draw the chance that the infection has died out by each time, with its 95% interval.

    `results` is as for `extinction`, with up to 8 members. `ax` is where to draw.
    """
    members = _by_member(results, "extinction_time")
    every = outbreaks.of_replicates(results, "extinction_time")
    ax, known = style.axes(ax), every.to_numpy()
    ended = known[np.isfinite(known)]
    end = ended.max() if 0 < ended.size == known.size else every.attrs["end"]
    ts = np.linspace(ended.min(initial=end if ended.size else 0), end, 600)
    for name, times in zip(members, np.sort(np.atleast_2d(known)), strict=True):
        hits, trials = times.searchsorted(ts, "right"), np.sum(~np.isnan(times))
        found, look = outbreaks.clopper_pearson(hits, trials, 0.95), style.line_style(len(ax.lines))
        ax.fill_between(ts, found["lower"], found["upper"], color=look["color"], alpha=0.2, lw=0)
        ax.plot(ts, found["chance"], label=style.plain(name), **look)
    ax.margins(x=0)
    return _finished(ax, "time", "chance of having died out")


def plot_output(results: xr.Dataset, name: str, infected: Sequence[str]) -> Axes:
    """One output of a stochastic sweep: its distribution for a few members, or else its mean."""
    from jaxepi.report import sweep

    is_few = results.sizes["member"] <= MOST_MEMBERS
    if name == "trajectory":
        return plot_paths(results)
    if name == "final_size" and is_few:
        return plot_final_sizes(results)
    if name == "extinction_time":
        if is_few:
            return plot_extinction(results)
        times = results[name]
        results, name = results.assign(extinct=(times < np.inf).where(times.notnull())), "extinct"
    if labels.varied_in(results):
        return sweep.plot_output(results, name, infected)
    values, title = sweep.selected(results, name, sweep.usual_labels(results, name, infected))
    known, ax = values.to_numpy().ravel(), style.axes(None)
    known = known[np.isfinite(known)]
    edges = np.histogram_bin_edges(known, _BINS)
    if known.size and not (known % 1).any():  # or bins would hold unequal numbers of counts
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(known.min() - 0.5, known.max() + width, width)
    chances = np.histogram(known, edges)[0] / max(1, known.size)
    ax.stairs(chances, edges, fill=True, color=style.COLOURS[0])
    return _finished(ax, title, "chance")
