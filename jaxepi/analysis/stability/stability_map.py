"""Local stability for one member of a sweep, in pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxepi.analysis.equilibrium import newton
from jaxepi.analysis.reproduction.disease_free import disease_free
from jaxepi.analysis.tolerances import TRACE
from jaxepi.core import conserved, dynamics, structure
from jaxepi.core.model import Model

# The share of each population that is infected, or otherwise not healthy, at each start.
_PREVALENCES = (0.99, 0.8, 0.4, 0.05, 1e-3, 1e-6)
_INERTIAS = (0, 0.2, 0, 0.2, 0.05, 0)
_MOST_STEPS = 60


def _real_parts(matrix: Array) -> Array:
    finite = jnp.all(jnp.isfinite(matrix))
    return jnp.where(finite, jnp.linalg.eigvals(jnp.where(finite, matrix, 0)).real, jnp.nan)


def _disease_free_growth(jacobian: Array, infected: np.ndarray) -> Array:
    """The Jacobian is block triangular there, and its structural zeros are among the uninfected."""
    rest = jacobian[~infected][:, ~infected]
    settling = _real_parts(rest)
    is_zero = jnp.abs(settling) <= 64 * jnp.finfo(rest.dtype).eps * jnp.max(jnp.abs(rest))
    invading = _real_parts(jacobian[infected][:, infected])
    return jnp.max(jnp.append(invading, jnp.where(is_zero, -jnp.inf, settling)))


class _Scaled(NamedTuple):
    """The model in z = y / `scale`. `totals` are the weights that z keeps, or rows of zero.

    `projector` leaves each total as it is, and sends every direction within the totals to zero.
    """

    model: Model
    t: Array
    scale: Array
    moves: Array
    start: Array
    totals: Array
    projector: Array
    counters: Array


def _rates(model: Model, t: Array, scale: Array, z: Array) -> tuple[Array, ...]:
    """The rates and their slopes in z."""
    twice = jax.jacfwd(lambda z: (dynamics.flow_rates(model, t, z * scale),) * 2, has_aux=True)
    return twice(z)[::-1]


def _scaled(model: Model, y0: Array, free: Array, t: Array) -> _Scaled:
    ends, size = structure.stoichiometry_matrix(model), len(y0)
    members = conserved.populations(ends).astype(y0.dtype)
    scale = members.T @ (members @ free)
    scale = jnp.where(scale > 0, scale, jnp.sum(free))
    samples = 10 ** np.random.default_rng(0).uniform(-3, 0, (2 * size + 4, size))
    rates, slopes = jax.vmap(lambda z: _rates(model, t, scale, z))(samples.astype(y0.dtype))
    # A compartment that only counts a flow would never settle, so it is held still.
    counts = ~jnp.any(slopes != 0, axis=(0, 1)) & (ends >= 0).all(axis=1)
    moves = jnp.where(counts[:, None], 0, ends.astype(y0.dtype) / scale[:, None])
    rates = jnp.where(jnp.isfinite(rates).all(axis=1, keepdims=True), rates, 0)
    vectors, scales = conserved.null_space(rates @ moves.T, abs(rates) @ abs(moves.T))
    weights = vectors / scales
    totals = weights / abs(weights).max(axis=1, keepdims=True).clip(TRACE)
    start = jnp.where(counts, 0, y0 / scale)
    return _Scaled(model, t, scale, moves, start, totals, (vectors * scales).T @ weights, counts)


def _newton(system: _Scaled, z: Array, inertia: Array) -> tuple[Array, Array]:
    """Solve log(inflow / outflow) = 0 in log z, which has no root where the infection is absent.

    `inertia` makes the early steps follow the flow (pseudo-transient continuation), so that the
    fitter of two strains wins.
    """
    eps, moves, size = jnp.finfo(z.dtype).eps, system.moves, len(z)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, streak, count = state
        rates, slopes = _rates(*system[:3], z)
        terms, slopes = moves * rates, jnp.where(z > 0, slopes * z, 0)
        residual, matrix, _ = newton.balance(moves, rates, slopes, np.asarray(newton.RATIO))
        unfed = (terms <= 0) & ((moves <= 0) | jnp.all(slopes == 0, axis=1))
        drained = jnp.all(unfed, axis=1) & jnp.any(terms < 0, axis=1)
        residual = jnp.append(residual * ~drained, system.totals @ (z - system.start))
        matrix -= inertia * jnp.minimum(jnp.max(jnp.abs(residual)), 1) * jnp.diag(z > 0)
        stacked = [matrix * ~drained[:, None], system.totals * z]
        stacked.append(jnp.diag(jnp.where(drained | (z == 0), 1, eps**0.75)))
        q, r = jnp.linalg.qr(jnp.vstack(stacked))
        z *= jnp.exp(newton.damped(-solve_triangular(r, q[: 2 * size].T @ residual)))
        balanced = (jnp.max(jnp.abs(residual)) < 1e3 * eps) & ~jnp.any(drained)
        # What nothing feeds, or a strain that is losing, leaves the equations.
        return jnp.where(drained | (z < eps**1.5), 0, z), (streak + 1) * balanced, count + 1

    z, streak, _ = lax.while_loop(
        lambda state: (state[1] < 2) & (state[2] < _MOST_STEPS) & jnp.all(jnp.isfinite(state[0])),
        step,
        (z, jnp.asarray(0), jnp.asarray(0)),
    )
    return z, streak >= 2


def _endemic(model: Model, y0: Array, free: Array, t: Array) -> tuple[Array, Array]:
    system, infected = _scaled(model, y0, free, t), structure.mask(model, model.infected)
    healthy, count = free / system.scale, len(_PREVALENCES)
    # Uneven, so that different starts favour different strains or patches.
    spreads = 10 ** np.random.default_rng(0).uniform(-1, 0, (count, len(y0)))
    spreads = jnp.asarray(spreads, y0.dtype) * jnp.where(healthy > 0, 0.01, 1)
    healthy, spreads = (jnp.where(system.counters, 0, part) for part in (healthy, spreads))

    def attempt(share: Array, spread: Array, inertia: Array) -> tuple[Array, Array]:
        start = (1 - share) * healthy + share * spread / jnp.sum(spread)
        z, found = _newton(system, start, inertia)
        jacobian = system.moves @ _rates(*system[:3], z)[1]
        # This moves each structural zero far to the left, and no other eigenvalue at all.
        shift = 2 * jnp.max(jnp.sum(jnp.abs(jacobian), axis=1))
        growth = jnp.max(_real_parts(jacobian - shift * system.projector))
        found &= jnp.max(z[infected]) > 1e4 * jnp.finfo(z.dtype).eps
        return jnp.where(found & jnp.isfinite(growth), growth, jnp.inf), z

    shares, inertias = jnp.asarray([_PREVALENCES, _INERTIAS], y0.dtype)
    growths, zs = jax.vmap(attempt)(shares, spreads, inertias)
    best = jnp.argmin(growths)
    missing = jnp.where(jnp.isfinite(growths[best]), 0, jnp.nan)
    state = jnp.where(system.counters, jnp.nan, zs[best] * system.scale)
    return growths[best] + missing, state + missing


@jax.default_matmul_precision("highest")
def stability_outputs(model: Model, y0: Array, t: Array) -> dict[str, Array]:
    """The largest real part of the eigenvalues, with structural zeros left out. Below 0 is stable.

    - `disease_free_growth`: at the disease-free state. It changes sign at a transcritical point.
    - `endemic_growth`: at an endemic state, the most stable of those that a few starts find. It
      changes sign at a Hopf point, and is NaN where none is found.
    - `endemic_state`: that state, flat. A compartment that only counts a flow is NaN.
    """
    free = disease_free(model, y0, t)
    jacobian = jax.jacfwd(lambda y: dynamics.derivative(model, t, y))(free.state)
    growth = _disease_free_growth(jacobian, structure.mask(model, model.infected))
    endemic_growth, state = _endemic(model, y0, jnp.where(free.found, free.state, y0), t)
    return {
        "disease_free_growth": jnp.where(free.found & free.steady, growth, jnp.nan),
        "endemic_growth": endemic_growth,
        "endemic_state": state,
    }
