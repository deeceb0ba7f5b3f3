"""A model's derivatives in its state and its controls."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.control.shooting import Signature
from jaxepi.core import conserved, dynamics, stoichiometry, structure
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model


class Jacobians(NamedTuple):
    """The field f, with A = ∂f/∂y and B = ∂f/∂u.

    `gross` and `effects` are `slope` and `b` with no flow cancelling another: their scales.
    """

    slope: Float[np.ndarray, " state"]
    a: Float[np.ndarray, "state state"]
    b: Float[np.ndarray, "state control"]
    gross: Float[np.ndarray, " state"]
    effects: Float[np.ndarray, "state control"]


def or_one(scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, scales, 1)


class Linearisation(eqx.Module):
    """With `proportions`, the population's growth is taken out of every compartment.

    The entries in `counters` only count a flow. They are held still, and are not people.
    """

    model: Model
    controls: tuple[str, ...] = eqx.field(static=True)
    proportions: bool = eqx.field(static=True)
    counters: tuple[bool, ...] = eqx.field(static=True)

    @property
    def people(self) -> np.ndarray:
        return structure.people(self.model) & ~np.array(self.counters)

    def at(self, t: float, y: np.ndarray) -> Jacobians:
        return Jacobians(*map(np.asarray, _differentiate(self, np.asarray(t, float), y)))

    def invariants(self, total: float, span: float) -> conserved.Weights:
        """The totals that neither the field nor any column of B changes, at random states."""
        rng, size, change, turnover = np.random.default_rng(0), structure.size(self.model), [], []
        for _ in range(2 * size + 8):
            t, y = span * rng.uniform(), rng.uniform(0.1, 1, size)
            y *= total / (self.people @ y)
            local = self.at(t, y)
            if not all(np.isfinite(part).all() for part in local):
                raise SolveError(f"{self.model.name} has a rate that is not always finite.")
            if self.proportions:
                self._check_closed(t, y, local)
            change += [local.slope, *local.b.T]
            turnover += [local.gross, *local.effects.T]
        return conserved.invariants(np.array(change), np.array(turnover))

    def _check_closed(self, t: float, y: np.ndarray, local: Jacobians) -> None:
        """Shares have equations of their own if rates scale with the population, or it is fixed."""
        noise = 1e-10 * local.gross.max()
        if np.abs(local.a @ y - local.slope).max() <= noise:
            return
        if abs(self.people @ self.model.vector_field(t, y)) > noise:
            raise InputError(
                f"{self.model.name} has no equations in proportions, as its rates depend on the "
                "population's size. Work in its own units."
            )


@eqx.filter_jit
def _differentiate(system: Linearisation, t: PyTree, y: PyTree) -> tuple[Array, ...]:
    model, u = system.model, jnp.zeros(len(system.controls))
    people = system.people

    def rates(y: Array, u: Array) -> list[Flow]:
        now = Signature(system.controls, additive=True).controlled(model, t, u)
        return dynamics.evaluate(now, t, y)

    def field(y: Array, u: Array) -> Array:
        slope = stoichiometry.flatten(stoichiometry.net_change(model.compartments, rates(y, u)))
        if system.proportions:
            slope -= y * (people @ slope) / (people @ y)
        return jnp.where(np.array(system.counters), 0, slope)

    gross = functools.partial(stoichiometry.turnover, model.compartments)

    def effect(direction: Array) -> Array:
        return gross(jax.jvp(functools.partial(rates, y), (u,), (direction,))[1])

    a, b = jax.jacfwd(field, (0, 1))(y, u)
    effects = jax.vmap(effect, out_axes=1)(jnp.eye(len(u)))
    return field(y, u), a, b, gross(rates(y, u)), effects
