"""The figure of a particle filter: the reports, the hidden states, and how well it held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.core import paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.report import fit_figures, style

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.core.model import Model
    from jaxepi.inference.stochastic.filtered import Filtered

_USUAL_STATES, _MOST_STATES = 6, 30


def _chosen(model: Model, wanted: str | Sequence[str] | None) -> list[str]:
    names = structure.state_names(model)
    if wanted is None:
        return sorted(names, key=lambda n: paths.split(n).name not in model.infected)[
            :_USUAL_STATES
        ]
    chosen = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if not (own := [n for n in names if name in (n, paths.split(n).name)]):
            raise unknown_name("compartment", name, names)
        chosen += own
    if len(chosen) > _MOST_STATES:
        raise InputError(f"That is {len(chosen)} panels. Name at most {_MOST_STATES} states.")
    return chosen


def _draw_band(ax: Axes, rows: pd.DataFrame, middle: str, colour: str, label: str) -> None:
    times = rows.index.to_numpy()
    ends = (rows["lower"], rows["upper"])
    ax.fill_between(times, *ends, color=colour, alpha=0.25, linewidth=0, label=label)
    ax.plot(times, rows[middle], color=colour)


def plot_filtered(
    found: Filtered, compartments: str | Sequence[str] | None, level: float
) -> Figure:
    """A panel for each series and each state, and one for the effective sample size."""
    posterior, states, checks = found._filter.posterior, found.states(level), found.diagnostics()
    model, series = structure.reported(posterior.model), posterior.layout.series
    names, reports = _chosen(model, compartments), found._reports(level)
    heights = [2.4] * len(series) + [1.5] * (len(names) + 1)
    size = (1.25 * style.SIZE[0], sum(heights) / len(heights))
    figure, axes = style.panels(len(heights), size=size, sharex=True, height_ratios=heights)
    for ax, one in zip(axes, series, strict=False):
        rows = reports.loc[reports["series"] == one.text]
        _draw_band(ax, rows, "expected", style.GREY, f"{100 * level:g}%, given the data so far")
        ax.plot(rows.index.to_numpy(), rows["observed"], "o", color=style.INK, ms=3, label="data")
        ax.set_ylabel(style.plain(one.reporting.column[:30]))
    for ax, name in zip(axes[len(series) :], names, strict=False):
        colour = style.compartment_style(model.compartments, paths.split(name).name)["color"]
        _draw_band(ax, states.loc[states["compartment"] == name], "mean", colour, "")
        ax.set_ylabel(style.plain(name))

    times, sizes = checks.index.to_numpy(), np.maximum(checks["effective_sample_size"], 1)
    axes[-1].semilogy(times, sizes, ".-", color=style.INK, linewidth=0.8)
    axes[-1].set(ylabel="effective\nparticles", ylim=(0.7, 2 * found._filter.particles))
    title = f"{model.name}, filtered"
    if found.collapsed:
        lost = checks["collapsed"].to_numpy()
        axes[-1].plot(times[lost], sizes[lost], "X", color=style.COLOURS[1], markersize=8)
        for ax in axes:
            ax.axvspan(times[lost][0], times[-1], color=style.COLOURS[1], alpha=0.1, linewidth=0)
        title += f": COLLAPSED at {found.collapsed[0]}"
    fit_figures._time_axis(axes[-1], checks)
    axes[0].set_title(style.plain(title))
    figure.align_ylabels(axes)
    style.legend(axes[0])
    return figure
