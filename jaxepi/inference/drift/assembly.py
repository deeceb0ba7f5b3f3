"""From the posteriors that `fit` has read to a joint problem, with the unknowns that it adds."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxepi.core import events, paths
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.values import Bounds
from jaxepi.inference import priors as prior_forms
from jaxepi.inference.drift.effects import LEAST_DEVIATION, Effects
from jaxepi.inference.drift.problem import JointProblem
from jaxepi.inference.observation.likelihoods import LogNormal
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.unknowns import Limits, Unknowns, inside, narrowed

# A step of 3 in a logarithm is a twentyfold change.
_DEVIATIONS: Bounds = (LEAST_DEVIATION, 3.0)
_GUESSES = {"share": 0.05, "weekday": 0.02, "pooled": 0.3}


def _added(posteriors: Sequence[Posterior], effects: Effects) -> dict[str, tuple[float, Bounds]]:
    """The guess and the range of each `noise_sd` and of each effect's standard deviation."""
    model, layout, added = posteriors[0].model, posteriors[0].layout, {}
    for name, own in layout.noise_sds.items():
        values = np.concatenate([one.data.values[:, own] for one in posteriors])
        # Log-normal noise has no unit, and normal noise has that of the data.
        is_relative = isinstance(layout.series[own[0]].likelihood, LogNormal)
        size = 1.0 if is_relative else float(np.nanmax(np.abs(values))) or 1.0
        added[name] = size / 10, (size * 1e-5, math.inf)
    for effect in (*effects.walks, *effects.pooled):
        # What has no bound moves in its own unit, where no deviation is too large or too small.
        allowed = (1e-12, math.inf) if np.isinf(effect.bounds).all() else _DEVIATIONS
        kind = getattr(effect, "kind", "pooled")
        guess = _GUESSES.get(kind) or float(np.asarray(model.parameters[effect.name].step))
        added |= dict.fromkeys(effect.deviations, (guess or 0.1, allowed))
    return added


def _check(posteriors: Mapping[Hashable, Posterior], effects: Effects) -> None:
    (name, first), *others = posteriors.items()
    events.refuse(first.model, "A fit that drifts or joins regions")
    for path in first.layout.paths:
        if paths.split(path).field == "times":
            raise InputError(
                f"{path} cannot be free in a drifting or joint fit, whose steps land on fixed "
                "times. Hold it at a known value."
            )
    later = (other for other, one in others if one.data.origin != first.data.origin)
    if any(walk.common for walk in effects.walks) and (other := next(later, None)) is not None:
        raise InputError(
            f"A drift that regions share needs one clock, but {name!r} and {other!r} start at "
            "different times. Give the earliest as --origin (origin= in Python)."
        )


def assembled(
    posteriors: Mapping[Hashable, Posterior],
    effects: Effects,
    bounds: Mapping[str, Limits],
    priors: Mapping[str, str],
) -> JointProblem:
    """`bounds` and `priors` are for the added unknowns. All take the first region's scales."""
    _check(posteriors, effects)
    regions = list(posteriors.values())
    added = _added(regions, effects)
    for name in (*bounds, *priors):
        if name not in added:
            raise unknown_name("free name", name, [*regions[0].layout.names, *added])
    parsed = [prior_forms.parse(n, priors[n]) if n in priors else None for n in added]
    guesses, ranges = [], []
    for (name, (guess, allowed)), prior in zip(added.items(), parsed, strict=True):
        ranges.append(
            narrowed(name, narrowed(name, allowed, bounds.get(name)), prior and prior.support)
        )
        guesses.append(inside(guess, *ranges[-1]))

    def extended(one: Posterior) -> Posterior:
        scales = zip(one.unknowns.rows(), regions[0].unknowns.scale, strict=True)
        rows = [(logged, scale, *rest) for (logged, _, *rest), scale in scales]
        one = dataclasses.replace(one, unknowns=Unknowns.of(rows)) if rows else one
        return one.with_unknowns(list(added), guesses, ranges, parsed)

    return JointProblem(tuple(map(extended, regions)), effects)
