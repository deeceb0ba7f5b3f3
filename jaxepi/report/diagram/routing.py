"""A path for each arrow and a place for each label: of many tried, the least in the way."""

# NumPy's annotations give no `real` or `imag` to an array of unknown type.
# pyright: reportAttributeAccessIssue=false

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from jaxepi.report.diagram.geometry import SPACING, Box, Route

# Costs, as lengths in points.
_CROSSING, _BEND, _HIDDEN, _OVERLAP = 160.0, 22.0, 1e3, 1e6
_STUB = 22.0
# Among more compartments than this the search would take minutes, for a diagram that none can read.
_MOST_WITH_DETOURS = 100
_DOWN, _UP, _LEFT, _RIGHT = 1j, -1j, -1, 1
_SLANTS = tuple((x + 1.2 * y) / abs(x + 1.2 * y) for y in (_DOWN, _UP) for x in (_RIGHT, _LEFT))
_WAYS_OUT = (_DOWN, *_SLANTS[:2], _UP, _RIGHT, *_SLANTS[2:], _LEFT)
_WAYS_IN = (_LEFT, _UP, *_SLANTS[::-1], _DOWN, _RIGHT)
_ALONG = (0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82)


def _xy(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag])


def _beside(point: complex, way: complex, half: complex, gap: float = 2.5) -> Box:
    """A box just clear of a line through `point`, on the side that the unit `way` points to."""
    return Box(point + way * (abs(way.real) * half.real + abs(way.imag) * half.imag + gap), half)


