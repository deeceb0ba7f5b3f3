"""Branches of equilibria across a parameter's range, and the points where they change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.bifurcation.branch_switching import BranchSearch, Curve, ordinary_values
from jaxepi.analysis.bifurcation.continuation import Span, Vertex
from jaxepi.analysis.bifurcation.results import BifurcationPoint, Bifurcations, Branch, listed
from jaxepi.analysis.system import Autonomous, known_start, prepare, quietly
from jaxepi.analysis.tolerances import AGREEMENT, CANCELLED, NUDGE, RESOLUTION, SAME
from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.values import check_range, one_number


def checked_range(model: Model, vary: Mapping[str, Sequence[float]]) -> tuple[str, float, float]:
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError('Vary exactly one parameter, as in {"beta": (0.1, 2)}.')
    ((name, ends),) = vary.items()
    if inputs.is_start(model, name):
        raise InputError(f"{name} is a compartment. Vary a parameter.")
    if np.shape(ends) != (2,):
        raise InputError(f"Give {name} the two ends of its range, as in (0.1, 2).")
    low, high = sorted(one_number(f"An end of the range of {name}", end) for end in ends)
    check_range(f"An end of the range of {name}", [low, high], inputs.bounds(model, name))
    if high - low <= AGREEMENT * max(abs(low), abs(high)):
        raise InputError(f"The range of {name} is empty. Give it two different ends.")
    return name, low, high


def _span(low: float, high: float, bounds: tuple[float, float]) -> Span:
    """A hair wider, to catch a point on an end, but short of zero, where a model changes form."""
    low = max(low - RESOLUTION * abs(low), bounds[0]) or CANCELLED * high
    high = min(high + RESOLUTION * abs(high), bounds[1])
    return Span(low, high, low if low > 0 else NUDGE * max(-low, high))


def _branch(curve: Curve, system: Autonomous, ends: tuple[float, float]) -> Branch:
    rows = [(node, node.spectrum.stability) for node in curve.nodes]
    for crossing, _ in reversed(curve.points):
        rows.insert(crossing.after + 1, (crossing.node, "non_hyperbolic"))
    states = np.array([system.shown(node.y) for node, _ in rows])
    return Branch(
        np.clip([node.p for node, _ in rows], *ends),
        dict(zip(system.names, states.T, strict=True)),
        np.array([stability for _, stability in rows]),
    )


def _points(search: BranchSearch, ends: tuple[float, float]) -> tuple[BifurcationPoint, ...]:
    """Each point once, though every branch through it may have found it."""
    found = [point for branch in search.branches for point in branch.points]
    # Where branches meet, the one that sees the most eigenvalues cross knows best.
    found.sort(key=lambda point: (-point[0].count, point[1].type == "degenerate"))
    seen: list[Vertex] = []
    points = []
    for (node, *_), form in found:
        is_old = any(
            old.shares_face(node) and abs(old.q - node.q) < SAME and abs(old.to(node)).max() < NUDGE
            for old in seen
        )
        if not is_old:
            seen.append(node)
            value, state = float(np.clip(node.p, *ends)), search.system.named(node.y)
            others = np.argsort(np.abs(node.spectrum.values.real))[1 + (form.type == "hopf") :]
            attracting = bool(np.all(node.spectrum.signs[others] < 0))
            points.append(BifurcationPoint(form.type, value, state, *form[1:4], attracting))
    return tuple(sorted(points, key=lambda point: point.value))


def _shortfalls(search: BranchSearch, name: str) -> list[str]:
    # As a rate such as waning nears zero, equilibria merge into a continuum. That is no failure.
    stalls = [node for node in search.stalls if abs(node.p) > RESOLUTION * search.span.high]
    doubts = [f"A branch could not be followed past {name} = {listed(stalls)}."] if stalls else []
    if not search.complete:
        doubts.append("There are too many branches to follow them all, so some may be missing.")
    return doubts


@quietly
def bifurcate(
    model: Model,
    init: inputs.Init,
    vary: Mapping[str, Sequence[float]],
    *,
    proportions: bool = False,
    t: float | None = None,
    cycles: bool = False,
) -> Bifurcations:
    """Follow every branch of equilibria of `model` across `vary`, such as `{"beta": (0.1, 2)}`.

    Branches start from searches along the range and from each branch point, and are followed round
    folds by pseudo-arclength continuation. `init`, `proportions` and `t` are as for `equilibria`.

    At a simple zero eigenvalue with right and left vectors v and w, Sotomayor's theorem gives a
    fold if w.f_p and w.D2f(v,v) are not zero. If w.f_p is zero and w.Df_p v is not, it gives a
    transcritical point (backward if w.D2f(v,v) > 0), or a pitchfork where that term vanishes.

    With `cycles`, it also follows the cycles born at each Hopf point. If the rates repeat, it
    follows the cycles that they force, in place of equilibria.

    >>> import jaxepi as je
    >>> found = je.bifurcate(je.models.SIS(c=1, d=1), {"S": 1, "I": 1}, {"beta": (1, 4)})
    >>> [(p.type, p.direction, round(p.value, 9)) for p in found.points]
    [('transcritical', 'forward', 2.0)]
    """
    model = inputs.with_arrays(model)
    known_start(model, init, pulses=cycles)
    name, low, high = checked_range(model, vary)
    span = _span(low, high, inputs.bounds(model, name))
    values = ordinary_values(span)
    if cycles:
        from jaxepi.analysis.periodic import branches as periodic

        varied = paths.put(model, {name: np.asarray(values[0])})
        if frozen.held_at(varied, 0):
            return periodic.forced(varied, init, name, (low, high), proportions=proportions, t=t)
        return periodic.with_cycles(bifurcate(model, init, vary, proportions=proportions, t=t))
    system = prepare(model, init, t=t, proportions=proportions, vary=name, values=values)
    search = BranchSearch(system, span)
    if not search.branches:
        raise SolveError(
            f"No equilibrium was found for {name} from {low:g} to {high:g}. Check the flows of "
            "birth and death."
        )
    doubts = _shortfalls(search, name)
    for doubt in doubts:
        warn(doubt)
    notes = [*system.notes, *doubts]
    if search.outside:
        notes.append(
            f"At {name} = {listed(search.outside)} a further eigenvalue of an unstable boundary "
            "state changes sign. No non-negative branch starts there, so it is not listed."
        )
    if any(branch.dimension for branch in search.branches):
        notes.append("Some equilibria form a continuum, and one member of it was followed.")
        if not proportions and not system.totals.weights.size:
            notes.append("The population's size is free: try the analysis in proportions.")
    branches = tuple(_branch(curve, system, (low, high)) for curve in search.branches)
    return Bifurcations(
        name, (low, high), _points(search, (low, high)), branches, tuple(notes), system
    )
