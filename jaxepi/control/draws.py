"""Uncertainty, as paired draws of parameters and starting values."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxepi.control import quantities
from jaxepi.control.parameterization import Parameterization
from jaxepi.core import dynamics, inputs, paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import as_array, as_numbers, check_range

MOST_DRAWS = 2000


class Draws(NamedTuple):
    """A row for each draw. A drawn control keeps its ratio, in `factors`, to the model's value."""

    parameters: dict[str, Float[np.ndarray, " draw"]]
    starts: Float[np.ndarray, "draw state"]
    factors: Float[np.ndarray, "draw control"]

    def model(self, model: Model, draw: int) -> Model:
        return paths.put(model, {p: as_array(p, v[draw]) for p, v in self.parameters.items()})


def rank(share: float, count: int) -> int:
    """How many of `count` draws make up at least `share` of them."""
    return max(1, math.ceil(share * count - 1e-9))


def quantile_of(values: np.ndarray, share: float) -> np.ndarray:
    """The order statistic that has `share` of the last axis at or below it."""
    return np.sort(values)[..., rank(share, values.shape[-1]) - 1]


def read_draws(
    controls: Parameterization, y0: ArrayLike, given: Mapping[str, ArrayLike] | None
) -> Draws:
    """Check the draws. With none, the model itself is the only one."""
    model, named = controls.model, quantities.named("draws", given, "fit.sample(100)")
    columns = {path: as_numbers(f"The draws of {path}", values) for path, values in named.items()}
    shapes = {column.shape for column in columns.values()} if given is not None else {(1,)}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("draws must give each name a list of numbers, all of one length.")
    if (count := shape[0]) > MOST_DRAWS:
        raise InputError(f"{count:,} draws is past the limit of {MOST_DRAWS:,}. Take fewer.")
    starts, parameters = np.tile(np.asarray(y0), (count, 1)), {}
    for path in sorted(columns, key=lambda path: "[" in str(path)):
        check_range(f"A draw of {path}", columns[path], inputs.bounds(model, path))
        if inputs.is_start(model, path):
            starts[:, inputs.entries(model, path).ravel()] = columns[path][:, None]
        else:
            parameters[path] = columns[path]
    draws = Draws(parameters, starts, np.ones((count, len(controls.paths))))
    for i, path in enumerate(controls.paths):
        if paths.split(path).name in {paths.split(drawn).name for drawn in parameters}:
            draws.factors[:, i] = _factors(model, draws, path)
    return draws


def _factors(model: Model, draws: Draws, path: str) -> np.ndarray:
    """A control that halves the fitted value halves each drawn one."""
    name = paths.split(path).name
    if name not in dynamics.schedules(model):
        own = float(paths.get(model, path))
        drawn = [paths.get(draws.model(model, i), path) for i in range(len(draws.starts))]
        if np.ndim(drawn) == 1 and np.all(np.equal(drawn, own)):
            return np.ones(len(drawn))
        if np.ndim(drawn) == 1 and own > 0 and model._bounds(name) == (0, math.inf):
            return np.array(drawn) / own
    raise InputError(
        f"{path} is both a control and uncertain, which works only for a constant, positive rate. "
        f"Leave it out of the draws, or multiply {name} by a new parameter and control that."
    )
