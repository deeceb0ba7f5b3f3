"""Intervals for the unknowns and for what follows from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.core.errors import InputError, SolveError, unknown_name
from jaxepi.inference.likelihoods import GAUSSIAN
from jaxepi.inference.optimize.multistart import Found
from jaxepi.inference.uncertainty import bootstrap as draws
from jaxepi.inference.uncertainty import derived as derived
from jaxepi.inference.uncertainty import profile as profiles
from jaxepi.inference.uncertainty import wald as curvature
from jaxepi.inference.uncertainty.profile import Axis

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("curvature", "profile", "bootstrap")
_STEP = 1e-4


def check_method(method: Any) -> None:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)


def check_level(level: Any) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level is {level!r}, but must lie between 0 and 1, as 0.95 does.")


def _end(found: Found, until: Any) -> float:
    if until is not None and not (isinstance(until, int | float) and 0 < until < math.inf):
        raise InputError(f"until is {until!r}, but must be a positive time on the model's clock.")
    return float(found.problem.record.times[-1] if until is None else until)


def _axes(found: Found, names: Sequence[str], until: float) -> tuple[Found, list[Axis]]:
    """The axis of each name, and the fit with the derived ones in its plan."""
    problem, u = found.problem, found.point.u
    plan, space = problem.plan, problem.space
    others = [name for name in names if name not in plan.names]
    quantities = tuple(derived.parse(problem.model, name, plan.shares) for name in others)
    problem, axes = problem.replanned(quantities=quantities), {}
    for i, name in enumerate(plan.names):
        axes[name] = Axis(u[i], np.eye(len(u))[i], space.logged[i], space.scale[i], unknown=i)
    if others:
        # Central differences are ample for a standard error, and compile in a third of the time.
        steps = _STEP * np.eye(len(u))
        values = problem.quantities(np.vstack([u, u + steps, u - steps]), until)
        slopes = np.subtract(*np.split(values[1:], 2)).T / (2 * _STEP)
        for i, (name, value, slope) in enumerate(zip(others, values[0], slopes, strict=True)):
            logged, scale = bool(value > 0), abs(value) or 1.0
            centre = math.log(value) if logged else value / scale
            axes[name] = Axis(centre, slope / scale, logged, scale, quantity=i)
    return found._replace(problem=problem), [axes[name] for name in names]


def _error(axis: Axis, shape: curvature.Curvature) -> float:
    """The standard error along an axis, or NaN if the data leave it loose."""
    if axis.unknown is not None:
        return float(shape.errors[axis.unknown])
    error = math.sqrt(abs(axis.slope @ shape.covariance @ axis.slope))
    # A quantity that leans on an exact trade-off owes its variance to that alone.
    leans = error**2 > 1e6 * (axis.slope**2 @ (1 / (np.diag(shape.information) + 1e-100)))
    is_loose = error > curvature.WIDEST_LOG_ERROR or (leans and shape.unidentifiable.any())
    # Along a bent valley the curvature says little of whatever moves with it.
    moves = np.abs(axis.slope @ shape.covariance) > 0.5 * error * np.sqrt(np.diag(shape.covariance))
    is_loose = is_loose or bool((moves & shape.far).any())
    return math.nan if is_loose else error


def r0_name(found: Found) -> str:
    """What R0 is called, in a model that may have a parameter named r0."""
    taken = (*found.problem.model.parameters, *found.problem.model.compartments)
    return next((name for name in ("r0", "R0") if name not in taken), "r0()")


def r0_with_error(found: Found) -> tuple[float, float]:
    if not math.isfinite(found.point.loss):
        return math.nan, math.nan
    try:
        _, (axis,) = _axes(found, [r0_name(found)], 1.0)
    except InputError:
        return math.nan, math.nan
    value = float(axis.natural(np.asarray(axis.centre)))
    error = _error(axis, found.shape)
    return value, value * error if found.converged else math.nan


def _threshold(found: Found, level: float) -> float:
    """The deviance at the ends of an interval. For least squares it is that of the F test."""
    problem = found.problem
    square = curvature.quantile(problem, level) ** 2
    if problem.plan.likelihood in GAUSSIAN:
        return problem.record.count * math.log1p(square / curvature.freedom(problem))
    return square


def _branches(
    found: Found, with_derived: Found, axis: Axis, until: float, level: float
) -> list[profiles.Branch]:
    covariance = found.shape.tempered()
    chosen = with_derived if axis.unknown is None else found
    threshold = _threshold(found, level)
    return [profiles.branch(chosen, until, axis, side, covariance, threshold) for side in (-1, 1)]


def table(
    found: Found,
    names: Sequence[str],
    method: str,
    level: float,
    until: float | None,
    n: int,
    random: np.random.Generator,
) -> pd.DataFrame:
    import pandas as pd

    check_method(method)
    check_level(level)
    until, space = _end(found, until), found.problem.space
    with_derived, axes = _axes(found, names, until)
    shape = found.shape
    refits: Any = None
    if method == "bootstrap":
        u = draws.bootstrap(found, n, random)
        refits = space.natural(u)
        if with_derived.problem.plan.quantities:
            refits = np.hstack([refits, with_derived.problem.quantities(u, until)])

    def ends(axis: Axis) -> np.ndarray:
        if not math.isfinite(axis.centre):
            return np.full(2, np.nan)
        if method == "bootstrap":
            # Refits stay where they start along a flat direction, which would look like certainty.
            i = axis.unknown
            if math.isnan(_error(axis, shape)) if i is None else shape.unidentifiable[i]:
                return np.full(2, np.nan)
            column = len(space.low) + axis.quantity if axis.quantity is not None else axis.unknown
            return np.quantile(refits[:, column], [0.5 - level / 2, 0.5 + level / 2])
        if method == "curvature":
            reach = [curvature.quantile(found.problem, level) * _error(axis, shape)] * 2
        else:
            reach = [side.crossing for side in _branches(found, with_derived, axis, until, level)]
        return axis.natural(axis.centre + np.array([-1, 1]) * reach)

    rows = []
    for axis in axes:
        row, i = np.array([axis.natural(np.asarray(axis.centre)), *ends(axis)]), axis.unknown
        rows.append(row if i is None else np.clip(row, space.low[i], space.high[i]))
    columns = pd.Index(["estimate", "lower", "upper"])
    return pd.DataFrame(rows, index=pd.Index(list(names), name="quantity"), columns=columns)


def profile(found: Found, name: str, until: float | None) -> pd.Series:
    import pandas as pd

    until = _end(found, until)
    with_derived, (axis,) = _axes(found, [name], until)
    if not math.isfinite(axis.centre):
        raise SolveError(f"{name} has no finite value at the estimates, so it has no profile.")
    left, right = _branches(found, with_derived, axis, until, 0.99)
    places = axis.centre + np.concatenate([-left.distances[:0:-1], right.distances])
    deviances = np.concatenate([left.deviances[:0:-1], right.deviances])
    return pd.Series(deviances, index=pd.Index(axis.natural(places), name=name), name="deviance")
