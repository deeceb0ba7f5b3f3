"""Pseudo-arclength continuation of one branch of equilibria, within its own face.

Length is measured in the logarithms of the entries and of the parameter. A branch therefore nears
a boundary without ever jumping on to the branch that lies in it. Each step predicts along the
tangent, and corrects by Newton's method in the plane at right angles to it. The vertices of the
resulting polygon are called nodes.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxepi.analysis.equilibrium import newton
from jaxepi.analysis.stability.spectrum import Spectrum, spectrum
from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import (
    AGREEMENT,
    CANCELLED,
    EPS,
    HUGE,
    NUDGE,
    RESOLUTION,
    ROUNDING,
    SAME,
    TRACE,
)

_MOST_STEPS = 3000
_SHORTEST = RESOLUTION / 10
# An entry this far below the others has left the face, though a double could go further.
_VANISHED = 1e-80


class Span(NamedTuple):
    """The parameter p has the coordinate q = asinh(p / `unit`), logarithmic except near zero."""

    low: float
    high: float
    unit: float

    def q(self, p: float) -> float:
        return float(np.arcsinh(p / self.unit))

    def p(self, q: float) -> float:
        return float(self.unit * np.sinh(q))

    def slope(self, q: float) -> float:
        return float(self.unit * np.cosh(q))


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex:
    """A state and a value of the parameter. Steps from it are vectors in (log y, q)."""

    system: Autonomous
    span: Span
    y: np.ndarray
    q: float

    @property
    def p(self) -> float:
        return self.span.p(self.q)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self.system, self.y, self.p)

    @functools.cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        residual, matrix, _ = newton.linearise(self.system, self.y[None], self.p)
        return residual[0], matrix[0] * np.append(np.ones(len(self.y)), self.span.slope(self.q))

    def moved(self, step: np.ndarray) -> "Vertex":
        return Vertex(self.system, self.span, self.y * np.exp(step[:-1]), self.q + step[-1])

    def to(self, other: "Vertex") -> np.ndarray:
        return np.append(np.log(np.where(self.y > 0, other.y / self.y, 1)), other.q - self.q)

    def shares_face(self, other: "Vertex") -> bool:
        return np.array_equal(self.y > 0, other.y > 0)

    def tangent(self, heading: np.ndarray) -> np.ndarray:
        """The unit direction of the branch that is nearest to `heading`."""
        matrix = np.vstack([self.linearised[1], heading])
        direction = newton.least_squares(matrix, np.eye(len(matrix))[-1])
        return direction / np.linalg.norm(direction)

    def corrected(self, normal: np.ndarray, most_steps: int = 9) -> "Vertex | None":
        """The equilibrium in the plane through this node at right angles to `normal`."""
        node, was_balanced, normal = self, False, normal / np.linalg.norm(normal)
        for _ in range(most_steps):
            residual, matrix = node.linearised
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            # Where 1 - p is tiny, the last digit of p itself limits the balance.
            allowed = ROUNDING + 4 * EPS * (1 + abs(node.q)) * np.abs(matrix[:, -1])
            balanced = bool(np.all(np.abs(residual) < allowed))
            step = newton.least_squares(np.vstack([matrix, normal]), -np.append(residual, 0))
            if balanced and (was_balanced or np.abs(step).max() < CANCELLED):
                return node
            node, was_balanced = node.moved(newton.damped(step, 2)), balanced
        return None


def between(start: Vertex, end: Vertex, share: float = 0.5) -> Vertex | None:
    """The branch's point at `share` of the way along a chord."""
    chord = start.to(end)
    guess = start.moved(share * chord)
    found = guess.corrected(chord)
    is_near = found and np.linalg.norm(guess.to(found)) < 0.5 * np.linalg.norm(chord) + SAME
    return found if is_near else None


def passes_through(nodes: list[Vertex], target: Vertex) -> bool:
    if not nodes[0].shares_face(target):
        return False
    offsets = np.array([node.to(target) for node in nodes])
    if np.abs(offsets).max(axis=1).min() < RESOLUTION:
        return True
    chords = offsets[:-1] - offsets[1:]
    lengths = np.linalg.norm(chords, axis=1)
    shares = np.sum(offsets[:-1] * chords, axis=1) / lengths**2
    gaps = np.linalg.norm(offsets[:-1] - shares.clip(0, 1)[:, None] * chords, axis=1)
    near = (between(nodes[i], nodes[i + 1], shares[i]) for i in np.flatnonzero(gaps < lengths / 5))
    return any(node and np.abs(node.to(target)).max() < 10 * SAME for node in near)


