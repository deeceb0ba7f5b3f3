"""Drawing plans and comparisons."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.control import Comparison, Plan
from jaxepi.report import style

# A curve this many times taller than the optimal one would flatten it, and leaves the panel.
_TALLEST = 4
# Peaks this many times apart are compared on a logarithmic axis.
_WIDEST_LINEAR = 15


def plot_plan(plan: Plan) -> Figure:
    """A panel for each capped sum, then one for each parameter under control."""
    curves, controls = list(plan.optimal._curves), plan._controls
    figure, axes = style.panels(len(curves) + len(controls.columns), size=(7.2, 2.5), sharex=True)
    for name, ax in zip(curves, axes, strict=False):
        _draw_trajectories(plan, name, ax)
    for name, ax in zip(controls.columns, axes[len(curves) :], strict=True):
        _draw_control(plan, name, ax)
    title = f"Optimal control of {plan.model.name}"
    if plan._basis:
        title += ": the median and 90% of draws"
    axes[0].set_title(style.plain(title))
    axes[-1].set(xlabel="time", xlim=controls.edges[[0, -1]])
    return figure


def _draw_trajectories(plan: Plan, name: str, ax: Axes) -> None:
    policies = (
        ("do nothing", plan.nothing, style.GREY, "-"),
        ("best constant", plan.constant, style.COLOURS[3], "--"),
        ("optimal", plan.optimal, style.COLOURS[0], "-"),
    )
    caps = [one.limit for one in plan.optimal.constraints if (one.kind, one.name) == ("cap", name)]
    needed = max([np.quantile(plan.optimal._curves[name], 0.95, axis=0).max(), *caps])
    top, is_cut = needed, False
    for label, outcome, colour, dashes in policies:
        low, middle, high = np.quantile(outcome._curves[name], [0.05, 0.5, 0.95], axis=0)
        if 0 < _TALLEST * needed < middle.max():
            label, is_cut = f"{label}, off the scale:\npeak {_rounded(middle.max())}", True
        else:
            top = max(top, min(high.max(), _TALLEST * needed))
        ts = np.linspace(plan._controls.edges[0], plan._controls.edges[-1], len(middle))
        ax.plot(ts, middle, color=colour, linestyle=dashes, label=label)
        if plan._basis:
            ax.fill_between(ts, low, high, color=colour, alpha=0.2, linewidth=0)
    for cap in caps:
        ax.axhline(cap, color=style.COLOURS[1], linestyle=":", label="cap")
    top = max(1.05 * top, 1.4 * needed * is_cut)
    ax.set(ylabel=style.plain(name), ylim=(0, top if 0 < top < np.inf else None))
    style.legend(style.upright(ax), beside=True)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def _draw_control(plan: Plan, name: str, ax: Axes) -> None:
    controls, own = plan._controls, plan._controls.columns[name]
    for line, i in enumerate(own):
        path, levels = controls.paths[i], plan._levels[:, i]
        ax.plot(
            controls.edges,
            np.append(levels, levels[-1]) if controls.stepped else levels,
            drawstyle="steps-post" if controls.stepped else "default",
            label="optimal" if path == name else style.plain(path),
            **style.line_style(line),
        )
    if len(own) == 1:
        constant = plan.constant_values[controls.paths[own[0]]]
        ax.axhline(constant, color=style.COLOURS[3], linestyle="--", label="best constant")
    low, high = controls.low[own].min(), controls.high[own].max()
    ax.set(ylabel=style.plain(name), ylim=(low - (high - low) / 20, high + (high - low) / 20))
    style.legend(style.upright(ax), beside=True)


def plot_comparison(comparison: Comparison) -> Figure:
    """The courses with their peaks marked, then bars of the cases and the deaths averted."""
    names, measures = list(comparison), comparison._measures
    counted = [key for key in measures if key != "peak"]
    width = (5.6 + 2.8 * len(counted)) / (1 + len(counted))
    figure, (courses, *bars) = style.panels(
        1, 1 + len(counted), (width, 3.8), width_ratios=[2.4, *[1] * len(counted)]
    )
    looks = [{"color": style.GREY}, *map(style.line_style, range(len(names) - 1))]
    for name, look in zip(names, looks, strict=True):
        row = comparison[name]
        courses.plot(comparison._ts, comparison._curves[name], label=style.plain(name), **look)
        courses.plot(row["peak_time"], row["peak"], "o", color=look["color"], ms=4, clip_on=False)
    courses.set(xlabel="time", ylabel=style.plain(measures["peak"]), ylim=(0, None))
    courses.margins(x=0)
    peaks = [comparison[name]["peak"] for name in names]
    if 0 < _WIDEST_LINEAR * min(peaks) < max(peaks):
        courses.set(ylim=(min(peaks) / 30, 1.5 * max(peaks)), yscale="log")
    for key, ax in zip(counted, bars, strict=True):
        averted = [comparison[name][f"{key}_averted"] for name in names[1:]]
        ax.barh(range(len(averted)), averted, 0.6, color=[look["color"] for look in looks[1:]])
        ax.set_yticks(range(len(averted)), map(style.plain, names[1:]))
        ax.tick_params(labelleft=ax is bars[0], left=False)
        ax.locator_params(axis="x", nbins=3)
        ax.set(xlabel=f"{key} averted", ylim=(len(averted) - 0.3, -0.7))
    style.legend(style.upright(courses))
    return figure
