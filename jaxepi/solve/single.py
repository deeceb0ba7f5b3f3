"""One solve through Diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, PyTree

from jaxepi.core import events, stoichiometry, structure, switches
from jaxepi.core.model import Model
from jaxepi.solve import system, tolerances
from jaxepi.solve.controllers import StepController, SwitchController
from jaxepi.solve.differentiate import either_mode
from jaxepi.solve.events import ENDLESS, EventController, EventSolver
from jaxepi.solve.implicit import StageDerivatives
from jaxepi.solve.problem import InitialValueProblem
from jaxepi.solve.system import NO_TOTALS, Peaks, Run, Status, Totals
from jaxepi.solve.watcher import PeakWatcher

EXPLICIT = diffrax.Tsit5()
IMPLICIT = diffrax.Kvaerno5()


def _slope(
    totals: Totals, steer: Callable[[Model, Array], Model], t: Array, y: Array, model: Model
) -> Array:
    model = steer(model, t)
    slopes = stoichiometry.flatten(system.slopes(model, totals, t, system.rows_of(model, y)))
    return totals.kept(slopes, structure.size(model))


def _not_finite(t: Array, y: Array, args: Model, **_: object) -> Array:
    return ~jnp.all(jnp.isfinite(y))


def _with_root_finder(
    solver: diffrax.AbstractSolver, model: Model, y0: Array, rtol: PyTree
) -> diffrax.AbstractSolver:
    """Give an implicit solver a root finder that converges, unless the user chose one.

    Left alone it would take the tolerance of the infected, which is below the rounding error of
    fast flows, and reject most steps.
    """
    finder = getattr(solver, "root_finder", None)
    if finder is None or eqx.is_array_like(finder.atol):
        return solver
    atol: Any = jax.lax.stop_gradient(tolerances.coarse(model, y0, rtol))
    return eqx.tree_at(lambda s: s.root_finder, solver, optimistix.Chord(rtol, atol))


def _solve(
    problem: InitialValueProblem, *, adjoint: diffrax.AbstractAdjoint, totals: Totals, peaks: Peaks
) -> Run:
    ts, settings = problem.ts, problem.settings
    model = switches.separated(problem.model, ts)
    y0, atol = system.start(model, problem.y0, totals, settings.rtol, settings.atol)
    rtol, atol, span = jax.lax.stop_gradient((settings.rtol, atol, jnp.abs(ts).max()))
    solver = _with_root_finder(settings.solver or EXPLICIT, model, problem.y0, rtol)
    # `isinstance` would also say yes to a wrapper round such a solver.
    if issubclass(type(solver), diffrax.AbstractDIRK):
        solver = StageDerivatives(solver)
    controller = StepController(rtol=rtol, atol=atol, dtmin=tolerances.shortest_step(span))
    if switches.has_switches(model):
        controller = SwitchController(controller, ts[-1] - 4 * switches.margin(ts[-1]))  # pyright: ignore[reportCallIssue]
    jumps = switches.breakpoints(model).astype(ts.dtype)
    # Implicit solvers interpolate less well than they step, so they land on each output.
    stops = ts if isinstance(solver, diffrax.AbstractImplicitSolver) else None
    if jumps.size or stops is not None:
        controller = diffrax.ClipStepSizeController(
            controller, stops, jumps if jumps.size else None
        )
    if watched := system.watcher(model, peaks):
        solver = PeakWatcher(solver, watched)
    if has_events := events.pulses(model) or events.triggers(model):
        slack = 8 * switches.margin(span) + 1e-4 * jnp.asarray(rtol * (ts[-1] - ts[0]), ts.dtype)
        solver = EventSolver(solver, totals, problem.steer, span, jax.lax.stop_gradient(slack))
        controller = EventController(controller, span, solver.slack)  # pyright: ignore[reportCallIssue]
    solved: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(eqx.Partial(_slope, totals, problem.steer)),
        solver,
        ts[0],
        ts[-1],
        None,
        y0,
        model,
        saveat=diffrax.SaveAt(ts=ts, solver_state=bool(peaks)),
        stepsize_controller=controller,
        adjoint=adjoint,
        event=diffrax.Event(_not_finite),
        max_steps=settings.max_steps + (0 if stops is None else len(stops)),
        throw=False,
    )
    ok = (solved.result == diffrax.RESULTS.successful) & jnp.all(jnp.isfinite(solved.ys))
    ran_out = solved.result == diffrax.RESULTS.max_steps_reached
    status = jnp.where(
        ok, Status.SOLVED, jnp.where(ran_out, Status.TOO_MANY_STEPS, Status.NOT_FINITE)
    )
    if has_events:
        status = jnp.where(solved.result == ENDLESS, Status.ENDLESS_SWITCHING, status)
    kept = system.without_negative_dust(solved.ys, y0)
    peak = (
        (solved.solver_state[0] if has_events else solved.solver_state)[1]
        if peaks
        else (None, None)
    )
    ys, value, time = (system.void_unless(ok, part) for part in (kept, *peak))
    return Run(ys, status, solved.stats["num_steps"], value, time)


@eqx.filter_jit
def solve(problem: InitialValueProblem, totals: Totals = NO_TOTALS, peaks: Peaks = False) -> Run:
    """The state and `totals` at each time, and the `peaks` between them."""
    using = functools.partial(functools.partial, _solve, totals=totals, peaks=peaks)
    if problem.settings.adjoint is not None:
        return using(adjoint=problem.settings.adjoint)(problem)
    forward, both = using(adjoint=diffrax.ForwardMode()), using(adjoint=diffrax.DirectAdjoint())
    return either_mode(forward, both)(problem)
