"""The parts of a bootstrap particle filter that know nothing of the model.

cuthbert's filter maps a function of one particle and its own JAX key over the first axis, and
dynamax's serves switching linear models alone. Our samplers owe their speed to strips of particles
along the last axis, which neither can call, so these few lines are our own.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Weights(NamedTuple):
    """The `shares` of the particles sum to 1. The rest describe the weights w before that.

    Attributes:
        log_mean: log mean(w), which estimates log p(this report | those before).
        log_best: log max(w).
        effective: the effective sample size, sum(w)^2 / sum(w^2), or 0 if every w is 0.
    """

    shares: Float[Array, " particle"]
    log_mean: Float[Array, ""]
    log_best: Float[Array, ""]
    effective: Float[Array, ""]


def normalised(log_weights: Float[Array, " particle"]) -> Weights:
    """NaN weighs nothing. If nothing weighs anything, the particles share alike."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    best = jnp.max(log_weights)
    weights = jnp.where(jnp.isfinite(best), jnp.exp(log_weights - best), 1)
    total = weights.sum()
    effective = jnp.where(jnp.isfinite(best), total**2 / jnp.sum(weights**2), 0)
    return Weights(weights / total, best + jnp.log(total / len(weights)), best, effective)


def systematic(shares: Float[Array, " particle"], u: Float[Array, ""]) -> Int[Array, " particle"]:
    """The ancestor of each new particle: the one whose share covers (k + u) / n.

    Each particle leaves n times its share on average, and never a whole one more or fewer.
    Counting where each brood ends takes linear time, where a search would take n log n.
    """
    count, covered = len(shares), jnp.cumsum(shares)
    ends = jnp.ceil(covered * (count / covered[-1]) - u).astype(jnp.int32)
    ended = jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop")
    return jnp.cumsum(ended)


def log_mean_exp(estimates: Float[np.ndarray, " replicate"]) -> tuple[float, float]:
    """The log-likelihood from those of independent filters, and its jackknife standard error.

    A filter's likelihood is unbiased and its logarithm is not, so the likelihoods are averaged.
    """
    count = len(estimates)
    pooled = float(np.logaddexp.reduce(estimates)) - math.log(count)
    if count < 2 or not np.isfinite(estimates).all():
        return pooled, math.nan
    others = np.logaddexp.reduce(np.where(np.eye(count, dtype=bool), -np.inf, estimates), axis=1)
    return pooled, float(np.sqrt((count - 1) * np.var(others)))
