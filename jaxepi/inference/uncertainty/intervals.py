"""Intervals for the unknowns and for what follows from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core.errors import InputError, SolveError, unknown_name
from jaxepi.inference.posterior import Estimate
from jaxepi.inference.uncertainty import bootstrap, derived, profile
from jaxepi.inference.uncertainty.profile import Estimand
from jaxepi.inference.uncertainty.wald import Wald

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("curvature", "profile", "bootstrap")
# Central differences are ample for a standard error, and compile in a third of the time.
_STEP = 1e-4


def check_method(method: str) -> None:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)


def check_level(level: float) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level is {level!r}, but must lie between 0 and 1, as 0.95 does.")


def stencil(u: np.ndarray) -> np.ndarray:
    """`u`, and the points on each side of it that `slopes_of` needs."""
    steps = _STEP * np.eye(len(u))
    return np.vstack([u, u + steps, u - steps])


def slopes_of(values: np.ndarray) -> np.ndarray:
    """The gradient of each column of `values`, which were taken at a `stencil`."""
    return np.subtract(*np.split(values[1:], 2)).T / (2 * _STEP)


def estimands(estimate: Estimate, names: Sequence[str], until: float | None) -> list[Estimand]:
    """What each name stands for. Courses run to the model time `until`, or the end of the data."""
    posterior, u = estimate.posterior, estimate.point.u
    if until is not None and not (isinstance(until, int | float) and 0 < until < math.inf):
        raise InputError(f"until is {until!r}, but must be a positive time on the model's clock.")
    until = float(posterior.data.times[-1] - estimate.start if until is None else until)
    logged, scale = posterior.unknowns.transform
    found = {
        name: Estimand(u[i], np.eye(len(u))[i], bool(logged[i]), float(scale[i]), i)
        for i, name in enumerate(posterior.layout.names)
    }
    if others := [name for name in names if name not in found]:
        wanted = tuple(derived.parse(posterior, name) for name in others)
        values = derived.at(posterior, wanted, stencil(u), until)
        for i, (value, slope) in enumerate(zip(values[0], slopes_of(values), strict=True)):
            size = abs(value) or 1.0
            centre = math.log(value) if value > 0 else value / size
            found[others[i]] = Estimand(centre, slope / size, value > 0, size, i, wanted, until)
    return [found[name] for name in names]


def r0_with_error(estimate: Estimate, wald: Wald) -> tuple[float, float]:
    """R0 and its standard error, or NaN for whichever does not exist."""
    if not math.isfinite(estimate.point.loss):
        return math.nan, math.nan
    try:
        (r0,) = estimands(estimate, [derived.r0_name(estimate.posterior.model)], 1.0)
    except InputError:
        return math.nan, math.nan
    value = float(r0.natural(np.asarray(r0.centre)))
    return value, value * wald.error_along(r0.slope) if estimate.converged else math.nan


def table(
    estimate: Estimate,
    wald: Wald,
    names: Sequence[str],
    method: str,
    level: float,
    until: float | None,
    n: int,
    random: np.random.Generator,
) -> pd.DataFrame:
    """The work of `Fit.intervals`."""
    import pandas as pd

    posterior, unknowns = estimate.posterior, estimate.posterior.unknowns
    asked, refits = estimands(estimate, names, until), {}
    if method == "bootstrap":
        u = bootstrap.refits(estimate, n, random)
        for wanted, end in {(one.derived, one.until) for one in asked}:
            refits[wanted] = (
                derived.at(posterior, wanted, u, end) if wanted else unknowns.natural(u)
            )

    def ends(one: Estimand) -> np.ndarray:
        if not math.isfinite(one.centre):
            return np.full(2, np.nan)
        error = wald.error_along(one.slope) if one.derived else wald.errors[one.index]
        if method == "bootstrap":
            # Refits stay where they start along a flat direction, which would look like certainty.
            if math.isnan(error) if one.derived else wald.unidentifiable[one.index]:
                return np.full(2, np.nan)
            return np.quantile(
                refits[one.derived][:, one.index], 0.5 + level * np.array([-0.5, 0.5])
            )
        if method == "curvature":
            reach = [wald.quantile(level) * error] * 2
        else:
            reach = [profile.half(estimate, wald, one, side, level).crossing for side in (-1, 1)]
        return one.natural(one.centre + np.array([-1, 1]) * reach)

    rows = []
    for one in asked:
        row, i = np.array([one.natural(np.asarray(one.centre)), *ends(one)]), one.index
        rows.append(row if one.derived else np.clip(row, unknowns.low[i], unknowns.high[i]))
    columns = pd.Index(["estimate", "lower", "upper"])
    return pd.DataFrame(rows, index=pd.Index(list(names), name="quantity"), columns=columns)


def deviances(estimate: Estimate, wald: Wald, name: str, until: float | None) -> pd.Series:
    """The work of `Fit.profile`."""
    import pandas as pd

    (one,) = estimands(estimate, [name], until)
    if not math.isfinite(one.centre):
        raise SolveError(f"{name} has no finite value at the estimates, so it has no profile.")
    left, right = (profile.half(estimate, wald, one, side, 0.99) for side in (-1, 1))
    places = one.natural(one.centre + np.concatenate([-left.distances[:0:-1], right.distances]))
    values = np.concatenate([left.deviances[:0:-1], right.deviances])
    return pd.Series(values, index=pd.Index(places, name=name), name="deviance")
