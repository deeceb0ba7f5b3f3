"""The next-generation matrix of van den Driessche and Watmough, and R0."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis import frozen
from jaxepi.analysis.reproduction.disease_free import DiseaseFree, disease_free
from jaxepi.analysis.reproduction.spectral_radius import spectral_radius
from jaxepi.core import dynamics, events, inputs, stoichiometry, structure
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.values import as_array, is_traced

UNSTEADY = "This population grows or shrinks without limit. R0 is for its starting size."


def check_infected(model: Model) -> None:
    if not model.infected:
        raise InputError(
            f"{model.name} does not say which compartments are infected. List them as `infected` "
            "in the model, or pass --infected (infected=[...] in load_model)."
        )
    if not any(flow.infection for flow in structure.flows_of(model)):
        raise InputError(
            f"No flow of {model.name} is a new infection. Add a flow from an uninfected to an "
            "infected compartment, or mark one with infection=True."
        )
    if len(model.infected) == len(model.compartments):
        raise InputError(
            f"Every compartment of {model.name} is infected. Leave the susceptible out."
        )


def linearised(model: Model, t: Array, y: Array) -> tuple[Float[Array, "m m"], Float[Array, "m m"]]:
    """F and V: the Jacobians of new infections and of net transitions out, among the infected."""
    infected = np.flatnonzero(structure.mask(model, model.infected))

    def split(x: Array) -> tuple[Array, Array]:
        flows = dynamics.evaluate(model, t, y.at[infected].set(x))
        parts = stoichiometry.new_infections, stoichiometry.transitions
        new, leaving = (part(model.compartments, flows)[infected] for part in parts)
        return new, leaving

    return jax.jacfwd(split)(y[infected])


def generations(model: Model, f: Array, v: Array) -> Float[Array, "k k"]:
    """F V^-1 among the compartments that new infections enter. The rest add zero eigenvalues."""
    targets = {flow.target for flow in structure.flows_of(model) if flow.infection}
    entered = np.flatnonzero(structure.mask(model, targets)[structure.mask(model, model.infected)])
    if len(v) == 1:
        return f / v
    return f[entered] @ jnp.linalg.solve(v, jnp.eye(len(v), dtype=v.dtype)[:, entered])


class Reproduction(NamedTuple):
    """`imported` is True where cases arise with nobody infected."""

    value: Array
    matrix: Array
    start: DiseaseFree
    imported: Array


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def reproduction(model: Model, y0: Array, t: Array) -> Reproduction:
    """R0 from a flat state, unchecked. It is NaN wherever the method fails."""
    start = disease_free(model, y0, t)
    matrix = generations(model, *linearised(model, t, start.state))
    slack = jnp.sqrt(jnp.finfo(matrix.dtype).eps) * jnp.max(jnp.abs(matrix))
    valid = start.found & jnp.all(jnp.isfinite(matrix)) & jnp.all(matrix >= -slack)
    value = spectral_radius(matrix) * jnp.where(valid, 1, jnp.nan)
    arising = dynamics.derivative(model, t, start.state)[structure.mask(model, model.infected)]
    return Reproduction(value, matrix, start, jnp.any(arising > 0))


def r0(model: Model, init: inputs.Init, *, t: ArrayLike | None = None) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of F V^-1 at the disease-free state.

    F holds the rates of new infection in `model` and V those of every other move, each
    differentiated with respect to the infected compartments. `init` fixes the population where the
    model leaves it free; its infected and recovered count as susceptible. Rates that change with
    time are held at their values at `t`; if that is not given, at 0, with a warning.

    Works under `jit`, `vmap`, `grad` and `hessian`, where a failure gives NaN.

    >>> import jaxepi as je
    >>> round(float(je.r0(je.models.SIRVital(beta=1.5, gamma=0.4, mu=0.1), {"S": 99, "I": 1})), 9)
    3.0
    """
    model = inputs.with_arrays(model)
    y0 = inputs.initial_state(model, init)
    events.refuse(model, "R0")
    check_infected(model)
    found = reproduction(model, y0, as_array("t", 0.0 if t is None else t))
    if not is_traced(found):
        explain(found)
        if t is None:
            frozen.chosen_time(model, t)
    return found.value


def explain(found: Reproduction) -> list[str]:
    """Raise if a known result is no R0. Warn of each assumption that fails, and list those."""
    start = found.start
    if not start.found:
        raise SolveError(
            "Without infection this population does not settle: it grows or dies out. R0 needs a "
            "disease-free equilibrium, so check the flows of birth and death."
        )
    if not np.any(start.state):
        raise InputError('The population is empty. Give its size in init, as in {"S": 1000}.')
    if not np.isfinite(found.matrix).all():
        raise SolveError(
            "R0 is not finite: the infected never leave some compartment, or a rate has no slope "
            "at zero infections. Give every infected compartment a way out."
        )
    if np.isnan(found.value):
        raise SolveError(
            "The next-generation matrix has negative entries, so R0 is not defined. A flow that "
            "creates infections is probably counted as a transition: mark it infection=True."
        )
    doubts = []
    if not start.steady:
        doubts.append(UNSTEADY)
    if found.imported:
        doubts.append(
            "Cases arise even with nobody infected, so there is no disease-free equilibrium. R0 "
            "counts local spread only, and R0 < 1 does not end the infection."
        )
    for doubt in doubts:
        warn(doubt)
    return doubts
