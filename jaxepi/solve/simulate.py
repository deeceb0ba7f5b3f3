"""Running one model forward in time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxepi.core import inputs, switches
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import checked_count, is_traced
from jaxepi.solve import diagnostics, tolerances
from jaxepi.solve.options import as_chance, refuse_for_paths
from jaxepi.solve.problem import UNSTEERED, InitialValueProblem, Settings, output_times
from jaxepi.solve.solution import Solution
from jaxepi.solve.stiff import solve_checked

if TYPE_CHECKING:
    import diffrax

_Module = TypeVar("_Module")
# A solver of low order would need millions of steps for the usual 1e-8.
_RTOL_BY_ORDER = {1: 1e-6, 2: 1e-6, 3: 1e-7}


def simulate(
    model: Model,
    init: inputs.Init,
    ts: ArrayLike | Sequence[float],
    *,
    stochastic: str | None = None,
    dt: float | None = None,
    replicates: int | None = None,
    seed: int = 0,
    noise: Mapping[str, float | str] | None = None,
    max_events: float | None = None,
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

    With `stochastic`, each flow instead moves one person at a time, at its rate. The result is a
    `StochasticSolution`, and `init` must count whole people. It does not run under `jit`.

    - `stochastic`: "exact" draws every event, by Gillespie's method. "binomial" takes fixed steps,
      and draws how many leave each compartment by each way.
    - `dt`: the step of "binomial". Steps also end at output times, switches and pulses.
    - `replicates`: how many paths to draw, along a new first axis. By default there is one path,
      and no such axis.
    - `seed`: the same seed gives the same paths, which are those of a sweep's first member.
    - `noise`: for "binomial", gamma white noise on rates, as in `{"infection": 0.1}`. Each flow's
      intensity is a number, or the name of a parameter.
    - `max_events`: "exact" refuses a run that is expected to take more. By default, 2e9.

    >>> import jaxepi as je
    >>> run = je.simulate(je.models.SIR(beta=1.67, gamma=0.44), {"S": 762, "I": 1}, range(15))
    >>> round(float(run.peak("I").value))
    294
    """
    model = inputs.with_arrays(model)
    y0, ts = inputs.gathered(model, init), output_times(ts)
    switches.check(model, ts)
    chosen, default = (None, 1e-8) if solver is None else _adaptive(solver, model)
    given = y0, tolerances.checked_rtol(rtol, default, ts.dtype), tolerances.checked_atol(atol)
    # Known numbers stay on the host, as moving each would cost a third of a short solve.
    y0, *errors = jax.tree.map(lambda x: (jnp if is_traced(x) else np).asarray(x, ts.dtype), given)
    steps = checked_count("max_steps", max_steps)
    settings = _built(
        Settings, solver=chosen, rtol=errors[0], atol=errors[1], max_steps=steps, adjoint=adjoint
    )
    problem = _built(
        InitialValueProblem, model=model, y0=y0, ts=ts, settings=settings, steer=UNSTEERED
    )
    if chance := as_chance(stochastic, dt, replicates, seed, noise, max_events):
        from jaxepi.solve.replicates import sample

        limit = None if steps == tolerances.MAX_STEPS else steps
        refuse_for_paths(solver=solver, rtol=rtol, atol=atol, max_steps=limit, adjoint=adjoint)
        return sample(problem, chance, stacked=replicates is not None)
    problem, run = solve_checked(problem, retry=solver is None)
    if not is_traced(run):
        diagnostics.warn_of_doubts(problem, np.asarray(run.ys))
    return _built(Solution, _problem=problem, _ys=run.ys, _status=run.status)


def _built(kind: type[_Module], **fields: object) -> _Module:
    """An Equinox module without its constructor's checks, which take a sixth of a short solve."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def _adaptive(solver: diffrax.AbstractSolver, model: Model) -> tuple[diffrax.AbstractSolver, float]:
    """`solver`, with step doubling if it has no error estimate of its own, and its `rtol`."""
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a Diffrax solver such as diffrax.Dopri8(), not {solver!r}."
        )
    if solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(
            f"{type(solver).__name__} is for split or stochastic equations. Choose a solver for "
            "plain ODEs, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    return solver, _RTOL_BY_ORDER.get(solver.order(diffrax.ODETerm(model.vector_field)) or 0, 1e-8)
