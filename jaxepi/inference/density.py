"""The log density of a fit, as a JAX function of its unknowns."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.inference import likelihoods, objective
from jaxepi.inference.layout import RTOL, Frame, Plan
from jaxepi.inference.observation import expectation as expectation
from jaxepi.inference.optimize.multistart import MOST_FORWARD_UNKNOWNS, Found
from jaxepi.inference.uncertainty import bootstrap as draws


def estimates(found: Found) -> dict[str, float]:
    """Every value that the density takes, at its estimate."""
    plan = found.problem.plan
    values = dict(zip(plan.names, found.problem.space.natural(found.point.u).tolist(), strict=True))
    if plan.likelihood in likelihoods.GAUSSIAN:
        values["noise_sd"] = draws.noise_sd(found)
    return values


def _mean(plan: Plan, frame: Frame, theta: Array) -> Array:
    """The expected values in one lane, open to either mode of differentiation."""
    if plan.moving > MOST_FORWARD_UNKNOWNS:
        return expectation.expected(plan, frame, theta[:, None], RTOL, reverse=True)[0]

    def solved(frame: Frame, theta: Array) -> Array:
        return expectation.expected(plan, frame, theta[:, None], RTOL)[0]

    def linearised(frame: Frame, theta: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (solved(frame, x),) * 2, has_aux=True)(theta)

    # The lanes allow forward mode only, but a product with their Jacobian can be reversed.
    mean = jax.custom_jvp(solved)

    @mean.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        jacobian, value = linearised(*primals)
        return value, jacobian @ tangents[1]

    return mean(frame, theta)


@functools.partial(jax.jit, static_argnums=0)
def _log_density(plan: Plan, frame: Frame, y: Array, limits: Array, values: Array) -> Array:
    """Without the constant of the likelihood. `values` ends with any `noise_sd`."""
    low, high, safe = limits
    inside = jnp.all((values >= low) & (values <= high))
    values = jnp.where(inside, values, safe)
    theta = values[: len(plan.names)]
    mean = _mean(plan, frame, theta)
    if plan.likelihood in likelihoods.GAUSSIAN:
        squares, sd = likelihoods.sum_of_squares(plan.likelihood, mean, y)[0], values[-1]
        misfit = jnp.sum(~jnp.isnan(y)) * jnp.log(sd) + squares / (2 * sd**2)
    else:
        misfit = likelihoods.misfit(plan.likelihood, mean, y, theta[plan.moving :, None])[0]
    total = objective.log_priors(plan, theta).sum() - misfit
    return jnp.where(inside & ~jnp.isnan(total), total, -jnp.inf)


def log_density(found: Found, values: Mapping[str, Any]) -> Array:
    problem, usual = found.problem, estimates(found)
    if not isinstance(values, Mapping):
        raise InputError(f"Give the values by name, as in {dict([*usual.items()][:1])}.")
    for name, value in values.items():
        if name not in usual:
            raise unknown_name("unknown", name, usual)
        if jnp.ndim(value):
            raise InputError(f"{name} must be one number. Use jax.vmap for many.")
    plan, space, y = problem.plan, problem.space, problem.record.values
    low, high, seen = space.low, space.high, y[~np.isnan(y)]
    if plan.likelihood in likelihoods.GAUSSIAN:
        low, high = np.append(low, 0), np.append(high, np.inf)
        constant = -len(seen) / 2 * math.log(2 * math.pi)
        constant -= np.log(seen).sum() if plan.likelihood == "lognormal" else 0
    else:
        constant = likelihoods.offset(plan.likelihood, y)
    vector = jnp.stack([jnp.asarray(values.get(name, usual[name]), float) for name in usual])
    limits = np.stack([low, high, np.array(list(usual.values()))])
    padded = problem.tasks(found.point.u[None]).y[0][..., None]
    return constant + _log_density(plan, problem.frame, padded, limits, vector)
