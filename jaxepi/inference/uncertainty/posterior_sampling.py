"""Sampling the posterior of a fit, and checking the chains."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxepi.core.errors import InputError, require_extra, warn
from jaxepi.core.values import checked_count, checked_seed
from jaxepi.data.names import listed
from jaxepi.inference import density
from jaxepi.inference.layout import Arrays, Layout, compiled
from jaxepi.inference.progress import StatusLine
from jaxepi.inference.result import MOST_DRAWS, Fit
from jaxepi.inference.transforms import Transform, Values, library
from jaxepi.inference.uncertainty import nuts as sampler

if TYPE_CHECKING:
    from arviz import InferenceData

# An open end is closed this far from the estimate, so that the posterior is proper.
_REACH = math.log(1e4)
_MOST_DISPERSION = 1e4
# The solver's error is then far below anything that the draws can show.
_RTOL = 1e-6
_MOST_R_HAT, _LEAST_ESS_PER_CHAIN = 1.01, 100


class _Box(NamedTuple):
    """From the sampler's unbounded x to the coordinates u = lower + width sigmoid(x), and on.

    A prior is a density in the unknown itself. What has none is flat in u.
    """

    lower: np.ndarray
    width: np.ndarray
    transform: Transform
    with_prior: np.ndarray

    def natural(self, x: Values) -> tuple[Values, Values]:
        """The unknowns, and the log of the volume that the map gives them."""
        xp = library(x)
        log_share = -xp.logaddexp(0, -x)
        u = self.lower + self.width * xp.exp(log_share)
        volume = 2 * log_share - x + xp.where(self.with_prior, self.transform.log_jacobian(u), 0)
        return self.transform.natural(u), volume.sum(axis=-1)


def _transitions(
    layout: Layout, max_steps: int, arrays: Arrays, y: Array, box: _Box, *rest: PyTree, cpu: bool
) -> PyTree:
    def target(x: Array) -> Array:
        values, log_volume = jax.tree.map(jax.numpy.asarray, box.natural(x))
        options = {"rtol": _RTOL, "max_steps": max_steps, "cpu": cpu}
        return density.log_density(layout, arrays, y, values, **options) + log_volume

    return sampler.transitions(target, *rest)


def _start(fit: Fit) -> tuple[_Box, np.ndarray, np.ndarray]:
    """The sampler's coordinates, and in them the estimates and their covariance."""
    posterior, centre = fit._estimate.posterior, fit._estimate.point.u.copy()
    layout, unknowns, moving = posterior.layout, posterior.unknowns, posterior.layout.moving
    with_prior = np.array([prior is not None for prior in layout.priors])
    capped = ~with_prior & (np.arange(len(centre)) >= moving)
    centre[capped] = np.minimum(centre[capped], math.log(_MOST_DISPERSION) - 1)
    reach = np.where(with_prior, 3 * _REACH, _REACH)
    lower = np.maximum(unknowns.lower, centre - reach)
    upper = np.minimum(unknowns.upper, centre + reach)
    upper[capped] = np.minimum(upper[capped], math.log(_MOST_DISPERSION))

    log_sds, extra = np.log(list(fit._noise_sds.values())), len(fit._noise_sds)
    counts = [np.sum(~np.isnan(posterior.data.values[:, i])) for i in layout.noise_sds.values()]
    covariance = np.pad(fit._wald.tempered(), (0, extra))
    covariance += np.diag([0] * len(centre) + [0.5 / count for count in counts])
    centre, errors = np.append(centre, log_sds), np.sqrt(np.diag(covariance))
    upper = np.append(upper, log_sds + _REACH)
    lower = np.minimum(np.append(lower, log_sds - _REACH), upper - 1e-3 * errors)
    transform = Transform(*(np.pad(a, (0, extra), constant_values=1) for a in unknowns.transform))

    width = upper - lower
    margin = np.minimum(errors / 2, width / 4)
    share = (np.clip(centre, lower + margin, upper - margin) - lower) / width
    stretch = np.minimum(1 / (width * share * (1 - share)), 1 / errors)
    box = _Box(lower, width, transform, np.pad(with_prior, (0, extra)))
    return box, np.log(share / (1 - share)), covariance * np.outer(stretch, stretch)


