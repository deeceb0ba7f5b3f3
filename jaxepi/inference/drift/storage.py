"""What a saved fit holds under "drift": enough to rebuild one region's smoother."""

import dataclasses
import math

import numpy as np
from jaxtyping import PyTree

from jaxepi.core.values import checked_count
from jaxepi.inference.drift.effects import Pooled, bounds_of, effects_of
from jaxepi.inference.drift.problem import MOST_STAGES, MOST_STEPS_IN_A_STAGE, JointProblem
from jaxepi.inference.drift.smoothing import Smoothed
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.unknowns import Unknowns


def written(smoothed: Smoothed) -> dict[str, PyTree]:
    """`noise` holds the standard normal steps, and `constants` the unknowns' coordinates and then
    the common steps."""
    problem = smoothed.problem
    return {
        "walks": {w.name: {"own": w.own, "common": w.common} for w in problem.effects.walks},
        "pooled": [effect.name for effect in problem.effects.pooled],
        "stage": problem.effects.length,
        "substeps": problem.substeps,
        **{name: getattr(smoothed, name).tolist() for name in ("noise", "constants", "covariance")},
    }


def read(posterior: Posterior, stored: dict[str, PyTree]) -> Smoothed:
    """The inverse of `written`, given the posterior with the medians that `fit` reports."""
    pooled = tuple(Pooled(name, bounds_of(posterior, name)) for name in stored["pooled"])
    layout, size = posterior.layout, len(posterior.layout.names) - len(pooled)
    others = layout.others[: len(layout.others) - len(pooled)]
    layout = dataclasses.replace(layout, others=others, priors=layout.priors[:size])
    unknowns = Unknowns.of(posterior.unknowns.rows()[:size])
    posterior = dataclasses.replace(posterior, layout=layout, unknowns=unknowns)

    effects = effects_of(posterior, list(stored["walks"]))
    walks = tuple(walk._replace(**stored["walks"][walk.name]) for walk in effects.walks)
    effects = effects._replace(length=float(stored["stage"]), walks=walks, pooled=pooled)
    noise, constants, covariance = (
        np.array(stored[k], float) for k in ("noise", "constants", "covariance")
    )
    substeps = checked_count("substeps", stored["substeps"], 1, MOST_STEPS_IN_A_STAGE)
    problem = JointProblem(
        (posterior,), effects, substeps, checked_count("noise", len(noise), 1, MOST_STAGES + 1)
    )
    if not (
        0 < effects.length < math.inf
        and set(effects.deviations) <= set(others)
        and noise.shape == (problem.stages, problem.stage.noises)
        and covariance.shape == 2 * constants.shape == 2 * problem.is_latent.shape
        and all(np.isfinite(table).all() for table in (noise, constants, covariance))
    ):
        raise ValueError("its paths do not fit its model and data")
    return Smoothed(problem, noise, constants, covariance)
