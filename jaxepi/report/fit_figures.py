"""Figures of a fit: the data with their bands, Rt, and the residuals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import PyTree
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.core.errors import InputError
from jaxepi.report import style

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.inference.result import Fit

# Beyond this the axis of residuals is logarithmic, so that one outlier does not hide the rest.
_LINEAR_RESIDUALS = 4


def _rows(table: pd.DataFrame, quantity: str) -> pd.DataFrame:
    return table.loc[table["series"] == quantity]


def _time_axis(ax: Axes, table: pd.DataFrame) -> None:
    if table.index.name == "date":
        locator = dates.AutoDateLocator(maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def _draw_series(ax: Axes, table: pd.DataFrame, level: float, last: np.datetime64 | float) -> None:
    times, colour = table.index.to_numpy(), style.COLOURS[0]
    if "lower" in table:
        for prefix, alpha, what in (("", 0.15, "a count"), ("expected_", 0.35, "the mean")):
            ends = (table[f"{prefix}lower"], table[f"{prefix}upper"])
            label = f"{100 * level:g}% for {what}"
            ax.fill_between(times, *ends, color=colour, alpha=alpha, linewidth=0, label=label)
    ax.plot(times, table["expected"], color=colour, label="fit")
    size = 4 if len(times) < 80 else 2
    ax.plot(times, table["observed"], "o", color=style.INK, markersize=size, label="data")
    # Future drift can make a band so tall that it would flatten the data.
    least, most = np.nanmin(shown := table[["observed", "expected"]]), np.nanmax(shown)
    if least >= 0 and 0 < 3 * most < ax.get_ylim()[1]:
        ax.set_ylim(-0.1 * most, 3 * most)
    if times[-1] > last:
        ax.axvspan(
            times[times <= last][-1], times[-1], color=style.INK, alpha=0.06, linewidth=0, zorder=0
        )


def _draw_rt(ax: Axes, table: pd.DataFrame, level: float) -> None:
    times, colour = table.index.to_numpy(), style.COLOURS[1]
    ax.fill_between(times, table["lower"], table["upper"], color=colour, alpha=0.3, linewidth=0)
    ax.plot(times, table["estimate"], color=colour)
    ax.axhline(1, color=style.INK, linewidth=0.8)
    # Where the data say little the band is wide, and would flatten the rest.
    top = min(ax.get_ylim()[1], 1.5 * np.nanmax([1, *table["estimate"]]))
    ax.set(ylabel=f"Rt, with its {100 * level:g}% band", ylim=(None, top))


def _draw_residuals(ax: Axes, table: pd.DataFrame, **look: PyTree) -> None:
    size = 4 if len(table) < 80 else 2
    ax.plot(table.index.to_numpy(), table["residual"], "o", markersize=size, **look)


def _frame_residuals(ax: Axes) -> None:
    ax.axhspan(-2, 2, color=style.INK, alpha=0.06, linewidth=0)
    ax.axhline(0, color=style.INK, linewidth=0.8)


def _labels(fit: Fit) -> dict[str, str]:
    return {q: style.plain(c if len(str(c)) < 30 else q) for q, c in fit.observe.items()}


def plot_fit(
    fit: Fit, ahead: float, ax: Axes | Sequence[Axes] | None, options: Mapping[str, PyTree]
) -> Axes | Figure:
    """Each series, Rt and the residuals; or on the user's own axes, the series alone."""
    labels, level = _labels(fit), options.get("level", 0.95)
    if ax is not None and np.size(np.array(ax)) != len(labels):
        raise InputError(
            f"This fit has {len(labels)} series. Pass a list of {len(labels)} axes as ax."
        )
    table = fit._smooth_forecast(ahead, **options) if fit.converged else fit.residuals()
    if ax is None:
        has_rt = fit.converged and math.isfinite(fit.r0)
        heights = [3.0] * len(labels) + [1.9] * has_rt + [1.5]
        size = (1.25 * style.SIZE[0], sum(heights) / len(heights))
        axes = style.panels(len(heights), size=size, sharex=True, height_ratios=heights)[1]
        if has_rt:
            _draw_rt(axes[-2], fit.rt(level), level)
        _draw_all_residuals(axes[-1], fit.residuals(), labels)
    else:
        axes = list(np.ravel(np.array(ax)))
    for panel, (quantity, label) in zip(axes, labels.items(), strict=False):
        _draw_series(panel, _rows(table, quantity), level, fit._last_time)
        panel.set_ylabel(label)
        style.upright(panel)
    for panel in axes[-1:] if ax is None else axes:
        _time_axis(panel, table)
    title = f"{fit.model.name} fitted to the data" if fit.converged else "NOT CONVERGED"
    axes[0].set_title(style.plain(title))
    style.legend(axes[0], reverse=True)
    return axes[0] if len(labels) == 1 else cast(Figure, axes[0].figure)


def _draw_all_residuals(ax: Axes, table: pd.DataFrame, labels: Mapping[str, str]) -> None:
    _frame_residuals(ax)
    for i, (quantity, label) in enumerate(labels.items()):
        colour = style.COLOURS[2 * i % len(style.COLOURS)]
        _draw_residuals(ax, _rows(table, quantity), color=colour, label=label)
    ax.set_ylabel("residual / sd")
    if np.any(np.abs(table["residual"]) > _LINEAR_RESIDUALS * 2):
        ax.set_yscale("symlog", linthresh=_LINEAR_RESIDUALS, linscale=2)
        ends, ticks = ax.get_ylim(), [-100, -10, -2, 2, 10, 100]
        ax.set(yticks=ticks, yticklabels=map(str, ticks), ylim=ends)
    if len(labels) > 1:
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ax.legend(frameon=False, fontsize="small", ncols=min(len(labels), 4), **above)


def plot_residuals(fit: Fit) -> Figure:
    table = fit.residuals().dropna()
    figure, axes = style.panels(len(fit.observe), 2, size=(4.6, 3.2))
    for i, quantity in enumerate(fit.observe):
        rows, (in_time, in_rank) = _rows(table, quantity), axes[2 * i : 2 * i + 2]
        _frame_residuals(in_time)
        _draw_residuals(in_time, rows, color=style.COLOURS[0])
        in_time.set(ylabel="residual / standard deviation", title=style.plain(quantity))
        _time_axis(in_time, rows)
        normal = [NormalDist().inv_cdf((rank + 0.5) / len(rows)) for rank in range(len(rows))]
        in_rank.axline((0, 0), slope=1, color=style.INK, linewidth=0.8)
        in_rank.plot(normal, np.sort(rows["residual"]), "o", color=style.COLOURS[0], markersize=4)
        in_rank.set(xlabel="normal quantile", ylabel="sorted residual")
    return figure
