"""The log density of a fit: log p(y | theta) + log p(theta).

`log_density` is the one function that samplers and gradient methods see. `expansion` is the same
function with its gradient and Fisher information, for Newton's method. Both are `_log_joint` of
the expected reports.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.inference import priors
from jaxepi.inference.layout import RTOL, Arrays, Layout
from jaxepi.inference.observation import expectation
from jaxepi.inference.observation.expectation import MOST_STEPS, Means, Theta
from jaxepi.inference.observation.likelihoods import Likelihood
from jaxepi.inference.optimize.point import Point
from jaxepi.inference.transforms import Values

# A tangent in a tile costs so little that reverse mode wins only beyond this many unknowns.
MOST_FORWARD_UNKNOWNS = 64
# The least noise, as a share of the data: below it lies the solver's own error.
_LEAST_ERROR = 1e-6


def _blocks(layout: Layout, *tables: Array) -> Iterator[tuple[Likelihood, list[int], list[Array]]]:
    """Each set of series with one family and one `noise_sd`, and their part of each table."""
    kinds = [(one.likelihood, one.noise_sd) for one in layout.series]
    for kind in dict.fromkeys(kinds):
        own = [i for i, other in enumerate(kinds) if other == kind]
        parts = [a if len(own) == len(kinds) else a[..., np.array(own), :] for a in tables]
        yield kind[0], own, parts


def _total(terms: ArrayLike) -> Float[Array, " lane"]:
    return jnp.sum(terms, axis=(0, 1))


def _spread(
    layout: Layout, family: Likelihood, own: list[int], y: Means, mean: Means, theta: Theta
) -> Array | float:
    """A block's dispersions, or the standard deviation that is likeliest at `mean`."""
    if layout.series[own[0]].noise_sd:
        count, least = _total(~jnp.isnan(y)), _total(family.errors(y, y * (1 - _LEAST_ERROR)) ** 2)
        least = jnp.where(least > 0, least, count * _LEAST_ERROR**2)
        return jnp.sqrt((_total(family.errors(y, mean) ** 2) + least) / count)
    names = [name for i in own if (name := layout.series[i].spread)]
    return jnp.stack([theta[layout.names.index(name)] for name in names]) if names else 1.0


def _log_joint(
    layout: Layout, y: Means, mean: Means, theta: Theta, noise_sds: Mapping[str, Array] | None
) -> Float[Array, " lane"]:
    """The log density, less `constant`. With no `noise_sds`, each is at its likeliest."""
    terms = [priors.log_densities(layout.priors, theta).sum(axis=0)] if any(layout.priors) else []
    for family, own, (counts, means) in _blocks(layout, y, mean):
        name = layout.series[own[0]].noise_sd
        if name and noise_sds:
            terms.append(-_total(family.misfit(counts, means, noise_sds[name])))
            continue
        spread = _spread(layout, family, own, counts, means, theta)
        if name:
            # At the likeliest standard deviation, the squared errors average its square.
            terms.append(-_total(~jnp.isnan(counts)) * (jnp.log(spread) + 0.5))
        else:
            terms.append(-_total(family.misfit(counts, means, spread)))
    return functools.reduce(operator.add, terms)


def constant(layout: Layout, y: Means) -> Float[Array, " lane"]:
    """The part of the log-likelihood that no unknown changes."""
    parts = (_total(family.constant(counts)) for family, _, (counts,) in _blocks(layout, y))
    return functools.reduce(operator.add, parts)


def log_density(
    layout: Layout,
    arrays: Arrays,
    y: Float[Array, "row series"],
    values: Float[Array, " value"],
    *,
    rtol: float = RTOL,
    max_steps: int = MOST_STEPS,
    cpu: bool = False,
) -> Float[Array, ""]:
    """log p(y | theta) + log p(theta), or -inf where the model cannot be solved in `max_steps`.

    `values` holds theta, and may go on with the layout's `noise_sds`; otherwise each of those is
    at its likeliest.

    Either mode of differentiation works. Up to 64 unknowns the solver carries a tangent for each,
    and reverse mode goes through their Jacobian. Beyond that it goes through the solver's steps.
    """
    options = {"rtol": rtol, "max_steps": max_steps}

    def solved(arrays: Arrays, theta: Theta) -> Means:
        reverse = layout.solved > MOST_FORWARD_UNKNOWNS
        return expectation.expected(layout, arrays, theta, reverse=reverse, **options)

    def with_tangent(primals: tuple[Arrays, Theta], tangents: tuple[Arrays, Theta]) -> tuple:
        mean, slopes, _ = expectation.linearised(layout, *primals, cpu=cpu, **options)
        # The NaN of a failed solve would otherwise reach a sampler through the gradient.
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return mean, (slopes * tangents[1][: layout.moving, None, None]).sum(axis=0)

    expected = solved
    if layout.solved <= MOST_FORWARD_UNKNOWNS:
        expected = jax.custom_jvp(solved)
        expected.defjvp(with_tangent)
    y, lane = y[..., None], values[: len(layout.names), None]
    noise_sds = dict(zip(layout.noise_sds, values[len(lane) :], strict=False))
    mean = expected(arrays, lane)
    ok = jnp.all(jnp.isfinite(mean) | jnp.isnan(y))
    total = _log_joint(layout, y, jnp.where(ok, mean, 1), lane, noise_sds) + constant(layout, y)
    return jnp.where(ok & ~jnp.isnan(total[0]), total[0], -jnp.inf)


