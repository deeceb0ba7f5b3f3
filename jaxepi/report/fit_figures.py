"""Figures of a fit: the data with their bands, and the residuals."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.core.errors import InputError
from jaxepi.report import style

if TYPE_CHECKING:
    from jaxepi.inference.result import Fit


def _time_axis(ax: Axes, table: Any) -> None:
    if table.index.name == "date":
        locator = dates.AutoDateLocator(maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def _draw_series(ax: Axes, table: Any, level: float, last: Any) -> None:
    times, colour = table.index.to_numpy(), style.COLOURS[0]
    if "lower" in table:
        for prefix, alpha, what in (("", 0.15, "a count"), ("expected_", 0.35, "the mean")):
            ends = (table[f"{prefix}lower"], table[f"{prefix}upper"])
            label = f"{100 * level:g}% for {what}"
            ax.fill_between(times, *ends, color=colour, alpha=alpha, linewidth=0, label=label)
    ax.plot(times, table["expected"], color=colour, label="fit")
    size = 4 if len(times) < 80 else 2
    ax.plot(times, table["observed"], "o", color=style.INK, markersize=size, label="data")
    if times[-1] > last:
        ax.axvspan(last, times[-1], color=style.INK, alpha=0.06, linewidth=0, zorder=0)
    _time_axis(ax, table)


def plot_fit(fit: Fit, ahead: float, ax: Any, options: Mapping[str, Any]) -> Axes | Figure:
    count = len(fit.observe)
    if ax is not None and np.size(ax) != count:
        raise InputError(f"This fit has {count} series. Pass a list of {count} axes as ax.")
    table = fit._smooth_forecast(ahead, **options) if fit.converged else fit.residuals()
    size = style.SIZE if count == 1 else (style.SIZE[0], 2.8)
    axes = style.panels(count, size=size, sharex=True)[1] if ax is None else list(np.ravel(ax))
    for panel, (quantity, column) in zip(axes, fit.observe.items(), strict=True):
        rows = table[table["series"] == quantity]
        _draw_series(panel, rows, options.get("level", 0.95), fit._last_time)
        panel.set_ylabel(style.plain(str(column) if len(str(column)) < 30 else quantity))
    title = f"{fit.model.name} fitted to the data" if fit.converged else "NOT CONVERGED"
    axes[0].set_title(style.plain(title))
    axes[0].legend(frameon=False, reverse=True)
    figure: Any = axes[0].figure
    return axes[0] if count == 1 else figure


def plot_residuals(fit: Fit) -> Figure:
    table = fit.residuals().dropna()
    figure, axes = style.panels(len(fit.observe), 2, size=(4.6, 3.2))
    for i, quantity in enumerate(fit.observe):
        rows, (in_time, in_rank) = table[table["series"] == quantity], axes[2 * i : 2 * i + 2]
        residuals = np.asarray(rows["residual"])
        dots: dict[str, Any] = {"color": style.COLOURS[0], "markersize": 4}
        in_time.axhspan(-2, 2, color=style.INK, alpha=0.06, linewidth=0)
        in_time.axhline(0, color=style.INK, linewidth=0.8)
        in_time.plot(rows.index.to_numpy(), residuals, "o", **dots)
        in_time.set(ylabel="residual / standard deviation", title=style.plain(quantity))
        _time_axis(in_time, rows)
        normal = [NormalDist().inv_cdf((rank + 0.5) / len(rows)) for rank in range(len(rows))]
        in_rank.axline((0, 0), slope=1, color=style.INK, linewidth=0.8)
        in_rank.plot(normal, np.sort(residuals), "o", **dots)
        in_rank.set(xlabel="normal quantile", ylabel="sorted residual")
    return figure
