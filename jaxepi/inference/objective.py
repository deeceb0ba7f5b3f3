"""The loss that a fit lowers, with its gradient and curvature in the optimiser's coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.inference import likelihoods
from jaxepi.inference.layout import Frame, Plan
from jaxepi.inference.observation import expectation as expectation
from jaxepi.inference.uncertainty import derived as derived
from jaxepi.solve.batched import xla


class Tasks(NamedTuple):
    """One minimisation in each lane. Lanes come first.

    Lanes with the same `team` are starts of one fit. A profile of a derived quantity adds the
    penalty (pull . quantities - target)^2 / 2.
    """

    start: Any
    lower: Any
    upper: Any
    y: Any
    team: Any
    pull: Any
    target: Any


class Point(NamedTuple):
    """The loss at `u`. `curvature` is the data's Fisher information, and `firmness` the priors'."""

    u: Any
    loss: Any
    gradient: Any
    curvature: Any
    firmness: Any
    misfit: Any
    squares: Any
    quantities: Any


def log_priors(plan: Plan, theta: Array) -> Array:
    """The log density of each unknown's prior, or 0 where it has none."""
    rows = (p.log_density(x) if p else 0 * x for p, x in zip(plan.priors, theta, strict=True))
    return jnp.stack(list(rows))


def _diagonal_derivatives(function: Any, u: Array) -> tuple[Array, Array]:
    """The first and second derivatives of a sum whose terms each hold one entry of `u`."""
    return jax.jvp(jax.grad(lambda u: function(u).sum()), (u,), (jnp.ones_like(u),))


def forward(
    plan: Plan, frame: Frame, tasks: Tasks, u: Array, rtol: Array, *, cpu: bool
) -> tuple[Point, Array]:
    """The point at `u` by forward mode, and how many steps each lane's solve took."""
    name, y, moving, rows = plan.likelihood, jnp.moveaxis(tasks.y, 0, -1), plan.moving, u.T

    def tile() -> Any:
        return expectation.with_slopes(
            plan, frame, rows, lambda theta: expectation.expected(plan, frame, theta, rtol, cpu=cpu)
        )

    mean, slopes, steps = xla.as_one_kernel(tile, cpu=cpu)
    slopes = jnp.where(jnp.isnan(y)[None], 0, slopes)
    dispersion = jnp.exp(rows[moving:])
    misfit, pull_back = jax.vjp(lambda mean: likelihoods.misfit(name, mean, y, dispersion), mean)
    gradient = (slopes * pull_back(jnp.ones_like(misfit))[0][None]).sum(axis=(1, 2)).T
    weighted = slopes * likelihoods.weights(name, mean, y, dispersion)[None]
    curvature = jnp.einsum("atsl,btsl->lab", weighted, slopes)
    if extra := len(plan.dispersions):
        # A dispersion shares no Fisher information with the means.
        first, second = _diagonal_derivatives(
            lambda logs: likelihoods.misfit(name, mean, y, jnp.exp(logs)), rows[moving:]
        )
        gradient = jnp.concatenate([gradient, first.T], axis=1)
        second = jnp.pad(jnp.maximum(second, jnp.abs(first)).T, ((0, 0), (moving, 0)))
        curvature = jnp.pad(curvature, ((0, 0), (0, extra), (0, extra)))
        curvature += jax.vmap(jnp.diag)(second)

    loss, firmness, quantities = misfit, jnp.zeros_like(u), tasks.pull
    if any(plan.priors):

        def penalty(rows: Array) -> Array:
            return -log_priors(plan, plan.natural(rows, frame.scale)).sum(axis=0)

        first, second = _diagonal_derivatives(penalty, rows)
        loss, gradient, firmness = loss + penalty(rows), gradient + first.T, jnp.abs(second.T)
    if plan.quantities:
        quantities, rises = derived.values_and_slopes(plan, frame, u)
        excess = (tasks.pull * quantities).sum(axis=1) - tasks.target
        rise = (tasks.pull[:, :, None] * rises).sum(axis=1)
        loss, gradient = loss + excess**2 / 2, gradient + excess[:, None] * rise
        curvature += rise[:, :, None] * rise[:, None, :]
    squares = likelihoods.sum_of_squares(name, mean, y)
    point = Point(u, loss, gradient, curvature, firmness, misfit, squares, quantities)
    return point, steps


def reverse(
    plan: Plan, frame: Frame, tasks: Tasks, u: Array, rtol: Array, *, cpu: bool
) -> tuple[Point, Array]:
    """The loss and gradient alone, by reverse mode, whose cost does not grow with the unknowns."""

    def losses(u: Array) -> tuple[Array, Array]:
        theta = plan.natural(u.T, frame.scale)
        mean, steps = expectation.expected(plan, frame, theta, rtol, reverse=True)
        y = jnp.moveaxis(tasks.y, 0, -1)
        misfit = likelihoods.misfit(plan.likelihood, mean, y, theta[plan.moving :])
        return misfit - log_priors(plan, theta).sum(axis=0), steps

    loss, pull_back, steps = jax.vjp(losses, u, has_aux=True)
    point = blank(tasks)._replace(u=u, loss=loss, gradient=pull_back(jnp.ones_like(loss))[0])
    return point, steps


def blank(tasks: Tasks) -> Point:
    """The starts, not yet evaluated."""
    u, zeros = tasks.start, jnp.zeros_like(tasks.start)
    worst, flat = jnp.full_like(u[:, 0], jnp.inf), zeros[:, :, None] * zeros[:, None, :]
    return Point(u, worst, zeros, flat, zeros, worst, worst, tasks.pull)
