"""The flow diagram of any model."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from jaxepi.core import stoichiometry, structure
from jaxepi.core.model import Model
from jaxepi.report import style

_ACROSS, _DOWN, _RADIUS, _WIDEST = 2.6, 3.2, 0.42, 8
_MARGIN = np.array([0.8, 0.6])
_INFECTED, _HEALTHY = style.COLOURS[1], style.COLOURS[0]


def _positions(model: Model) -> dict[str | None, np.ndarray]:
    """Compartments in their own order, with a new row for each population that can be infected."""
    flows = structure.flows_of(model)
    susceptible = {flow.source for flow in flows if flow.infection}
    rows: list[list[str]] = [[]]
    for name in model.compartments:
        has_epidemic = any(earlier in model.infected for earlier in rows[-1])
        if len(rows[-1]) == _WIDEST or (
            name in susceptible and has_epidemic and name != model.compartments[-1]
        ):
            rows.append([])
        rows[-1].append(name)
    return {
        name: np.array([_ACROSS * x, -_DOWN * y])
        for y, row in enumerate(rows)
        for x, name in enumerate(row)
    }


def _arrows(model: Model) -> dict[tuple[str | None, str | None], tuple[list[str], bool]]:
    """The names of the flows between each pair of ends, and whether any is an infection."""
    arrows = {}
    for flow in stoichiometry.legs(structure.flows_of(model)):
        names, infects = arrows.get((flow.source, flow.target), ([], False))
        arrows[flow.source, flow.target] = (
            list(dict.fromkeys([*names, flow.name])),
            infects or flow.infection,
        )
    return arrows


def plot_diagram(model: Model, ax: Axes | None = None) -> Axes:
    """Circles for compartments and arrows for flows. Infection is in red."""
    model = structure.reported(model)
    where, arrows = _positions(model), _arrows(model)
    corners = list(where.values())
    lowest = min(y for _, y in corners)
    has_outflows, drawn = any(target is None for _, target in arrows), []
    for (source, target), (names, infects) in arrows.items():
        bend, along = 0.0, 0.5
        if source is None or target is None:
            centre = where[source or target]
            # Away from the other rows, where there are any.
            up = 1 if (source is None if lowest == 0 else centre[1] == 0) else -1
            outside = centre + np.array([-0.75 if source is None else 0.75, 0.95 * up])
            start, end = (outside, centre) if source is None else (centre, outside)
            label = outside + np.array([0, 0.2 * up])
        else:
            start, end = where[source], where[target]
            across, down = (end - start) / (_ACROSS, _DOWN)
            if down == 0 and abs(across) > 1.5:
                bend, along = -0.2 - 0.5 / abs(across), 0.5 if lowest == 0 else 0.36
                # Below a single row are the outflows, so a long way back goes over the top too.
                if lowest == 0 and has_outflows and across < 0 and (target, source) not in arrows:
                    bend = -bend
            elif (target, source) in arrows:
                bend = -0.22 if down == 0 else -0.12
            if down and across:
                along = 0.3
            control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
            label = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
            if down and not across:
                label = label + np.array([0, 0.3 * np.sign(down)])
        corners.append(label)
        drawn.append((source, target, start, end, bend, label, names, infects))

    low, high = np.min(corners, axis=0) - _MARGIN, np.max(corners, axis=0) + _MARGIN
    if ax is None:
        ax = style.panels(size=tuple(0.8 * (high - low)))[1][0]
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.axis("off")
    circles = {}
    for name in model.compartments:
        centre = where[name]
        colour = _INFECTED if name in model.infected else _HEALTHY
        dashes = "--" if name in model.environment else "-"
        circles[name] = ax.add_patch(
            Circle(tuple(centre), _RADIUS, fc=(colour, 0.15), ec=colour, lw=1.5, ls=dashes)
        )
        text = _wrapped(name, 9)
        size = min(13, 72 / max(map(len, text.split("\n"))))
        ax.text(centre[0], centre[1], style.plain(text), ha="center", va="center", size=size)
    for source, target, start, end, bend, label, names, infects in drawn:
        colour = _INFECTED if infects else "#555555"
        ends = {"patchA": circles.get(source), "patchB": circles.get(target)}
        look = {"arrowstyle": "-|>", "mutation_scale": 12, "color": colour, "lw": 1.2}
        ax.add_patch(
            FancyArrowPatch(
                tuple(start), tuple(end), connectionstyle=f"arc3,rad={bend}", **ends, **look
            )
        )
        text = style.plain("\n".join(_wrapped(name, 18) for name in names[:4]))
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.9}
        ax.text(label[0], label[1], text, ha="center", va="center", size=7, color=colour, bbox=box)
    return ax


def _wrapped(name: str, width: int) -> str:
    spaced = name.replace("_", " ") if len(name) > width else name
    return textwrap.fill(spaced, width, break_long_words=False)
