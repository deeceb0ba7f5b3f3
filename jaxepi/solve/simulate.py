"""Running one model forward in time."""

from collections.abc import Sequence

import diffrax
import numpy as np
from jaxtyping import ArrayLike

from jaxepi.core import inputs, switches
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import as_array, checked_count, is_traced
from jaxepi.solve import diagnostics, tolerances
from jaxepi.solve.single import EXPLICIT, InitialValueProblem, Settings
from jaxepi.solve.solution import Solution
from jaxepi.solve.stiff import solve_checked

# A solver of low order would need millions of steps for the usual 1e-8.
_RTOL_BY_ORDER = {1: 1e-6, 2: 1e-6, 3: 1e-7}


def simulate(
    model: Model,
    init: inputs.Init,
    ts: ArrayLike | Sequence[float],
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = tolerances.MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Solution:
    """Solve `model` from the state `init` at `ts[0]`, and report it at each of `ts`.

    The equations are dy/dt = N v(t, y), for the rates v of the flows and their stoichiometry N.
    A step is kept if the root mean square of error / (atol + rtol |y|) is at most 1. Works under
    `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    - `init`: starting values by compartment. Those left out start at 0.
    - `ts`: the output times, ascending.
    - `solver`: any Diffrax solver. The default is Tsitouras's 5(4) pair (2011); outside `jit`,
      `vmap` and `grad`, a model that proves stiff is solved again by Kværnø's 5(4) (2004).
    - `rtol`, `atol`: the error allowed in a step. `rtol` is 1e-8 by default, and `atol` follows
      the population's size, so that counts and proportions give the same curve.
    - `max_steps`: the steps after which a solver gives up.
    - `adjoint`: a Diffrax adjoint, to use in place of the automatic choice.

    >>> import jaxepi as je
    >>> run = je.simulate(je.models.SIR(beta=1.67, gamma=0.44), {"S": 762, "I": 1}, range(15))
    >>> round(float(run.peak("I").value))
    294
    """
    model = inputs.with_arrays(model)
    y0, ts = inputs.initial_state(model, init), inputs.times(ts)
    switches.check(model, ts)
    chosen = _adaptive(EXPLICIT if solver is None else solver)
    default = _RTOL_BY_ORDER.get(chosen.order(diffrax.ODETerm(model.vector_field)), 1e-8)
    atol = tolerances.checked_atol(atol)
    settings = Settings(
        chosen,
        as_array("rtol", tolerances.checked_rtol(rtol, default, y0.dtype)),
        None if atol is None else as_array("atol", atol),
        checked_count("max_steps", max_steps),
        adjoint,
    )
    problem, run = solve_checked(InitialValueProblem(model, y0, ts, settings), retry=solver is None)
    if not is_traced((problem, run)):
        diagnostics.warn_of_doubts(problem, np.asarray(run.ys))
    return Solution(problem, run.ys, run.status)


def _adaptive(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """`solver`, with step doubling if it has no error estimate of its own."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a Diffrax solver such as diffrax.Dopri8(), not {solver!r}."
        )
    if solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(
            f"{type(solver).__name__} is for split or stochastic equations. Choose a solver for "
            "plain ODEs, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )
    return (
        solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)
    )