class Sheet:
    """The compartments, in rows `pitch` apart, and the arrows and labels placed so far.

    `clashes` counts the labels and arrows for which no clear place was found, and `crossings`
    is about how often arrows cross.
    """

    def __init__(self, boxes: list[Box], pitch: float) -> None:
        self.boxes, self.pitch, self.clashes, self.crossings = boxes, pitch, 0, 0
        self._labels: list[Box] = []
        self._lines = np.zeros(0, complex)
        self._tree = KDTree(_xy(self._lines))

    def _keep(self, route: Route) -> None:
        points = route.samples()
        is_near = self._tree.query(_xy(points[3:-3]), distance_upper_bound=SPACING)[0] < SPACING
        self.crossings += np.count_nonzero(np.diff(is_near, prepend=False) & is_near)
        self._lines = np.append(self._lines, points)
        self._tree = KDTree(_xy(self._lines))

    def _route_cost(self, route: Route, ends: tuple[Box, ...]) -> float:
        points = route.samples()
        centres, halves = np.array([*self.boxes, *self._labels]).T
        margins = [-1 if box in ends else 5 for box in self.boxes] + [1] * len(self._labels)
        gaps, reach = points[:, None] - centres, halves + (1 + 1j) * np.array(margins)
        if np.any((abs(gaps.real) < reach.real) & (abs(gaps.imag) < reach.imag)):
            return _OVERLAP
        distances = self._tree.query(_xy(points), distance_upper_bound=6)[0]
        # One crossing at a right angle is near three points. To run alongside costs far more.
        touching = np.sum(distances < 1.5 * SPACING) * _CROSSING / 3 + 4 * np.sum(distances < 6)
        return SPACING * len(points) + touching + _BEND * (len(route.points) - 2)

    def _arcs(self, source: Box, target: Box, bends: tuple[float, ...]) -> Iterator[Route]:
        step = target.centre - source.centre
        for bend in bends:
            aside = -1j * step / abs(step) * bend
            first, second = source.centre + step * 0.36 + aside, target.centre - step * 0.36 + aside
            yield Route(
                (source.border(first), first, second, target.border(second)), is_curved=True
            )

    def _detours(self, source: Box, target: Box) -> Iterator[Route]:
        """Along a lane between rows or round the outside, reached directly or between columns."""
        heights, gutter = [box.centre.imag for box in self.boxes], self.pitch * 0.45
        lanes = {end.centre.imag + side * gutter for end in (source, target) for side in (-1, 1)}
        for further in (0, 0.25 * self.pitch, 0.5 * self.pitch):
            lanes |= {min(heights) - gutter - further, max(heights) + gutter + further}

        def exits(box: Box, lane: float) -> Iterator[list[complex]]:
            x, y = box.centre.real, box.centre.imag
            yield [complex(x, lane)]
            turn = y + np.sign(lane - y) * gutter
            for side in (-1, 1):
                aside = x + side * (box.half.real + 16)
                yield [*dict.fromkeys([complex(aside, turn), complex(aside, lane)])]

        for lane in sorted(lanes):
            for out, back in itertools.product(exits(source, lane), exits(target, lane)):
                way = [*dict.fromkeys([*out, *back[::-1]])]
                yield Route((source.border(way[0]), *way, target.border(way[-1])))

    def join(self, source: Box, target: Box, *, has_twin: bool) -> Route:
        """An arrow between two compartments. It bends if it `has_twin` in the other direction."""
        ends = source, target
        straight = Route((source.border(target.centre), target.border(source.centre)))
        best = next(self._arcs(*ends, (11,))) if has_twin else straight
        if (cost := self._route_cost(best, ends)) > SPACING * len(best.samples()) + _CROSSING / 2:
            span = abs(target.centre - source.centre)
            bends = tuple(side * span * share for share in (0.08, 0.16, 0.3) for side in (1, -1))
            detours = self._detours(*ends) if len(self.boxes) <= _MOST_WITH_DETOURS else ()
            for route in (*self._arcs(*ends, bends), *detours):
                # The top is preferred, to leave the bottom for deaths.
                low = 12 * (route.points[1].imag > source.centre.imag)
                length = sum(abs(b - a) for a, b in itertools.pairwise(route.points))
                may_win = route.is_curved or length + _BEND * (len(route.points) - 2) < cost
                if may_win and (own := self._route_cost(route, ends) + low) < cost:
                    best, cost = route, own
        self.clashes += cost >= _OVERLAP
        self._keep(best)
        return best

    def _label_cost(self, label: Box, own: np.ndarray) -> float:
        if any(label.meets(box, 2) for box in (*self.boxes, *self._labels)):
            return _OVERLAP
        near = self._lines[label.holds(self._lines, 9)]
        # A label close to another arrow might be taken for that arrow's.
        strangers = len(near) - label.holds(own, 9).sum()
        crowded = sum(label.meets(box, 7) for box in self._labels)
        return _HIDDEN * label.holds(near, 1).sum() + 3 * max(strangers, 0) + 15 * crowded

    def label(self, route: Route, half: complex) -> Box:
        """The place for a label of this `half` size, beside its arrow."""
        points, tried, costs = route.samples(), [], []
        for rank, share in enumerate(_ALONG):
            i = min(round(share * (len(points) - 1)), len(points) - 2)
            normal = 1j * (points[i + 1] - points[i]) / abs(points[i + 1] - points[i])
            normal *= 1 if normal.imag - 0.01 * normal.real < 0 else -1
            for side in (1, -1):
                tried.append(_beside(points[i], side * normal, half))
                costs.append(self._label_cost(tried[-1], points) + 4 * rank + 3 * (side < 0))
        self.clashes += min(costs) >= _HIDDEN
        self._labels.append(tried[np.argmin(costs)])
        return self._labels[-1]

    def stub(self, box: Box, half: complex, *, leaves: bool) -> tuple[Route, Box]:
        """A short arrow out of `box` or into it, and its label at the free end."""
        tried, costs = [], []
        for length, (rank, way) in itertools.product(
            (_STUB, 0.7 * _STUB, 1.6 * _STUB), enumerate(_WAYS_OUT if leaves else _WAYS_IN)
        ):
            edge = box.border(box.centre + way)
            end = edge + length * way
            route = Route((edge, end) if leaves else (end, edge))
            cost = self._route_cost(route, (box,)) + 9 * rank + 2.5 * abs(length - _STUB)
            # No other arrow may come between this one and its label.
            beyond = edge + way * np.arange(5, length + 6, SPACING)
            cost += _HIDDEN * (self._tree.query(_xy(beyond))[0].min() < SPACING)
            if cost >= min(costs, default=np.inf):
                continue
            is_slanted = bool(way.real and way.imag)
            for shift in (0, 0.8) if is_slanted else (0,):
                label = _beside(end, 1j * np.sign(way.imag) or way, half)
                label = Box(label.centre + shift * np.sign(way.real) * half.real, half)
                tried.append((route, label))
                costs.append(cost + self._label_cost(label, np.zeros(0, complex)))
        route, label = tried[np.argmin(costs)]
        self.clashes += min(costs) >= _HIDDEN
        self._keep(route)
        self._labels.append(label)
        return route, label
