"""Scaling a parameter until the model has a given R0."""

import math
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxepi.analysis.reproduction.next_generation import r0 as r0_of
from jaxepi.analysis.reproduction.next_generation import reproduction
from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import as_array, one_number

_M = TypeVar("_M", bound=Model)
_MOST_STEPS = 40


def with_r0(
    model: _M, init: inputs.Init, r0: float, parameter: str = "beta", *, t: ArrayLike | None = None
) -> _M:
    """`model`, with one parameter multiplied by the factor that gives it this R0.

    The factor comes from the secant method on log R0 against its own logarithm. Where R0 is in
    proportion to the parameter, as it is to a chance per contact, the first step is exact.

    Args:
        model: Any model that has an R0.
        init: The population, as for `r0`.
        r0: The R0 wanted.
        parameter: What to scale. Values by group, and the levels of a schedule, keep their ratios.
        t: The time at which rates that change are held, as for `r0`.

    >>> import jaxepi as je
    >>> ages = je.stratify(je.models.SIR(gamma=0.2), [[6, 4], [4, 6]])
    >>> round(float(with_r0(ages, {"S": 1000}, 2.5).beta), 9)
    0.05
    """
    if (r0 := one_number("r0", r0)) <= 0:
        raise InputError(f"r0 is {r0:g}, but must be above 0.")
    model = inputs.with_arrays(model)
    value = paths.get(model, parameter)
    levels = [f"{parameter}.{f}" for f in value._levels] if isinstance(value, Schedule) else None
    values = {path: np.asarray(paths.get(model, path)) for path in levels or [parameter]}
    found = float(r0_of(model, init, t=t))
    y0, at = inputs.initial_state(model, init), as_array("t", 0.0 if t is None else t)
    x, slope, miss = 0.0, 1.0, math.log(found / r0) if found > 0 else math.nan
    for _ in range(_MOST_STEPS):
        scaled = {path: math.exp(x) * value for path, value in values.items()}
        if abs(miss) < 1000 * np.finfo(y0.dtype).eps:
            return model.replace(scaled)
        if not (math.isfinite(miss) and slope):
            break
        step = float(np.clip(-miss / slope, -10, 10))
        moved = {path: jax.device_put(math.exp(x + step) * v) for path, v in values.items()}
        found = float(reproduction(paths.put(model, moved), y0, at).value)
        previous, miss = miss, math.log(found / r0) if found > 0 else math.nan
        x, slope = x + step, (miss - previous) / step
    raise InputError(
        f"No multiple of {parameter} was found that gives R0 = {r0:g}. Choose a parameter that is "
        "not 0, and that all transmission grows with."
    )
