"""Finding every branch in a range: by searches along it, and by switching at branch points."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxepi.analysis.bifurcation.continuation import Span, Vertex, passes_through, trace
from jaxepi.analysis.bifurcation.crossings import Crossing, crossings, refined
from jaxepi.analysis.bifurcation.normal_form import NormalForm, classify, leaves_orthant
from jaxepi.analysis.equilibrium import faces
from jaxepi.analysis.equilibrium.multistart import search
from jaxepi.analysis.system import Autonomous
from jaxepi.analysis.tolerances import NUDGE, RESOLUTION, SAME

MOST_BRANCHES = 150
_MOST_SEARCHES = 40
# Not round, so that no search falls on a value where the model happens to be degenerate.
_SHARES = np.array([0.5137, 0.2371, 0.7793, 0.0911])


class Curve(NamedTuple):
    nodes: list[Vertex]
    dimension: int
    points: list[tuple[Crossing, NormalForm]]


def ordinary_values(span: Span) -> list[float]:
    """Values inside the range, on an even scale and, if it is wide, on a logarithmic one."""
    values = list(span.low + (span.high - span.low) * _SHARES)
    low = max(span.low, SAME * span.high)
    if 0 < span.low < span.high / 30:
        values += list(low * (span.high / low) ** _SHARES[:3])
    return values


class BranchSearch:
    """`stalls` are where a branch could not be followed, and `complete` is False past a limit.

    At each of `outside`, a branch meets only equilibria that have negative entries.
    """

    def __init__(self, system: Autonomous, span: Span) -> None:
        self.system, self.span = system, span
        self.branches: list[Curve] = []
        self.stalls: list[Vertex] = []
        self.outside: list[Vertex] = []
        self._searched: list[float] = []
        values = ordinary_values(span)
        listed = [faces.invariant_faces(system, p) for p in values[:3]]
        self._faces = np.unique(np.concatenate([found for found, _ in listed]), axis=0)
        self._faces = self._faces[np.argsort(self._faces.sum(axis=1), kind="stable")]
        self.complete = all(complete for _, complete in listed)
        for p in values:
            self._search(p, continua=True)
        inset = RESOLUTION * (span.high - span.low)
        for p in (span.high - inset, span.low + min(inset, 10 * abs(span.low) or inset)):
            self._search(p)
        while len(self._searched) < _MOST_SEARCHES and (p := self._unsearched()) is not None:
            self._search(p)
        self.complete &= self._unsearched() is None

    def _unsearched(self) -> float | None:
        """Equilibria come and go only at bifurcations, so each gap between them gets a search."""
        marks = [crossing.node.p for branch in self.branches for crossing, _ in branch.points]
        for low, high in itertools.pairwise(sorted([self.span.low, *marks, self.span.high])):
            margin = 0.02 * (high - low)
            is_seen = any(low + margin < p < high - margin for p in self._searched)
            if not is_seen and high - low > SAME * max(abs(low), abs(high)):
                return low + _SHARES[0] * (high - low)
        return None

    def _search(self, p: float, *, continua: bool = False) -> None:
        self._searched.append(p)
        for root in search(self.system, self._faces, p, effort=0.35)[0]:
            seed = Vertex(self.system, self.span, root.y, self.span.q(p))
            # One member stands for a continuum.
            is_known = any(b.dimension and b.nodes[0].shares_face(seed) for b in self.branches)
            if not root.dimension or (continua and not is_known):
                self._add(seed, np.eye(len(root.y) + 1)[-1], root.dimension)

    def _add(self, seed: Vertex, heading: np.ndarray, dimension: int = 0) -> None:
        if any(passes_through(branch.nodes, seed) for branch in self.branches):
            return
        if len(self.branches) == MOST_BRANCHES:
            self.complete = False
            return
        nodes, stalls = trace(seed, heading)
        self.stalls += stalls
        nodes = refined(nodes, dimension)
        points = []
        for found in crossings(nodes, dimension):
            if leaves_orthant(found, dimension):
                self.outside.append(found.node)
            else:
                points.append((found, classify(found, dimension)))
        self.branches.append(Curve(nodes, dimension, points))
        for crossing, form in points:
            if form.null is not None:
                self._switch(crossing, form.null)

    def _switch(self, crossing: Crossing, null: np.ndarray) -> None:
        """Step off along the null vector, and follow the branch that is there."""
        node = crossing.node
        inside, entering = node.y > 0, (node.y == 0) & (null > 0)
        relative = np.append(np.where(inside, null / node.y, 0), 0)
        if entering.any():
            length = min(
                NUDGE / np.abs(relative).max(), NUDGE * (node.y.max() or self.system.scale)
            )
            face = faces.closure(self.system, (inside | entering)[None], node.p)[0]
            y = np.where(inside | entering, node.y + length * null, NUDGE * length * face)
            normal = np.append(entering & (null == null[entering].max()), 0.0)
            guess = Vertex(self.system, self.span, y, node.q)
        else:
            normal = relative - (relative @ crossing.heading) * crossing.heading
            guess = node.moved(0.01 * normal / np.linalg.norm(normal))
        seed = guess.corrected(normal, 30)
        if seed and self.span.low < seed.p < self.span.high:
            self._add(seed, normal)
