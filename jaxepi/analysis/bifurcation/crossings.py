"""Where along a branch an eigenvalue crosses the imaginary axis."""

from typing import NamedTuple

import numpy as np

from jaxepi.analysis.bifurcation.continuation import Vertex, between
from jaxepi.analysis.stability.spectrum import Spectrum
from jaxepi.analysis.tolerances import NUDGE, RESOLUTION

_REFINEMENTS = 7


class Crossing(NamedTuple):
    """`count` eigenvalues cross at `node`, which comes after the branch's node number `after`.

    `speed` is the mean slope of their real part in the parameter nearby. The branch `turns` back in
    the parameter at a fold, and the eigenvalue `jumps` at a kink.
    """

    node: Vertex
    after: int
    heading: np.ndarray
    count: int
    speed: float
    turns: bool
    jumps: bool


def _moving(node: Vertex, dimension: int) -> Spectrum:
    """The spectrum without the zeros that a continuum has all along."""
    values, margins = node.spectrum
    kept = np.sort(np.argsort(np.abs(values), kind="stable")[dimension:])
    return Spectrum(values[kept], margins[kept])


def _table(nodes: list[Vertex], dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Real parts and signs. Sorted, each column is continuous along the branch."""
    spectra = [_moving(node, dimension) for node in nodes]
    return np.array([s.values.real for s in spectra]), np.array([s.signs for s in spectra])


def refined(nodes: list[Vertex], dimension: int) -> list[Vertex]:
    """More nodes wherever a real part dips towards zero, as it may cross twice within one step."""
    for _ in range(_REFINEMENTS if len(nodes) > 2 else 0):
        parts, signs = _table(nodes, dimension)
        before, here, after = np.abs(parts[:-2]), np.abs(parts[1:-1]), np.abs(parts[2:])
        dips = (here <= np.minimum(before, after)) & (1.5 * here < np.maximum(before, after))
        dips &= (signs[:-2] * signs[1:-1] > 0) & (signs[1:-1] * signs[2:] > 0)
        wanted = {i + side for i in np.flatnonzero(dips.any(axis=1)) for side in (0, 1)}
        if not wanted:
            break
        nodes = list(nodes)
        for i in sorted(wanted, reverse=True):
            if middle := between(nodes[i], nodes[i + 1]):
                nodes.insert(i + 1, middle)
    return nodes


def _locate(nodes: list[Vertex], after: int, column: int, dimension: int) -> Crossing:
    """Bisection, whose chords hug the branch and so do not slip on to one that crosses it."""

    def part(node: Vertex) -> float:
        return _moving(node, dimension).values[column].real

    low, high = start, end = nodes[after : after + 2]
    heading = start.to(end) / np.linalg.norm(start.to(end))
    sides = start, end
    for halvings in range(40):
        length = np.linalg.norm(low.to(high))
        if length > NUDGE:
            sides = low, high
        if (length < RESOLUTION and halvings > 9) or (middle := between(low, high)) is None:
            break
        low, high = (middle, high) if (part(middle) > 0) == (part(low) > 0) else (low, middle)
    rise, gap = part(end) - part(start), part(high) - part(low)
    return Crossing(
        low.moved(low.to(high) * -part(low) / gap),
        after,
        heading,
        1,
        abs(np.divide(rise, end.p - start.p)),
        sides[0].tangent(heading)[-1] * sides[1].tangent(heading)[-1] < 0,
        abs(gap) > 0.1 * abs(rise),
    )


def crossings(nodes: list[Vertex], dimension: int) -> list[Crossing]:
    """Every crossing, in order along the branch. Those at one place are counted together."""
    parts, signs = _table(nodes, dimension)
    found: list[Crossing] = []
    for column in range(parts.shape[1]):
        definite = np.flatnonzero(signs[:, column])
        for turn in np.flatnonzero(np.diff(signs[definite, column])):
            first, last = definite[turn : turn + 2]
            after = first + np.flatnonzero(np.diff(parts[first : last + 1, column] > 0))[0]
            new = _locate(nodes, int(after), column, dimension)
            for i, old in enumerate(found):
                if np.abs(old.node.to(new.node)).max() < 2 * RESOLUTION:
                    found[i] = old._replace(count=old.count + 1)
                    break
            else:
                found.append(new)
    return sorted(found, key=lambda c: (c.after, np.linalg.norm(nodes[c.after].to(c.node))))
