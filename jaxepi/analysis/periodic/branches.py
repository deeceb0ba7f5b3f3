"""Cycles as `bifurcate` reports them."""

import dataclasses

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.bifurcation.branch_switching import ordinary_values
from jaxepi.analysis.bifurcation.continuation import Span
from jaxepi.analysis.bifurcation.results import BifurcationPoint, Bifurcations, CycleBranch, listed
from jaxepi.analysis.periodic import forcing
from jaxepi.analysis.periodic.cycles import MOST_REPEATS, CyclePoint, CycleSearch
from jaxepi.analysis.periodic.shooting import Orbit
from jaxepi.analysis.system import prepare
from jaxepi.analysis.tolerances import NUDGE, SAME
from jaxepi.core import inputs, switches
from jaxepi.core.errors import InputError, warn
from jaxepi.core.model import Model


def _branch(orbits: list[Orbit], ends: tuple[float, float]) -> CycleBranch:
    system = orbits[0].system
    paths = system.shown(np.array([orbit.path for orbit in orbits]))
    multipliers = np.array([orbit.modes[0] for orbit in orbits])
    excess = np.abs(multipliers).max(axis=1, initial=0) - 1
    stability = np.select([excess > SAME, excess < -SAME], ["unstable", "stable"], "non_hyperbolic")
    states, minima, maxima = (
        dict(zip(system.names, table.T, strict=True))
        for table in (paths[:, 0], paths.min(axis=1), paths.max(axis=1))
    )
    values, periods = np.array([(orbit.p, orbit.length) for orbit in orbits]).T
    return CycleBranch(
        values.clip(*ends), states, stability, periods, minima, maxima, multipliers, paths
    )


def _point(point: CyclePoint) -> BifurcationPoint:
    kind, orbit, attracting = point
    reason = "a multiplier passes 1, and the branch of cycles does not turn" * (
        kind == "degenerate"
    )
    state, quantities = orbit.system.named(orbit.y), {"period": orbit.length}
    path = orbit.system.shown(orbit.path)
    return BifurcationPoint(kind, orbit.p, state, None, quantities, reason, attracting, path)


def _joined(found: Bifurcations, search: CycleSearch) -> Bifurcations:
    name, doubts, notes = found.parameter, [], []
    if search.stalls:
        doubts.append(f"A cycle could not be followed past {name} = {listed(search.stalls)}.")
    if not search.complete:
        doubts.append("There are too many branches of cycles to follow them all.")
    for doubt in doubts:
        warn(doubt)
    if search.slow:
        notes.append(
            f"Near {name} = {listed(search.slow)} the period of a cycle keeps growing, as it would "
            "on meeting a saddle. It was followed no further."
        )
    doublings = [point.orbit for point in search.points if point.type == "period_doubling"]
    if longer := [orbit for orbit in doublings if 2 * orbit.repeats > MOST_REPEATS]:
        notes.append(f"The longer cycles born at {name} = {listed(longer)} were not followed.")
    points = list(found.points)
    for new in map(_point, search.points):
        # The two ends of a branch may both lead to one point.
        near = (old for old in points if old.type == new.type and old._path is not None)
        if not any(np.isclose(old.value, new.value, rtol=NUDGE / 100, atol=0) for old in near):
            points.append(new)
    return dataclasses.replace(
        found,
        points=tuple(sorted(points, key=lambda point: point.value)),
        notes=(*found.notes, *doubts, *notes),
        cycles=tuple(_branch(orbits, found.range) for orbits in search.branches),
    )


def with_cycles(found: Bifurcations) -> Bifurcations:
    """The diagram of a model whose rates are constant, with the cycles born at its Hopf points."""
    search = CycleSearch(found._system, *found.range)
    for point in (point for point in found.points if point.type == "hopf"):
        y = np.nan_to_num([*point.state.values()]) * found._system.unit
        search.from_hopf(y, point.value, point.quantities["frequency"])
    return _joined(found, search)


def forced(
    model: Model,
    init: inputs.Init,
    name: str,
    ends: tuple[float, float],
    *,
    proportions: bool,
    t: float | None,
) -> Bifurcations:
    """The diagram of a model whose rates repeat, which has cycles in place of equilibria."""
    if t is not None:
        raise InputError("Cycles follow the rates as they change. Leave out --at (t= in Python).")
    if proportions:
        frozen.refuse_events(model, "Cycles in proportions", but_pulses=False)
    if not (period := forcing.known_period(model)) > 0:
        raise InputError(f"{forcing.not_periodic(model)} So it has no cycles to follow.")
    # A total must hold between each two switches.
    edges = np.union1d(np.linspace(0, period, 6), switches.between(model, 0, period))
    switches.check(model, edges)
    times, values = (edges[1:] + edges[:-1]) / 2, ordinary_values(Span(*ends, 1))
    varied: dict = {"vary": name, "values": values, "times": times.tolist()}
    system = prepare(model, init, t=0.0, proportions=proportions, pulses=True, **varied)
    search = CycleSearch(system, *ends)
    search.from_simulations()
    note = (
        f"The model repeats every {period:g}, so cycles take the place of equilibria. Those "
        "without infection are not followed: they resist it if the periodic R0 is below 1."
    )
    return _joined(Bifurcations(name, ends, (), (), (note, *system.notes), system), search)
