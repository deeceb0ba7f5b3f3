"""Saying why a solve failed, and what is doubtful about one that did not."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxepi.core import dynamics, events, structure
from jaxepi.core.errors import warn
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model
from jaxepi.core.stoichiometry import legs
from jaxepi.solve import tolerances
from jaxepi.solve.problem import InitialValueProblem
from jaxepi.solve.system import Status

_evaluate: Callable[..., list[Flow]] = eqx.filter_jit(dynamics.evaluate)


def failure(problem: InitialValueProblem, status: int) -> str:
    triggers = " or ".join(trigger.name for trigger in events.triggers(problem.model))
    if status == Status.ENDLESS_SWITCHING:
        return f"{triggers} switches on and off without end. Set `until` apart from its threshold."
    if status == Status.TOO_MANY_STEPS and triggers:
        return (
            f"The solve did not finish in {problem.settings.max_steps:,} steps. If {triggers} "
            "switches on and off very often, set `until` further from its threshold. Otherwise "
            "raise max_steps or rtol, or shorten the span."
        )
    if status == Status.TOO_MANY_STEPS:
        solver = problem.settings.solver
        return (
            f"{type(solver).__name__ if solver else 'Tsit5'} did not finish in "
            f"{problem.settings.max_steps:,} steps. If the model is stiff (some rates far faster "
            "than others), pass an implicit solver such as solver=diffrax.Kvaerno5(). Otherwise "
            "raise max_steps or rtol, or shorten the span."
        )
    for flow in _evaluate(problem.model, problem.ts[0], problem.y0):
        if not np.isfinite(flow.rate).all():
            return (
                f"The flow {flow.name!r} is not finite at the start. Check its rate; where it "
                "divides by a population that may be empty, use je.ratio."
            )
    return (
        "The solution stopped being finite. Look for a flow that grows without limit, divides by "
        "zero, or takes the root or logarithm of a negative number."
        + (" A pulse's share must be from 0 to 1." if events.pulses(problem.model) else "")
    )


def warn_of_doubts(problem: InitialValueProblem, ys: np.ndarray) -> None:
    settings, infected = problem.settings, structure.mask(problem.model, problem.model.infected)
    # Most solves are far from either doubt, which a bound on the tolerance shows at little cost.
    largest = np.asarray(settings.rtol) * max(1, np.asarray(problem.y0).sum())
    bound = tolerances.INFECTED_FLOOR * largest if settings.atol is None else settings.atol
    if ys.min() >= 0 and (not infected.any() or (ys[:, infected] > 100 * bound).any(1).all()):
        return
    atol, coarse = _tolerances(problem.model, problem.y0, settings.rtol, settings.atol)
    _warn_of_drains(problem, ys, noise=100 * float(coarse))
    _warn_of_lost_infections(problem, ys, np.asarray(atol))


@eqx.filter_jit
def _tolerances(model: Model, y0: Array, rtol: Array, atol: Array | None) -> tuple[Array, Array]:
    fine = tolerances.absolute(model, y0, rtol, atol)
    return fine, jnp.maximum(fine.max(), tolerances.coarse(model, y0, rtol))


def _warn_of_drains(problem: InitialValueProblem, ys: np.ndarray, noise: float) -> None:
    model, below = problem.model, ys < -noise
    if not below.any():
        return
    step, entry = np.argwhere(below)[0]
    compartment, *group = np.unravel_index(entry, structure.shape(model))
    name = model.compartments[compartment]
    culprits = []
    # The flow may have stopped by the time an output shows its effect.
    for t in np.linspace(problem.ts[max(step - 1, 0)], problem.ts[step], 9):
        for flow in legs(_evaluate(model, np.asarray(t), np.maximum(ys[step], 0))):
            rate = np.asarray(flow.rate)[tuple(group)]
            if (flow.source == name and rate > 0) or (flow.target == name and rate < 0):
                culprits.append(repr(flow.name))
    cause = (
        f"the flow {' and '.join(dict.fromkeys(culprits))} drains it even when it is empty. "
        f"Make that rate vanish with {name}, as in min(doses, 10 * {name})."
        if culprits
        else "a flow drains it when it is empty, or the tolerances are too loose."
    )
    label = structure.state_names(model)[entry]
    warn(f"{label} is negative ({ys[step, entry]:.4g}) at t = {float(problem.ts[step]):g}: {cause}")


@eqx.filter_jit
def _jacobians(model: Model, ts: np.ndarray, ys: np.ndarray) -> Array:
    infected = np.flatnonzero(structure.mask(model, model.infected))

    def jacobian(t: PyTree, y: PyTree) -> Array:
        def slope(x: Array) -> Array:
            return dynamics.derivative(model, t, y.at[infected].set(x))[infected]

        return jax.jacfwd(slope)(0 * y[infected])

    return jax.vmap(jacobian)(ts, ys)


def _warn_of_lost_infections(
    problem: InitialValueProblem, ys: np.ndarray, atol: np.ndarray
) -> None:
    """Below `atol` the number infected is noise, and so is the timing of any wave it starts."""
    infected = structure.mask(problem.model, problem.model.infected)
    resolved = np.any(ys[:, infected] > 100 * atol[infected], axis=1)
    seeded = np.cumsum(np.any(ys[:, infected] > 0, axis=1)) > 0
    lost = np.flatnonzero(seeded & ~resolved)
    if not lost.size:
        return
    sample = np.linspace(lost[0], len(ys) - 1, 8).astype(int)
    ts = np.asarray(problem.ts)
    jacobians = np.nan_to_num(_jacobians(problem.model, ts[sample], ys[sample]))
    growth = np.linalg.eigvals(jacobians).real.max()
    if resolved[lost[0] :].any() or growth * (ts[-1] - ts[lost[0]]) > 1:
        warn(
            f"By t = {ts[lost[0]]:g} infections are down to what the solver can resolve (about "
            f"{100 * atol[infected].max():.1g}), and could grow again later, so a later wave may "
            "be mistimed or missing. Pass a smaller atol, such as 1e-100, or add importation."
        )
