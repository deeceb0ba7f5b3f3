"""A diagram with everything in its place, ready to be written in any format."""

# NumPy's annotations give no `real` or `imag` to an array of unknown type.
# pyright: reportAttributeAccessIssue=false

from typing import NamedTuple

import numpy as np

from jaxepi.core import structure
from jaxepi.core.model import Model
from jaxepi.report import style
from jaxepi.report.diagram import layers
from jaxepi.report.diagram.content import Arrow, Compartment, Content, content_of
from jaxepi.report.diagram.geometry import Box, Route
from jaxepi.report.diagram.routing import Sheet
from jaxepi.report.diagram.typesetting import Line, width, words, wrapped

# Sizes of type, in points.
_NAME, _RATE, _SMALL = 14.4, 10.0, 7.0
_LEADING, _MARGIN, _PITCH = 1.3, 6.0, 76.0
_STRETCHES = (1, 1.15, 1.35, 1.6, 2)
_MOST_KEY_LINES = 6
INFECTION, FLOW = "#C24E00", "#333333"
ROUNDING, TINT = 4.0, 0.2


class Text(NamedTuple):
    """One line, centred in `box`, or if `is_flush` starting at its left side."""

    line: Line
    box: Box
    size: float
    colour: str = style.INK
    is_flush: bool = False

    @property
    def anchor(self) -> complex:
        """The middle or the start of the baseline."""
        return self.box.centre + 0.27j * self.size - self.is_flush * self.box.half.real


class Scene(NamedTuple):
    """`frame` holds everything. `names` are in the compartments, and `key` is under them."""

    title: str
    frame: Box
    compartments: list[tuple[Compartment, Box]]
    arrows: list[tuple[Arrow, Route, list[Text]]]
    names: list[Text]
    key: list[Text]

    @property
    def texts(self) -> list[Text]:
        return [*self.names, *(text for *_, label in self.arrows for text in label), *self.key]


def colour_of(arrow: Arrow) -> str:
    return INFECTION if arrow.is_infection else FLOW


def _half(lines: list[Line], size: float) -> complex:
    widest = max((width(line, size) for line in lines), default=0)
    return complex(widest, _LEADING * size * len(lines)) / 2


def _text(line: Line, centre: complex, size: float, colour: str = style.INK) -> Text:
    return Text(line, Box(centre, _half([line], size)), size, colour)


def _stages(compartment: Compartment) -> list[Line]:
    return [words(f"{compartment.stages} stages")] * (compartment.stages > 1)


def _cells(content: Content, seed: int) -> tuple[dict[str | None, tuple[int, int]], float]:
    names = [one.name for one in content.compartments]
    ends = [(a.source, a.target) for a in content.arrows if a.source and a.target]
    edges = np.array([[*map(names.index, pair)] for pair in dict.fromkeys(ends)], int)
    entered = {target for _, target in ends}
    at_risk = {arrow.source for arrow in content.arrows if arrow.is_infection}
    born = {arrow.target for arrow in content.arrows if arrow.source is None}
    infected = {one.name for one in content.compartments if one.is_infected}
    # People start where no arrow leads, or else where they are born or can be infected.
    ranks = [(n in entered, n in infected, n not in born, n not in at_risk) for n in names]
    first = sorted(range(len(names)), key=ranks.__getitem__)
    infections = {arrow[:2] for arrow in content.arrows if arrow.is_infection}
    infects = np.array([pair in infections for pair in dict.fromkeys(ends)], bool)
    cells, cost = layers.cells_of(len(names), edges.reshape(-1, 2), infects, first, seed)
    return dict(zip(names, map(tuple, cells.tolist()), strict=True)), cost


def _boxes(
    content: Content, cells: dict[str | None, tuple[int, int]], stretch: float
) -> dict[str | None, Box]:
    """Each gap between columns is as wide as the labels in and around it need."""
    count = 1 + max(column for column, _ in cells.values())
    halves, gaps, hanging = np.full(count, 17.0), np.full(count, 44.0), np.zeros(count)
    for one in content.compartments:
        needed = max(width(one.symbol, _NAME) / 2 + 5, _half(_stages(one), _SMALL).real + 3)
        halves[cells[one.name][0]] = max(halves[cells[one.name][0]], needed)
    for arrow in content.arrows:
        columns = [cells[end][0] for end in (arrow.source, arrow.target) if end]
        half = _half(arrow.label, _RATE).real
        if np.ptp(columns) == 1:
            gaps[min(columns)] = max(gaps[min(columns)], 2 * half + 16)
        elif len(columns) == 1:
            hanging[columns] = max(hanging[columns[0]], half + 4)
    steps = np.maximum(halves[:-1] + halves[1:] + gaps[:-1], hanging[:-1] + hanging[1:])
    xs = np.cumsum([0, *steps]) * stretch
    return {
        name: Box(complex(xs[column], row * _PITCH * stretch), complex(halves[column], 14))
        for name, (column, row) in cells.items()
    }


