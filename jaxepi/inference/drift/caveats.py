"""What a user should be told about a fit that drifts or joins regions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.inference.drift.effects import LEAST_DEVIATION
from jaxepi.inference.uncertainty import caveats

if TYPE_CHECKING:
    from jaxepi.inference.drift.result import DriftFit

_LARGE_ERROR = 0.01
_LEAST_STEPS = 4
# Residuals that follow each other this closely hold about half the information that is assumed.
_CORRELATED = 0.35


def _is_faint(fit: DriftFit, deviation: str) -> bool:
    """Whether it is running off to 0, as against sitting on a bound that the user gave."""
    value = fit.parameters[deviation]
    if deviation in fit.at_bound:
        return value < 10 * LEAST_DEVIATION
    return deviation in fit.unidentifiable and value < 0.1


def of(fit: DriftFit) -> Iterator[str]:
    """Those of any fit, and then those of its effects, its residuals and its integration."""
    problem, effects = fit._smoothed.problem, fit._smoothed.problem.effects
    faint = [name for name in effects.deviations if _is_faint(fit, name)]
    wild = [n for n in effects.deviations if n in fit.at_bound and fit.parameters[n] > 1]
    loose, held = (
        [name for name in names if name not in (*faint, *wild)]
        for names in (fit.unidentifiable, fit.at_bound)
    )
    yield from caveats.of(fit._estimate, fit.parameters, loose, held)
    if not fit.converged:
        return
    for name in wild:
        yield (
            f"{name} has run up to its bound of {fit.parameters[name]:.3g}, so what it governs is "
            "not settled by these data. Hold that constant, or give this a prior."
        )
    for walk in (walk for walk in effects.walks if walk.kind != "weekday"):
        if (steps := math.ceil((problem.stages - 1) / walk.stride)) < _LEAST_STEPS:
            yield (
                f"{walk.name} takes only {steps} step(s) in these data, one every "
                f"{effects.length * walk.stride:g}. Lower its `every`, or hold it constant."
            )
        elif set(walk.deviations) <= set(faint):
            yield (
                f"These data show no clear drift in {walk.name}, so the bands allow for next to "
                f"none. To allow for some, give {walk.deviations[0]} a prior or a lower bound."
            )
    for effect in (effect for effect in effects.pooled if effect.sd in faint):
        yield (
            f"These data show no clear difference between regions in {effect.name}, so it is in "
            f"effect shared. To allow for some, give {effect.sd} a prior or a lower bound."
        )
    series = problem.stage.series
    if any(walk.kind == "parameter" for walk in effects.walks) and all(
        one.reporting.share == "drifting" for one in series
    ):
        yield (
            "Every series has a drifting share, so the data hardly tell a change in reporting "
            "from a change in the epidemic. Hold the share of one series constant."
        )
    for one in (one for one in series if effects.walks and one.observable.kind == "cumulative"):
        yield (
            f"{one.reporting.column!r} is a running total, whose errors add up. A walk takes those "
            "for real changes, so its path is too jagged and its bands too narrow. Fit the new "
            "cases, with incidence(...)."
        )
    table = fit.residuals()
    yield from caveats.early_reports(
        fit._estimate, table["expected"].to_numpy().reshape(len(series), -1).T
    )
    for one, z in zip(series, table["residual"].to_numpy().reshape(len(series), -1), strict=True):
        z = z[~np.isnan(z)].clip(-3, 3)
        correlation = z[1:] @ z[:-1] / (z @ z + 1e-3 * len(z))
        if correlation > max(_CORRELATED, 3 / math.sqrt(len(z))):
            yield (
                f"The residuals of {one.reporting.column!r} run in streaks (correlation "
                f"{correlation:.2f} from row to row), so the model misses something and its bands "
                "are too narrow. Look at the plot. Check the population, delay and weekdays."
            )
    if not (error := fit._verdict.error) < _LARGE_ERROR:
        yield (
            f"The fit's fixed steps differ from simulate by {error:.0%} or more, so its estimates "
            "may be off. The model is stiff, or very sensitive to its start: look for a fast rate."
        )
