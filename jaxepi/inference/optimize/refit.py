"""Running the local methods on a posterior: from many starts, on many data sets, or both."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.inference import density
from jaxepi.inference.layout import RTOL, Arrays, Layout, compiled, in_tiles
from jaxepi.inference.optimize import gradient_descent, local
from jaxepi.inference.optimize.point import Minimum, Point
from jaxepi.inference.posterior import Posterior

MOST_ITERATIONS = 400
_ROUGH_RTOL = 1e-4


class Starts(NamedTuple):
    """One minimisation in each lane: from `u`, within its bounds, on the reports `y`.

    Lanes with the same `team` are starts of one fit. `extra` goes to a loss that takes more.
    """

    u: Float[np.ndarray, "lane unknown"]
    lower: Float[np.ndarray, "lane unknown"]
    upper: Float[np.ndarray, "lane unknown"]
    y: Float[np.ndarray, "lane row series"]
    team: Int[np.ndarray, " lane"]
    extra: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, posterior: Posterior, u: np.ndarray, values: np.ndarray | None = None) -> "Starts":
        """Each on its own, on the posterior's data or on `values` of shape (lane, row, series)."""
        unknowns, count = posterior.unknowns, len(u)
        y = posterior.padded(posterior.data.values[None] if values is None else values)
        lower, upper = (ends[None].repeat(count, 0) for ends in (unknowns.lower, unknowns.upper))
        y = np.broadcast_to(y, (count, *y.shape[1:]))
        return cls(np.minimum(np.maximum(u, lower), upper), lower, upper, y, np.arange(count))

    def hold(self, index: PyTree) -> "Starts":
        """Keep the entries at `index` of `u` where they start."""
        self.lower[index] = self.upper[index] = self.u[index]
        return self


def _newton(
    layout: Layout,
    expansion: Callable[..., Point],
    arrays: Arrays,
    starts: Starts,
    steps: Int[Array, "2"],
    *,
    cpu: bool,
) -> Minimum:
    def function(u: Array, rough: Array) -> Point:
        rtol = jnp.where(rough, _ROUGH_RTOL, RTOL)
        return expansion(layout, arrays, starts.y, u, rtol, *starts.extra, cpu=cpu)

    u, lower, upper, y, team = map(jnp.asarray, starts[:5])
    options = {"logged": jnp.asarray(arrays.transform.logged), "telling": layout.solved}
    found = local.minimize(
        function, u, lower, upper, team, adam_steps=steps[0], newton_steps=steps[1], **options
    )
    loss = found.point.loss - density.constant(layout, jnp.moveaxis(y, 0, -1))
    return found._replace(point=found.point._replace(loss=loss))


def _optax(
    layout: Layout,
    optimizer: optax.GradientTransformation,
    arrays: Arrays,
    starts: Starts,
    steps: Int[Array, ""],
    *,
    cpu: bool,
) -> Float[Array, "lane unknown"]:
    def one(u: Array, lower: Array, upper: Array, y: Array) -> Array:
        def loss(u: Array) -> Array:
            return -density.log_density(layout, arrays, y, arrays.transform.natural(u))

        return gradient_descent.descend(loss, optimizer, u, lower, upper, steps)

    return jax.vmap(one)(*map(jnp.asarray, starts[:4]))


def refit_all(
    layout: Layout,
    jobs: Sequence[tuple[Arrays, Starts]],
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 0,
    iterations: int | None = None,
    expansion: Callable[..., Point] = density.expansion,
    details: Sequence[str] | None = None,
) -> list[Minimum]:
    """Take `steps` of `optimizer`, or of Adam, then at most `iterations` of Levenberg-Marquardt.

    `expansion` gives the loss. Of its points' `details`, all are kept unless some are named.
    """
    if steps and (optimizer or layout.solved > density.MOST_FORWARD_UNKNOWNS):
        program = compiled(_optax, layout, optimizer or gradient_descent.ADAM, hinted=False)
        ends = in_tiles(program, layout.lanes, jobs, np.asarray(steps))
        jobs = [(a, starts._replace(u=u)) for (a, starts), u in zip(jobs, ends, strict=True)]
        steps = 0

    def keep(found: Minimum) -> Minimum:
        if details is None:
            return found
        kept = {name: found.point.details[name] for name in details}
        return found._replace(point=found.point._replace(details=kept))

    program = compiled(_newton, layout, expansion, hinted=expansion is density.expansion)
    limits = np.array([steps, iterations or MOST_ITERATIONS])
    return in_tiles(program, layout.lanes, jobs, limits, keep=keep)


def refit(posterior: Posterior, starts: Starts, **options: PyTree) -> Minimum:
    """`refit_all` for one posterior, by default with no details."""
    return refit_all(posterior.layout, [(posterior.arrays, starts)], **{"details": (), **options})[
        0
    ]