def _routed(
    arrows: list[Arrow], boxes: dict[str | None, Box], pitch: float
) -> tuple[Sheet, list[tuple[Route, Box]]]:
    """The filled sheet, and each arrow's path and label. Short arrows choose first."""
    sheet, placed = Sheet([*boxes.values()], pitch), {}
    inner = {i: (boxes[a.source], boxes[a.target]) for i, a in enumerate(arrows) if all(a[:2])}
    order = sorted(inner, key=lambda i: abs(inner[i][0].centre - inner[i][1].centre))
    routes = {i: sheet.join(*inner[i], has_twin=inner[i][::-1] in inner.values()) for i in order}
    for i in order:
        placed[i] = routes[i], sheet.label(routes[i], _half(arrows[i].label, _RATE))
    for i in sorted(set(range(len(arrows))) - set(inner), key=lambda i: (arrows[i].is_pulse, i)):
        source, target, label, *_ = arrows[i]
        placed[i] = sheet.stub(boxes[source or target], _half(label, _RATE), leaves=bool(source))
    return sheet, [placed[i] for i in range(len(arrows))]


def _frame(boxes: list[Box], margin: float = 0.0) -> Box:
    corners = np.array([box.centre + side * box.half for box in boxes for side in (-1, 1)])
    low, high = (complex(end(corners.real), end(corners.imag)) for end in (np.min, np.max))
    return Box((low + high) / 2, (high - low) / 2 + margin * (1 + 1j))


def _key(entries: list[Line], above: Box) -> list[Text]:
    texts, corner = [], above.centre - above.half.conjugate() + 12j
    for entry in entries:
        size = _RATE - (entry[0].kind == "words")
        lines = wrapped(entry, size, max(2 * above.half.real, 340))
        if len(lines) > _MOST_KEY_LINES:
            lines[_MOST_KEY_LINES - 1 :] = [words("…")]
        for i, line in enumerate(lines):
            half = _half([line], size)
            box = Box(corner + half + 14 * (i > 0), half)
            texts.append(Text(line, box, size, is_flush=True))
            corner += 2j * half.imag + 1.5j
    return texts


def _arranged(content: Content) -> tuple[dict[str | None, Box], list[tuple[Route, Box]]]:
    """The tidiest of a few layouts, each given more room until every label has a clear place."""
    count, attempts = len(content.arrows), []
    layouts = [_cells(content, seed) for seed in range(2 if count < 8 else 4 if count < 40 else 1)]
    for cells, cost in sorted(layouts, key=lambda layout: layout[1]):
        for stretch in _STRETCHES if count < 100 else _STRETCHES[-2:-1]:
            # Crossings and room only add to the cost, so this attempt could not win.
            if any(score <= cost + 3 * (stretch - 1) for score, *_ in attempts):
                break
            boxes = _boxes(content, cells, stretch)
            sheet, placed = _routed(content.arrows, boxes, _PITCH * stretch)
            score = cost + 3 * (stretch - 1) + 4 * sheet.crossings + 30 * sheet.clashes
            attempts.append((score, boxes, placed))
            if not sheet.clashes:
                break
    return min(attempts, key=lambda attempt: attempt[0])[1:]


def scene_of(model: Model) -> Scene:
    structure.check_single(model)
    content = content_of(model)
    boxes, placed = _arranged(content)
    names, arrows, extents = [], [], [*boxes.values()]
    for one in content.compartments:
        centre, stages = boxes[one.name].centre, _stages(one)
        names.append(_text(one.symbol, centre - 4.8j * len(stages), _NAME))
        names += [_text(line, centre + 8.9j, _SMALL) for line in stages]
    for arrow, (route, box) in zip(content.arrows, placed, strict=True):
        top, step = box.centre - 1j * box.half.imag, 1j * _LEADING * _RATE
        lines = enumerate(arrow.label)
        label = [_text(line, top + (i + 0.5) * step, _RATE, colour_of(arrow)) for i, line in lines]
        arrows.append((arrow, route, label))
        extents += [box, *(Box(point, 0) for point in route.samples())]
    key = _key(content.key, _frame(extents))
    frame = _frame([*extents, *(text.box for text in key)], _MARGIN)
    compartments = [(one, boxes[one.name]) for one in content.compartments]
    return Scene(content.title, frame, compartments, arrows, names, key)