def _has_left(nodes: list[Vertex], tangent: np.ndarray, *, stuck: bool) -> bool:
    """Whether the branch has in effect reached a boundary of its face, or infinity."""
    y, scale = nodes[-1].y, max(nodes[0].system.scale, nodes[0].y.max())
    if y.max() > HUGE * scale or np.any((y > 0) & (y < _VANISHED * scale)):
        return True
    if abs(tangent[-1]) > (10 * SAME if stuck else AGREEMENT):
        return False
    seen = np.array([node.y for node in nodes])
    falling, rising = tangent[:-1] < -0.05, tangent[:-1] > 0.05
    vanished = y < RESOLUTION * np.maximum(y.max(), seen.max(axis=0))
    if stuck and np.any(rising & (y > scale / NUDGE)):
        return True
    return bool(falling.any() and vanished[falling].all() and not rising.any())


def _step(
    node: Vertex, tangent: np.ndarray, length: float
) -> tuple[Vertex, np.ndarray, bool] | None:
    """The next node, its tangent and whether it ends the range. None if the step is too long."""
    limits = node.span.q(node.span.low), node.span.q(node.span.high)
    ahead = node.q + length * tangent[-1]
    is_last = not limits[0] < ahead < limits[1]
    if is_last:
        length = (np.clip(ahead, *limits) - node.q) / tangent[-1]
    guess = node.moved(length * tangent)
    found = guess.corrected(np.eye(len(tangent))[-1] if is_last else tangent)
    if found is None or np.linalg.norm(guess.to(found)) > 0.15 * abs(length) + RESOLUTION:
        return None
    turned = found.tangent(tangent)
    is_inside = is_last or limits[0] < found.q < limits[1]
    return (found, turned, is_last) if is_inside and turned @ tangent > 0.985 else None


def _round_corner(node: Vertex, tangent: np.ndarray) -> tuple[Vertex, np.ndarray, bool] | None:
    """Past a kink, where a rate such as min(I, capacity) changes its formula."""
    beyond = node.moved(SAME * tangent)
    if not np.isfinite(beyond.linearised[1]).all():
        return None
    onward = beyond.tangent(tangent)
    for direction in (onward, -onward):
        guess = node.moved(10 * SAME * direction)
        found = guess.corrected(direction)
        if found and np.linalg.norm(guess.to(found)) < SAME and direction @ tangent > SAME - 1:
            return found, found.tangent(direction), False
    return None


def _follow(start: Vertex, tangent: np.ndarray) -> tuple[list[Vertex], str]:
    """The nodes in one direction, and why they end: "end", "loop" or "stalled"."""
    nodes, span, length, corners = [start], start.span, 0.02, 0
    for _ in range(_MOST_STEPS):
        node = nodes[-1]
        across = (span.high - span.low) / 50 / span.slope(node.q) / (abs(tangent[-1]) + TRACE)
        # Nothing is left to resolve where the branch runs straight to a boundary or to p = 0.
        is_plain = abs(tangent[-1]) < NUDGE or abs(node.p) < NUDGE * span.high
        length = min(length, across, 0.8 if is_plain else 0.25)
        taken = _step(node, tangent, length)
        if taken is None and length > _SHORTEST:
            length /= 2.5
            continue
        if taken is None:
            if _has_left(nodes, tangent, stuck=True):
                return nodes, "end"
            corners, length = corners + 1, NUDGE
            if corners > 10 or (taken := _round_corner(node, tangent)) is None:
                return nodes, "stalled"
        found, tangent, is_last = taken
        if len(nodes) > 4 and passes_through([node, found], start):
            return [*nodes, start], "loop"
        if np.abs(node.to(found)).max() > ROUNDING:
            nodes.append(found)
        if is_last or _has_left(nodes, tangent, stuck=False):
            return nodes, "end"
        length *= 1.7
    return nodes, "stalled"


def trace(seed: Vertex, heading: np.ndarray) -> tuple[list[Vertex], list[Vertex]]:
    """The whole branch through `seed`, and the nodes at which it could not be followed further."""
    tangent = seed.tangent(heading)
    if not np.isfinite(tangent).all():
        return [seed], [seed]
    onward, ending = _follow(seed, tangent)
    if ending == "loop":
        return onward, []
    back, other = _follow(seed, -tangent)
    stalls = [nodes[-1] for nodes, why in ((back, other), (onward, ending)) if why == "stalled"]
    return back[:0:-1] + onward, stalls
