"""What a user should be told about a fit."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxepi.data.names import listed
from jaxepi.inference.optimize.local import LEAST_INFORMATION
from jaxepi.inference.optimize.multistart import Found


def of(
    found: Found,
    values: Mapping[str, float],
    unidentifiable: Sequence[str],
    at_bound: Sequence[str],
) -> Iterator[str]:
    plan, point = found.problem.plan, found.point
    if not math.isfinite(point.loss):
        yield (
            "The model could not be solved from any start. Simulate it at the guessed values to "
            "see why, and check that no observed quantity divides by zero."
        )
        return
    if not found.converged:
        flat = np.diag(point.curvature)[: plan.moving].max() <= LEAST_INFORMATION
        yield "The fit did not converge, so its values are not estimates. " + (
            "The free values have next to no effect on what is observed: check that some start "
            "infected, and that the right values are free."
            if flat
            else "Give better guesses or bounds, free fewer values, or try more starts."
        )
        return
    # A dispersion that runs off only says that the counts are no noisier than Poisson's.
    if loose := [name for name in unidentifiable if name not in plan.dispersions]:
        yield (
            f"Not identifiable from these data: {listed(loose)}. Quite different values fit as "
            "well, so no standard error is given. Hold one at a known value, give it a prior, "
            "or add data."
        )
    if held := [f"{n} = {values[n]:.3g}" for n in at_bound if n not in plan.dispersions]:
        yield (
            f"On a bound: {listed(held)}. The data would go further, so no standard error is "
            "given. The profile method gives the other end of the interval."
        )
    if found.agreed == 1 and found.tried >= 16 and not loose:
        yield (
            f"Only one of {found.tried} starts reached this optimum, so a better one may exist. "
            "Try more starts, or bounds."
        )
