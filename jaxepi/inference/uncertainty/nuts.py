"""Sampling the posterior by the No-U-Turn sampler."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core.errors import InputError, require_extra, warn
from jaxepi.core.values import checked_count, checked_seed
from jaxepi.data.names import listed
from jaxepi.inference import density
from jaxepi.inference.result import Fit
from jaxepi.inference.uncertainty.bootstrap import MOST_DRAWS

# An open end is closed this far from the estimate, so that the posterior is proper.
_REACH = math.log(1e4)
_MOST_DISPERSION = 1e4


def nuts(fit: Fit, *, draws: int = 1000, warmup: int = 500, chains: int = 4, seed: int = 0) -> Any:
    """Sample the posterior of a fit with BlackJAX, and return ArviZ's data. Needs `bayes`.

    An unknown without a prior is flat on the scale on which it was fitted: its logarithm, if it
    cannot be negative. Such a prior is cut off at the bounds, or 10,000-fold from the estimate.
    """
    blackjax, arviz = require_extra("blackjax", "bayes"), require_extra("arviz", "bayes")
    for name, count in (("draws", draws), ("warmup", warmup), ("chains", chains)):
        checked_count(name, count, 1, MOST_DRAWS)
    if not isinstance(fit, Fit):
        raise InputError(f"nuts takes the result of je.fit, not {fit!r:.60}.")
    fit._check_converged()
    found = fit._found
    plan, space, names = found.problem.plan, found.problem.space, list(density.estimates(found))
    with_prior = np.array([prior is not None for prior in plan.priors])
    bare = [n for n in plan.names[: plan.moving] if not with_prior[plan.names.index(n)]]
    if loose := [name for name in fit.unidentifiable if name in bare]:
        raise InputError(f"The data cannot pin down {listed(loose)}. Fit again with a prior.")

    centre, errors = found.point.u.copy(), np.sqrt(np.diag(found.shape.tempered()))
    centre[plan.moving :] = np.minimum(centre[plan.moving :], math.log(_MOST_DISPERSION) - 1)
    reach = np.where(with_prior, 3 * _REACH, _REACH)
    lower, upper = np.maximum(space.lower, centre - reach), np.minimum(space.upper, centre + reach)
    capped = ~with_prior & (np.arange(len(centre)) >= plan.moving)
    upper = np.where(capped, np.minimum(upper, math.log(_MOST_DISPERSION)), upper)
    lower = np.minimum(lower, upper - 1e-3 * errors)
    logged, scale = space.logged, space.scale
    if fit.noise_sd is not None:
        log_sd = math.log(fit.noise_sd)
        columns = (centre, errors, lower, upper, logged, scale, with_prior)
        extras = (log_sd, 0.2, log_sd - _REACH, log_sd + _REACH, True, 1.0, False)
        centre, errors, lower, upper, logged, scale, with_prior = map(np.append, columns, extras)

    # The sampler's coordinates are unbounded, and have about unit spread round 0.
    width = upper - lower
    margin = np.minimum(errors / 2, width / 4)
    share = (np.clip(centre, lower + margin, upper - margin) - lower) / width
    middle = np.log(share / (1 - share))
    stretch = np.minimum(errors / (width * share * (1 - share)), 1)

    def natural(z: Array) -> tuple[Array, Array]:
        x = middle + stretch * z
        u = lower + width * jax.nn.sigmoid(x)
        volume = (
            jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x) + jnp.where(logged & with_prior, u, 0)
        )
        return jnp.where(logged, jnp.exp(jnp.where(logged, u, 0)), u * scale), volume.sum()

    def target(z: Array) -> Array:
        values, log_volume = natural(z)
        return density.log_density(found, dict(zip(names, values, strict=True))) + log_volume

    @jax.jit
    def chain(key: Array) -> Any:
        first, warm, rest = jax.random.split(key, 3)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, target, is_mass_matrix_diagonal=False
        )
        start = jax.random.uniform(first, middle.shape, minval=-1, maxval=1)
        (state, settings), _ = adaptation.run(warm, start, num_steps=warmup)
        step = blackjax.nuts(target, **settings).step

        def advance(state: Any, key: Array) -> Any:
            state, info = step(key, state)
            statistics = {
                "diverging": info.is_divergent,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "lp": state.logdensity,
            }
            return state, (natural(state.position)[0], statistics)

        return jax.lax.scan(advance, state, jax.random.split(rest, draws))[1]

    keys = jax.random.split(jax.random.key(checked_seed(seed)), chains)
    values, statistics = jax.tree.map(lambda *a: np.stack(a), *(chain(key) for key in keys))
    if diverged := int(statistics["diverging"].sum()):
        warn(f"{diverged} of {chains * draws} draws diverged. Use firmer priors or more warmup.")
    posterior = {name: values[..., i] for i, name in enumerate(names)}
    groups = {"posterior": posterior, "sample_stats": statistics}
    # ArviZ 1 takes the groups as one dictionary.
    return arviz.from_dict(**groups) if arviz.__version__[:2] == "0." else arviz.from_dict(groups)