def nuts(
    fit: Fit,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
) -> InferenceData:
    """Sample the posterior of a fit by BlackJAX's No-U-Turn sampler. Needs the `bayes` extra.

    The chains start near the estimates, with the fit's covariance as their metric. An unknown
    without a prior is flat on the scale on which it was fitted: its logarithm, if it cannot be
    negative. Such a prior is cut off at the bounds, or 10,000-fold from the estimate.

    - `draws`, `warmup`: the transitions of each of the `chains` to keep, and to tune with first.
    - `seed`: of the random numbers.
    - `progress`: whether a long run reports on standard error.

    The result is ArviZ's. It warns of divergences, of a split R-hat above 1.01, and of fewer than
    100 effective draws for each chain.
    """
    require_extra("blackjax", "bayes")
    for name, count in (("draws", draws), ("warmup", warmup), ("chains", chains)):
        checked_count(name, count, 1, MOST_DRAWS)
    if not isinstance(fit, Fit):
        raise InputError(f"nuts takes the result of je.fit, not {fit!r:.60}.")
    fit._check_converged("nuts")
    with warnings.catch_warnings():
        # ArviZ announces its next version on import.
        warnings.simplefilter("ignore", FutureWarning)
        arviz = require_extra("arviz", "bayes")
    posterior, layout = fit._estimate.posterior, fit._estimate.posterior.layout
    bare = [
        n
        for n, prior in zip(layout.names[: layout.solved], layout.priors, strict=False)
        if not prior
    ]
    if loose := [name for name in fit.unidentifiable if name in bare]:
        raise InputError(f"The data cannot pin down {listed(loose)}. Fit again with a prior.")

    box, centre, covariance = _start(fit)
    jitter = np.random.default_rng(checked_seed(seed)).uniform(-1, 1, (chains, len(centre)))
    starts = centre + jitter @ np.linalg.cholesky(covariance).T
    program = compiled(_transitions, layout, fit._estimate.step_budget)
    given = jax.device_put((posterior.arrays, posterior.padded(posterior.data.values), box))
    with StatusLine("nuts", progress) as status:
        counts = {"draws": draws, "warmup": warmup, "seed": seed, "progress": status}
        found = sampler.sample(lambda *rest: program(*given, *rest), starts, covariance, **counts)
    values = box.natural(found.pop("x"))[0].transpose(2, 0, 1)
    named = dict(zip((*layout.names, *layout.noise_sds), values, strict=True))
    groups = {"posterior": named, "sample_stats": found}
    # ArviZ 1 takes the groups as one dictionary.
    result = arviz.from_dict(**groups) if arviz.__version__[:2] == "0." else arviz.from_dict(groups)

    if diverged := int(found["diverging"].sum()):
        warn(f"{diverged} of {chains * draws} draws diverged. Use firmer priors or more warmup.")
    if chains > 1 and draws >= 4:
        r_hat = arviz.rhat(result)
        if apart := [f"{n} ({float(r_hat[n]):.3f})" for n in named if not r_hat[n] <= _MOST_R_HAT]:
            warn(
                f"The chains disagree, with R-hat above {_MOST_R_HAT} for {listed(apart)}. Do not "
                "trust these draws: take more, or use firmer priors."
            )
    ess = arviz.ess(result) if draws >= 4 else dict.fromkeys(named, 0)
    least = _LEAST_ESS_PER_CHAIN * chains
    if few := [f"{n} ({float(ess[n]):.0f})" for n in named if not ess[n] >= least]:
        warn(f"There are under {least} effective draws of {listed(few)}. Take more draws.")
    return result
