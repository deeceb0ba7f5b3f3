"""How far the reports lie from their expected values, apart from the programs that give those."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.inference.filters.arrowhead import Vectors
from jaxepi.inference.filters.laplace import Misfit
from jaxepi.inference.filters.state_space import compiled
from jaxepi.inference.observation.likelihoods import Likelihood

Reports = Float[np.ndarray, "region stage row series"]

# One length of array, so that each likelihood is compiled once whatever is fitted.
_BATCH = 512
# The first pass takes each count to be this far out in its logarithm, beside its Poisson noise.
_ROUGH_SD = 0.3
_LEAST_MEAN = 1e-100


@compiled
def _with_slopes(family: Likelihood, rows: Float[Array, "3 report"]) -> Float[Array, "6 report"]:
    """The misfit and the weight, each followed by its slopes in the mean and the log spread."""
    y, point = rows[0], rows[1:]

    def terms(point: Array) -> Array:
        mean, spread = point[0], jnp.exp(point[1])
        return jnp.stack([family.misfit(y, mean, spread), family.weight(y, mean, spread)])

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(terms, (point,), (direction[:, None] * jnp.ones_like(point),))

    values, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(2))
    return jnp.concatenate([values[:, None], slopes], axis=1).reshape(6, -1)


def exact(
    families: Sequence[Likelihood], spreads: np.ndarray, y: Reports, mean: np.ndarray, g: Vectors
) -> Misfit:
    """By each series' likelihood. `spreads` says which constant is the log of its spread."""
    mean, terms = mean.reshape(y.shape), np.zeros((6, *y.shape))
    for i, family in enumerate(families):
        seen = np.nonzero(~np.isnan(y[..., i]))
        rows = np.stack(
            [y[..., i][seen], mean[..., i][seen], g[seen[0], spreads[i]] * bool(family.spread)]
        )
        padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % _BATCH)), "edge")
        batches = [_with_slopes(family, b) for b in np.hsplit(padded, padded.shape[1] // _BATCH)]
        terms[(slice(None), *seen, i)] = np.hstack(batches)[:, : rows.shape[1]]
    return Misfit(*terms.reshape(6, *y.shape[:2], -1))


def rough(y: Reports, mean: np.ndarray, _: Vectors) -> Misfit:
    """A pseudo-Huber loss on logarithms. Growth is nearly linear there, so Gauss-Newton steps work
    from far off, where those of a likelihood for counts do not."""
    least = np.min(np.where(y > 0, y, np.inf), axis=(1, 2), keepdims=True)
    least, mean = np.where(np.isinf(least), 1, least), mean.reshape(y.shape)
    # A mean of nothing, or the negative one of an unstable step, is as far off as can be.
    known, is_void = ~np.isnan(y), mean <= _LEAST_MEAN
    y, mean = np.where(y > 0, y, 0.3 * least), np.where(known, np.maximum(mean, _LEAST_MEAN), 1)
    error, variance = np.log(mean / y), _ROUGH_SD**2 + least / y
    root = np.sqrt(1 + error**2 / variance)
    pull, none = ~is_void / (root * variance * mean), 0 * y
    terms = known * np.stack([root - 1, pull * error, none, pull / mean, none, none])
    return Misfit(*terms.reshape(6, *y.shape[:2], -1))