def expansion(
    layout: Layout,
    arrays: Arrays,
    y: Float[Array, "lane row series"],
    u: Float[Array, "lane unknown"],
    rtol: ArrayLike,
    *,
    cpu: bool,
) -> Point:
    """Minus the log density to second order about the coordinates `u`, less its `constant`.

    The curvature is the Fisher information J'WJ, where J holds the slopes of the expected reports
    and W their `weight`s. It needs no second derivative of the solver, and is never negative.
    The point's `details` are each series' sum of `squares`, and, where the standard errors need
    them, the expected reports and their slopes (`linear`).
    """
    y, moving, natural = jnp.moveaxis(y, 0, -1), layout.moving, arrays.transform.natural
    theta, stretch = (a.T for a in jax.jvp(natural, (u,), (jnp.ones_like(u),)))
    mean, slopes, steps = expectation.linearised(layout, arrays, theta, rtol=rtol, cpu=cpu)
    slopes = jnp.where(jnp.isnan(y)[None], 0, slopes * stretch[:moving, None, None])

    def loss(mean: Means, u: Array) -> Array:
        return -_log_joint(layout, y, mean, natural(u).T, None)

    value, pull_back = jax.vjp(lambda mean: loss(mean, u), mean)
    gradient = (slopes * pull_back(jnp.ones_like(value))[0][None]).sum(axis=(1, 2)).T
    curvature, squares, roughness = 0, {}, jnp.ones_like(value)
    for family, own, (counts, means, rises) in _blocks(layout, y, mean, slopes):
        weights = family.weight(counts, means, _spread(layout, family, own, counts, means, theta))
        curvature += jnp.einsum("atsl,btsl->lab", rises * weights[None], rises)
        squares |= dict(zip(own, jnp.sum(family.errors(counts, means) ** 2, axis=0), strict=True))
        if not family.spread:
            # Where the model misses by many standard deviations, the solver's error grows with it.
            roughness += _total(family.misfit(counts, means)) / _total(~jnp.isnan(y))

    extra, prior_curvature = len(layout.dispersions), jnp.zeros_like(u)
    gradient = jnp.pad(gradient, ((0, 0), (0, extra)))
    curvature = jnp.pad(curvature, ((0, 0), (0, extra), (0, extra)))
    if any(layout.priors):
        log_priors = functools.partial(priors.log_densities, layout.priors)
        prior_curvature = -_diagonal_derivatives(lambda u: log_priors(natural(u).T), u)[1]
    if extra or any(layout.priors):
        # Given the means, each prior and each dispersion holds one unknown alone.
        first, second = _diagonal_derivatives(lambda u: loss(mean, u), u)
        bend = jnp.maximum(second - prior_curvature, jnp.abs(first))
        bend = jnp.where(np.arange(len(theta)) >= moving, bend, 0)
        gradient, curvature = gradient + first, curvature + jax.vmap(jnp.diag)(bend)
    details = {"squares": jnp.stack([squares[i] for i in sorted(squares)], axis=1)}
    if extra or len({(one.likelihood, one.noise_sd) for one in layout.series}) > 1:
        details["linear"] = jnp.moveaxis(jnp.concatenate([mean[None], slopes]), -1, 0)
    return Point(u, value, gradient, curvature, jnp.abs(prior_curvature), steps, roughness, details)


def _diagonal_derivatives(function: Callable[[Array], Values], u: Array) -> tuple[Array, Array]:
    """The first and second derivatives of a sum whose terms each hold one entry of `u`."""
    return jax.jvp(jax.grad(lambda u: function(u).sum()), (u,), (jnp.ones_like(u),))
