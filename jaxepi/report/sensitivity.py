"""Bar charts of sensitivity, and the orbit diagram."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxepi.core.errors import InputError
from jaxepi.report import style

if TYPE_CHECKING:
    import xarray as xr


def bars(names: list[str], rows: np.ndarray, label: str, ax: Axes | None) -> Axes:
    """One bar a row, the longest on top. Two further columns are the ends of its interval."""
    order = np.argsort(np.nan_to_num(np.abs(rows[:, 0])), kind="stable")
    rows, places = rows[order], np.arange(len(order))
    if ax is None:
        ax = style.panels(size=(style.SIZE[0], 1 + 0.25 * len(order)))[1][0]
    ax.barh(places, rows[:, 0], color=[style.COLOURS[int(value > 0)] for value in rows[:, 0]])
    if rows.shape[1] == 3:
        ax.hlines(places, rows[:, 1], rows[:, 2], color=style.INK, linewidth=1.5)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_yticks(places, [style.plain(names[i]) for i in order])
    ax.set(xlabel=label, ylim=(-0.7, len(order) - 0.3))
    return ax


def plot_sensitivity(
    results: xr.Dataset | Mapping[str, float],
    output: str | None = None,
    *,
    ax: Axes | None = None,
    **select: str | float,
) -> Axes:
    """A bar chart of the `results` of `analysis.elasticities`, `prcc` or `sobol_indices`.

    For the last two, `output` names one (by default the first), and `select` picks a label on each
    of its further axes: `plot_sensitivity(found, "peak", compartment="I")`. Lines show their
    intervals. `ax` is where to draw.
    """
    import xarray as xr

    from jaxepi.report.sweep import _check_dims, selected

    if not isinstance(results, xr.Dataset):
        return bars([*results], np.reshape([*results.values()], (-1, 1)), "elasticity of R0", ax)
    if not {"parameter", "bound"} <= set(results.dims):
        raise InputError("These are no measures of sensitivity. Pass the sweep to je.prcc first.")
    values, title = selected(results, output or str(next(iter(results.data_vars))), select)
    _check_dims(values, ["parameter", "bound"])
    label = f"{results.attrs.get('measure', 'Sobol index')} of {title}"
    rows = values.transpose("parameter", "bound").to_numpy()
    return bars(values["parameter"].values.tolist(), rows, label, ax)


def plot_orbit_diagram(
    results: xr.Dataset, *, log: bool = False, ax: Axes | None = None, **select: str | float
) -> Axes:
    """Each member's state at every time but the first, against the one name that was varied.

    Sweep the output "trajectory" at the start and then once a period after the transient, as in
    `[0, *range(200, 250)]`. A yearly cycle then gives one dot, a two-yearly one two, and chaos a
    smear. `results` is that sweep, and `select` picks the compartment and any group. `log` gives a
    logarithmic axis, and `ax` is where to draw.
    """
    from jaxepi.ensemble.storage import labels
    from jaxepi.report.sweep import _check_dims, selected

    if len(names := labels.varied_in(results)) != 1:
        raise InputError(f"An orbit diagram has one varied name, and this sweep has {len(names)}.")
    values, title = selected(results, "trajectory", select)
    _check_dims(values, ["member", "time"])
    ax, later = style.axes(ax), values.transpose("member", "time")[:, 1:]
    across = np.repeat(results[names[0]].to_numpy(), later.shape[1])
    ax.plot(across, later.to_numpy().ravel(), ".", color=style.INK, ms=2.5, mew=0, rasterized=True)
    ax.set(xlabel=style.plain(names[0]), ylabel=title.removeprefix("trajectory "))
    ax.set_yscale("log" if log else "linear")
    return style.upright(ax)
