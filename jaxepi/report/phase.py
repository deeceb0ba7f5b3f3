"""Phase portraits: a line, a plane with its field, or a projection on to two or three axes."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxepi.analysis.equilibrium.steady_states import Equilibria
from jaxepi.analysis.stability import orbits, region
from jaxepi.analysis.system import Autonomous, quietly
from jaxepi.core import inputs, structure
from jaxepi.core.errors import InputError
from jaxepi.report import style

_FILLS = {"stable": style.INK, "unstable": "white", "non_hyperbolic": "#aaaaaa"}


def _axes(system: Autonomous, names: Sequence[str]) -> np.ndarray:
    """One row a name, which adds up its groups."""
    entries = np.arange(len(system.y0))
    return np.array([np.isin(entries, inputs.entries(system.model, n)) for n in names], float)


def _usual_names(system: Autonomous) -> Sequence[str]:
    """The susceptible against the infectious, unless a conserved total ties the two together."""
    model = system.model
    moving = [c for c in model.compartments if not system.held[inputs.entries(model, c)].all()]
    sources = [f.source for f in structure.flows_of(model) if f.infection and f.source in moving]
    infected = sorted((c for c in model.infected if c in moving), key=lambda c: c[0] not in "Ii")
    if system.dimension == 1:
        return (infected or moving)[:1]
    pairs = [*itertools.product(sources[:1], infected[:1]), *itertools.combinations(infected, 2)]
    for pair in [*pairs, *itertools.combinations(moving, 2)]:
        rows = np.vstack([_axes(system, pair), system.totals.weights])
        if np.linalg.matrix_rank(rows) == len(rows):
            return pair
    raise InputError(f"Nothing in {model.name} can move, so it has no phase portrait.")


def _mark(ax: Axes, found: Equilibria, places: np.ndarray, shown: np.ndarray) -> None:
    for stability, fill in _FILLS.items():
        chosen = shown & np.array([one.stability == stability for one in found], dtype=bool)
        if chosen.any():
            look = {"color": style.INK, "mfc": fill, "ms": 8, "zorder": 6, "clip_on": False}
            ax.plot(
                *places[chosen].T, "o", label=stability.replace("_", "-"), in_layout=False, **look
            )


def _line(ax: Axes, found: Equilibria, axes: np.ndarray, name: str) -> None:
    system = found._system
    places = found._ys @ axes[0]
    sizes = np.linspace(0, 1.2 * max([axes[0] @ system.y0, *places]) or system.scale, 400)
    ys = orbits.lifted(system, axes, sizes[:, None])
    if ys is None:
        raise InputError("Name two or three compartments. One is enough only in one dimension.")
    change = np.where(ys.min(axis=1) >= 0, system.field.change(ys)[0] @ axes[0], np.nan)
    ax.axhline(0, color="#888888", linewidth=0.8)
    ax.plot(sizes / system.unit, change / system.unit, color=style.COLOURS[0])
    _mark(ax, found, np.column_stack([places, 0 * places]) / system.unit, places >= 0)
    ax.set(xlabel=style.plain(name), ylabel=style.plain(f"d{name}/dt"))


def _field(
    ax: Axes, system: Autonomous, axes: np.ndarray, box: np.ndarray, names: Sequence[str]
) -> bool:
    """Streamlines and nullclines, if the two axes fix the whole state."""
    lines = [np.linspace(low, high, 70) for low, high in box.T]
    grid = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    ys = orbits.lifted(system, axes, np.maximum(grid, 1e-6 * box[1]) * system.unit)
    if ys is None:
        return False
    change = system.field.change(ys)[0] @ axes.T
    change[ys.min(axis=1) < 0] = np.nan
    parts = np.ma.masked_invalid(change.T.reshape(2, 70, 70))
    ax.streamplot(*lines, *parts, color="#b4b4b4", linewidth=0.7, density=0.9, arrowsize=0.8)
    every = structure.reported(system.model).compartments
    for i, (part, name) in enumerate(zip(parts, names, strict=True)):
        is_known = all(one in every for one in names)
        colour = (style.compartment_style(every, name) if is_known else style.line_style(i))[
            "color"
        ]
        if np.ma.count(part) and part.min() < 0 < part.max():
            ax.contour(*lines, part, [0], colors=colour, linewidths=1.1, linestyles="--")
            ax.plot([], [], "--", color=colour, lw=1.1, label=style.plain(f"d{name}/dt = 0"))
    return True


def _neighbours(
    system: Autonomous, axes: np.ndarray, box: np.ndarray, until: float
) -> list[np.ndarray]:
    """Orbits from a few starts that lie far apart within the box."""
    centre = system.y0 * (box[1] * system.unit).sum() / ((axes @ system.y0).sum() or 1)
    ys = region.sample(system, [], centre, 300)
    places = ys @ axes.T / system.unit / box[1]
    inside = places.max(axis=1) < 0.95
    ys, places, taken = ys[inside], places[inside], [axes @ system.y0 / system.unit / box[1]]
    starts = []
    for _ in range(min(4, len(ys))):
        gaps = np.linalg.norm(places[:, None] - np.array(taken), axis=2).min(axis=1)
        starts.append(ys[gaps.argmax()])
        taken.append(places[gaps.argmax()])
    return [ys @ axes.T / system.unit for ys in orbits.sketches(system, np.array(starts), until)]


@quietly
def plot_phase(found: Equilibria, names: Sequence[str], until: float | None, ax: Any) -> Axes:
    system = found._system
    names = names or _usual_names(system)
    if len(set(names)) != len(names) or len(names) > 3:
        raise InputError("Name two or three different compartments.")
    until = orbits.duration(until, orbits.time_scales(found)[1])
    axes = _axes(system, names)
    if len(names) == 3 and ax is None:
        ax = plt.figure(figsize=(6.4, 5.2), layout="constrained").add_subplot(projection="3d")
        ax.set_box_aspect(None, zoom=0.88)
        ax.locator_params(nbins=4)
    ax = style.axes(ax)
    if (len(names) == 3) != (ax.name == "3d"):
        raise InputError('Three compartments need axes with projection="3d", and two plain axes.')
    if len(names) == 1:
        _line(ax, found, axes, names[0])
    else:
        path = orbits.orbit(system, system.y0, until) @ axes.T / system.unit
        places = found._ys @ axes.T / system.unit
        endemic = np.array([not one.disease_free for one in found], dtype=bool)
        reach = np.vstack([path, places[endemic]]).max(axis=0)
        # A disease-free state may lie a million times further out than all the rest.
        shown = np.all(places <= 20 * np.where(reach > 0, reach, np.inf), axis=1)
        top = np.vstack([reach, places[shown]]).max(axis=0)
        box = np.array([0 * top, 1.1 * np.where(top > 0, top, top.max() or 1)])
        if len(names) == 3 or not _field(ax, system, axes, box, names):
            for other in _neighbours(system, axes, box, until):
                other[(other > box[1]).any(axis=1)] = np.nan
                ax.plot(*other.T, color="#b4b4b4", linewidth=0.8)
        ax.plot(*path.T, color=style.INK, linewidth=1.4, label="orbit", zorder=4)
        ax.plot(*path[:1].T, "s", color=style.INK, ms=5, label="start", zorder=5)
        _mark(ax, found, places, shown)
        for axis, name, limits in zip("xyz", names, box.T, strict=False):
            ax.set(**{f"{axis}label": style.plain(name), f"{axis}lim": tuple(limits)})
    ax.set_title(style.plain(system.title))
    style.legend(style.upright(ax), beside=True)
    return ax
