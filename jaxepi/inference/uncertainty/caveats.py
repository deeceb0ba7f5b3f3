"""What a user should be told about a fit."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxepi.data.names import listed
from jaxepi.inference.optimize.point import LEAST_INFORMATION
from jaxepi.inference.posterior import Estimate


def of(
    estimate: Estimate,
    values: Mapping[str, float],
    unidentifiable: Sequence[str],
    at_bound: Sequence[str],
) -> Iterator[str]:
    """A sentence or two for each thing that needs a second look."""
    layout, point = estimate.posterior.layout, estimate.point
    if not math.isfinite(point.loss):
        yield (
            "The model could not be solved from any start. Simulate it at the guessed values to "
            "see why, and check that no observed quantity divides by zero."
        )
        return
    if not estimate.converged:
        flat = np.diag(point.curvature)[: layout.solved].max(initial=0) <= LEAST_INFORMATION
        yield "The fit did not converge, so its values are not estimates. " + (
            "The free values have next to no effect on what is observed: check that some start "
            "infected, and that the right values are free."
            if flat
            else "Give better guesses or bounds, free fewer values, or try more starts."
        )
        return
    # A dispersion that runs off only says that the counts are no noisier than Poisson's, and a
    # weekday's ratio that its day has no reports.
    nuisances = (*layout.dispersions, *layout.weekdays)
    if loose := [name for name in unidentifiable if name not in nuisances]:
        yield (
            f"Not identifiable from these data: {listed(loose)}. Quite different values fit as "
            "well, so no standard error is given. Hold one at a known value, give it a prior, "
            "or add data."
        )
    if held := [f"{n} = {values[n]:.3g}" for n in at_bound if n not in nuisances]:
        yield (
            f"On a bound: {listed(held)}. The data would go further, so no standard error is "
            "given. The profile method gives the other end of the interval."
        )
    if estimate.agreed == 1 and estimate.tried >= 16 and not loose:
        yield (
            f"Only one of {estimate.tried} starts reached this optimum, so a better one may exist. "
            "Try more starts, or bounds."
        )
    if "squares" in point.details and any(one.reporting.delay for one in layout.series):
        yield from early_reports(estimate, estimate.posterior.expected(point.u[None])[0])


def early_reports(estimate: Estimate, means: np.ndarray) -> Iterator[str]:
    """Reports that come too soon after time 0 for their delay show events before the start."""
    posterior, data = estimate.posterior, estimate.posterior.data
    for one, y, mean in zip(posterior.layout.series, data.values.T, means.T, strict=True):
        if not (delay := one.reporting.delay) or not one.observable.has("incidence"):
            continue
        early = ~np.isnan(y) & (delay.cdf((data.times + data.opens) / 2 - estimate.start) < 0.25)
        seen, due = y[early].sum(), mean[early].sum()
        if seen > 2 * due + 5 * math.sqrt(abs(due)) + 5:
            yield (
                f"The first rows of {one.reporting.column!r} hold {seen:,.0f} reports where the "
                f"fit expects {due:,.0f}. With its delay they stem from before the model's start, "
                "which biases the estimates. Give an earlier --origin (origin= in Python), or "
                "free it."
            )
