"""The bifurcation diagram."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.core import inputs, structure
from jaxepi.report import style

if TYPE_CHECKING:
    from jaxepi.analysis import Bifurcations

# Branches may coincide, as at no infection. A stable one is then on top, and the dashes of one
# unstable branch do not fill the gaps of another.
_LINES = {
    "stable": {"color": style.COLOURS[0], "linestyle": "-", "linewidth": 2, "zorder": 3},
    "unstable": {"color": style.COLOURS[1], "ls": "--", "linewidth": 1.5, "gapcolor": "white"},
    "non_hyperbolic": {"color": style.GREY, "linestyle": ":", "linewidth": 1.5},
}
_BAND: dict = {"color": style.GREY, "alpha": 0.15, "linewidth": 0}
_MARKERS = {"transcritical": "o", "fold": "s", "hopf": "^", "pitchfork": "D", "degenerate": "X"}
_MARKERS |= {"period_doubling": "v", "cycle_fold": "P", "torus": "*"}


def _chosen(found: Bifurcations, compartment: str | None) -> tuple[str, np.ndarray]:
    """A label, and the entries to add up."""
    system = found._system
    if compartment is not None:
        return compartment, inputs.entries(system.model, compartment).ravel()
    entries = np.flatnonzero(system.infected & structure.people(system.model))
    entries = entries if len(entries) else np.flatnonzero(~system.counters)[-1:]
    # In a sum, the two mirrored branches of a pitchfork would lie on top of each other.
    if len(entries) == 1 or any(point.type == "pitchfork" for point in found.points):
        return system.names[entries[0]], entries[:1]
    return " + ".join(system.names[i] for i in entries) if len(entries) < 5 else "infected", entries


def plot_bifurcations(found: Bifurcations, compartment: str | None, ax: Axes | None) -> Axes:
    label, entries = _chosen(found, compartment)
    ax, (low, high) = style.axes(ax), found.range
    handles, heights = {}, []
    curves = [(b, np.array([*b.states.values()])[entries].sum(axis=0)) for b in found.branches]
    for cycle in found.cycles or ():
        sums = cycle._paths[..., entries].sum(axis=2)
        ax.fill_between(cycle.values, sums.min(axis=1), sums.max(axis=1), **_BAND)
        curves += [(cycle, sums.min(axis=1)), (cycle, sums.max(axis=1))]
        handles["range of a cycle"] = Patch(**_BAND)
    for branch, height in curves:
        # A branch may run off to infinity as the parameter nears zero.
        heights.append(height[np.abs(branch.values) > 1e-2 * np.abs(branch.values).max()])
        pairs = itertools.pairwise(branch.stability)
        start = 0
        for kind, run in itertools.groupby(b if a == "non_hyperbolic" else a for a, b in pairs):
            end = start + len(list(run))
            ax.plot(branch.values[start : end + 1], height[start : end + 1], **_LINES[kind])
            if abs(branch.values[end] - branch.values[start]) > 1e-4 * (high - low):
                handles[kind.replace("_", "-")] = Line2D([], [], **_LINES[kind])
            start = end
    for point in found.points:
        path = np.array([[*point.state.values()]]) if point._path is None else point._path
        height = path[:, entries].sum(axis=1).max()
        heights.append([height])
        look: Any = {"marker": _MARKERS[point.type], "color": style.INK, "mfc": "white", "ls": ""}
        (handles[point.type.replace("_", " ").replace("hopf", "Hopf")],) = ax.plot(
            point.value, height, zorder=5, clip_on=False, **look
        )
    top = np.nanmax(np.concatenate([[0], *heights])) or 1
    first = min((point.value for point in found.points if point.value > 0), default=high)
    if low >= 0 and (first < high / 50 or 0 < low < high / 500):
        ax.set_xscale("log")
        low = low or first / 10
    ax.set(xlim=(low, high), ylim=(-0.04 * top, 1.08 * top))
    ax.set(xlabel=style.plain(found.parameter), ylabel=style.plain(label))
    ax.set_title(style.plain(found._system.title))
    style.legend(style.upright(ax), [*handles.values()], [*handles])
    return ax
