"""Boxes and paths. A place is a complex number of points, with y downwards."""

# NumPy's annotations give no `real` or `imag` to an array of unknown type.
# pyright: reportAttributeAccessIssue=false

import itertools
from typing import NamedTuple

import numpy as np

# The distance between the points that stand for a path.
SPACING = 2.0
CORNER = 8.0


class Box(NamedTuple):
    """`half` is the way from the centre to the lower right corner."""

    centre: complex
    half: complex

    def holds(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        gap = points - self.centre
        return (abs(gap.real) < self.half.real + margin) & (abs(gap.imag) < self.half.imag + margin)

    def meets(self, other: "Box", margin: float = 0.0) -> bool:
        gap, reach = other.centre - self.centre, other.half + self.half
        return abs(gap.real) < reach.real + margin and abs(gap.imag) < reach.imag + margin

    def border(self, towards: complex) -> complex:
        """Where the line from the centre to `towards` leaves the box."""
        way = towards - self.centre
        return self.centre + way / max(
            abs(way.real) / self.half.real, abs(way.imag) / self.half.imag
        )


class Route(NamedTuple):
    """A line through `points` with rounded corners, or if `is_curved` a cubic Bézier curve."""

    points: tuple[complex, ...]
    is_curved: bool = False

    def curves(self) -> list[tuple[complex, ...]]:
        """The same path as cubic Bézier curves, end to end."""
        if self.is_curved:
            return [self.points]

        def line(a: complex, b: complex) -> tuple[complex, ...]:
            return a, (2 * a + b) / 3, (a + 2 * b) / 3, b

        found, here = [], self.points[0]
        for a, corner, b in zip(self.points, self.points[1:], self.points[2:], strict=False):
            enter, leave = (
                corner + (end - corner) * min(0.5, CORNER / abs(end - corner)) for end in (a, b)
            )
            found += [line(here, enter), (enter, (enter + corner) / 2, (leave + corner) / 2, leave)]
            here = leave
        return [*found, line(here, self.points[-1])]

    def samples(self) -> np.ndarray:
        """Evenly spaced points along it."""
        points = np.array(self.points)
        if self.is_curved:
            t = np.linspace(0, 1, 13)[:, None]
            points = ([1, 3, 3, 1] * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)) @ points
        along = np.array([0, *itertools.accumulate(np.abs(np.diff(points)))])
        return np.interp(np.linspace(0, along[-1], int(along[-1] / SPACING) + 3), along, points)

    def with_head(self) -> tuple[list[tuple[complex, ...]], tuple[complex, ...]]:
        """The curves of an arrow's shaft, and the corners of its head."""
        *shaft, (*last, tip) = self.curves()
        way = (tip - self.points[-2]) / abs(tip - self.points[-2])
        head = tip, tip - way * (6.5 + 2.4j), tip - way * 5, tip - way * (6.5 - 2.4j)
        return [*shaft, (last[0], last[1], last[2] - way * 3, tip - way * 4.5)], head
