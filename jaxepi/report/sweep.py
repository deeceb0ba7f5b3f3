"""Figures of sweeps."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.patheffects import withStroke

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.ensemble.storage import labels
from jaxepi.report import style

Label = str | float
_MOST_POINTS = 20_000


def selected(
    results: xr.Dataset, output: str, select: Mapping[str, Label]
) -> tuple[xr.DataArray, str]:
    """One output at the labels chosen, and what to call it."""
    if output not in results.data_vars:
        raise unknown_name("output", output, map(str, results.data_vars))
    values = results[output]
    for dim, label in select.items():
        if dim not in values.dims:
            raise unknown_name(f"axis of {output}", dim, map(str, values.dims))
        known = values[dim].to_numpy()
        if known.dtype.kind == "f":
            values = values.sel({dim: label}, method="nearest")
        elif label in known.tolist():
            values = values.sel({dim: label})
        else:
            raise unknown_name(dim, label, known.tolist())
    chosen = [
        f"{dim} = {v:g}" if isinstance(v := values[dim].item(), float) else str(v) for dim in select
    ]
    return values, style.plain(" ".join([output.replace("_", " "), ", ".join(chosen)]).strip())


def _check_dims(values: xr.DataArray, allowed: list[str]) -> None:
    for dim in values.dims:
        if dim not in allowed:
            raise InputError(
                f"Choose one {dim} to draw, as in {dim}={values[dim].values.tolist()[0]!r}."
            )


def _look(results: xr.Dataset, select: Mapping[str, Label]) -> dict[str, str]:
    """That of the compartment chosen, if one is."""
    if "compartment" not in select:
        return style.line_style(0)
    every = results["compartment"].to_numpy().tolist()
    return style.compartment_style(every, str(select["compartment"]))


def plot_sweep(
    results: xr.Dataset, output: str = "final", *, ax: Axes | None = None, **select: Label
) -> Axes:
    """Draw one output against what was varied: `plot_sweep(results, "peak", compartment="I")`.

    A grid over one name gives a curve, and over two a heat map, with the line R0 = 1 if the sweep
    has "r0". Pin further names of a grid to a value. Other designs are drawn as points.

    `results` is what `sweep` returned, `select` picks a label on each further axis of `output`, and
    `ax` is where to draw. Of a stochastic sweep, the mean over the replicates is drawn.
    """
    if output not in results.data_vars:
        raise unknown_name("output", output, map(str, results.data_vars))
    if not labels.varied_in(results):
        raise InputError("This sweep varies nothing. Draw it with plot_paths or plot_final_sizes.")
    if "stochastic" in results.attrs and "replicate" in results.dims and "replicate" not in select:
        means = results[[output]].mean("replicate", keep_attrs=True)
        name = "chance of extinction" if output == "extinct" else f"mean {output}"
        results, output = means.rename({output: name}), name
    if "grid_shape" not in results.attrs:
        return _plot_points(results, output, select, ax)
    grid = labels.to_grid(results[list({output, "r0"} & set(results.data_vars))])
    values, title = selected(grid, output, select)
    varied = labels.varied_in(results)
    single = [name for name in varied if values.sizes.get(name) == 1]
    values = values.squeeze(single[: sum(name in values.dims for name in varied) - 1])
    names = [name for name in varied if name in values.dims][:2]
    _check_dims(values, names)
    if not names:
        raise InputError("Every varied name is pinned to one value. Leave one or two free.")
    ax, values = style.axes(ax), values.sortby(names)
    if len(names) == 1:
        ax.plot(values[names[0]], values, **style.unused(ax, _look(results, select)))
        ax.set(xlabel=style.plain(names[0]), ylabel=title)
        return ax
    x, y = (values[name].to_numpy() for name in names)
    # Where the sign is the finding, as with a growth rate, zero is white.
    signed = values.min() < -1e-3 * values.max() < 0
    look: dict = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}
    mesh = ax.pcolormesh(x, y, values.T, rasterized=True, **look)
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.grid(False)
    ax.set(xlabel=style.plain(names[0]), ylabel=style.plain(names[1]))
    if "r0" in grid:
        r0 = grid["r0"].sel({name: values[name] for name in varied}).transpose(*names)
        if r0.min() < 1 < r0.max():
            outline: dict = {"path_effects": [withStroke(linewidth=3, foreground=style.INK)]}
            threshold = ax.contour(x, y, r0.T, [1], colors="white", linewidths=1.5)
            threshold.set(**outline)
            _name_threshold(ax, max(threshold.allsegs[0], key=len))
    return ax


def _name_threshold(ax: Axes, line: np.ndarray) -> None:
    """On the line itself, since a heat map has no clear place for a legend."""
    box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": style.INK}
    middle = (line[(len(line) - 1) // 2] + line[len(line) // 2]) / 2
    ax.text(middle[0], middle[1], "$R_0 = 1$", ha="center", va="center", size="small", bbox=box)


def _plot_points(
    results: xr.Dataset, output: str, select: Mapping[str, Label], ax: Axes | None
) -> Axes:
    names = labels.varied_in(results)[:2]
    values, title = selected(results.isel(member=slice(_MOST_POINTS)), output, select)
    _check_dims(values, ["member"])
    ax = style.axes(ax)
    look = {"s": max(2, min(20, 1e4 / max(1, values.size))), "linewidths": 0, "rasterized": True}
    if len(names) == 1:
        ax.scatter(values[names[0]], values, color=_look(results, select)["color"], **look)
    else:
        points = ax.scatter(values[names[0]], values[names[1]], c=values, **look)
        ax.figure.colorbar(points, ax=ax, label=title)
    ax.set(xlabel=style.plain(names[0]), ylabel=style.plain(names[1]) if names[1:] else title)
    return ax


def usual_labels(results: xr.Dataset, name: str, infected: Sequence[str]) -> dict[str, Label]:
    """The last label of each axis of an output. Peaks and curves are of the last infected."""
    kept = {"member", "time", *["replicate"] * ("stochastic" in results.attrs)}
    dims = [str(dim) for dim in results[name].dims if dim not in kept]
    select = {dim: results[dim].to_numpy().tolist()[-1] for dim in dims}
    if name in ("peak", "peak_time", "trajectory") and infected:
        select["compartment"] = infected[-1]
    return select


def plot_output(results: xr.Dataset, name: str, infected: Sequence[str]) -> Axes:
    """One output, at its `usual_labels`.

    Trajectories are drawn as bands, from a sample of the members if there are many.
    """
    name = "disease_free_growth" if name == "stability" else name
    select = usual_labels(results, name, infected)
    if name != "trajectory":
        if "grid_shape" in results.attrs:
            select |= {extra: float(results[extra][0]) for extra in labels.varied_in(results)[2:]}
        return plot_sweep(results, name, ax=None, **select)
    count = results.sizes["member"]
    sample = np.random.default_rng(0).choice(count, min(count, _MOST_POINTS), replace=False)
    curves = results[["trajectory"]].sel({dim: [label] for dim, label in select.items()})
    bands = curves.isel(member=np.sort(sample)).quantile([0.025, 0.25, 0.5, 0.75, 0.975], "member")
    return _draw_bands(*selected(bands, name, select), _look(results, select), None)


def plot_bands(
    bands: xr.Dataset, output: str = "trajectory", *, ax: Axes | None = None, **select: Label
) -> Axes:
    """Draw the result of `quantile_bands` over time: `plot_bands(bands, compartment="I")`.

    `select` picks a label on each further axis of `output`, and `ax` is where to draw.
    """
    values, title = selected(bands, output, select)
    if not {"quantile", "time"} <= set(values.dims):
        raise InputError(f"{output} has no quantiles over time. Pass what quantile_bands returned.")
    _check_dims(values, ["quantile", "time"])
    return _draw_bands(values, title, _look(bands, select), ax)


def _draw_bands(values: xr.DataArray, title: str, look: dict[str, str], ax: Axes | None) -> Axes:
    values = values.sortby("quantile")
    levels, ax = values["quantile"].to_numpy(), style.axes(ax)
    # Dashes would not tell one band from another, so a second of the same colour takes a new one.
    taken = [line.get_color() for line in ax.lines]
    colours = (one for one in (look["color"], *style.COLOURS) if one not in taken)
    colour, pairs = next(colours, look["color"]), len(levels) // 2
    for i, alpha in enumerate(np.linspace(0.15, 0.3, pairs)):
        label = f"{100 * levels[i]:g}% to {100 * levels[-1 - i]:g}%"
        ax.fill_between(
            values["time"], values[i], values[-1 - i], color=colour, alpha=alpha, lw=0, label=label
        )
    if len(levels) % 2:
        label = "median" if levels[pairs] == 0.5 else f"{100 * levels[pairs]:g}%"
        ax.plot(values["time"], values[pairs], color=colour, label=label)
    ax.set(xlabel="time", ylabel=title.removeprefix("trajectory "))
    ax.margins(x=0)
    style.legend(style.upright(ax))
    return ax
