"""The random effects of a fit: walks in time, and differences between regions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.core import paths
from jaxepi.core.errors import InputError
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.values import NON_NEGATIVE, Bounds
from jaxepi.inference.filters.state_space import CHUNK
from jaxepi.inference.observation import quantities
from jaxepi.inference.observation.series import Series
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.transforms import Values

# Where no `RandomWalk` sets the length of a stage, it takes at most this many rows.
_WEEK = 7
# A standard deviation this small, in a logarithm, is as good as none.
LEAST_DEVIATION = 1e-4

_A = TypeVar("_A", np.ndarray, jax.Array)


def shifted(value: Values | float, by: _A, bounds: Bounds) -> _A:
    """`value`, moved in its logit between two bounds, its logarithm from one, or else in itself."""
    (low, high), exp = bounds, jnp.exp if isinstance(by, jax.Array) else np.exp
    if math.isinf(low):
        return cast(_A, value + by if math.isinf(high) else high - (high - value) * exp(-by))
    moved = (value - low) * exp(by)
    moved = moved if math.isinf(high) else moved * (high - low) / (high - value + moved)
    return cast(_A, low + moved)


class Walk(NamedTuple):
    """The walk of a `"parameter"`, a `"share"`, or a series' six `"weekday"` contrasts.

    It steps once in `stride` stages, and keeps the share `persistence` of its distance from the
    start. A step is the sum of a region's `own` part and a part that is `common` to all regions;
    those two name the unknown standard deviations, or are None where there is no such part.
    """

    name: str
    kind: str
    own: str | None
    common: str | None = None
    bounds: Bounds = NON_NEGATIVE
    stride: int = 1
    persistence: float = 1.0

    @property
    def size(self) -> int:
        return 6 if self.kind == "weekday" else 1

    @property
    def deviations(self) -> list[str]:
        return [name for name in (self.own, self.common) if name]


class Pooled(NamedTuple):
    """An unknown whose regions lie about a common centre, with the standard deviation `sd`."""

    name: str
    bounds: Bounds

    @property
    def sd(self) -> str:
        return f"{self.name}.sd"

    @property
    def deviations(self) -> list[str]:
        return [self.sd]


class Effects(NamedTuple):
    """All random effects, the unknowns that regions have in common, and the length of a stage."""

    length: float
    walks: tuple[Walk, ...]
    pooled: tuple[Pooled, ...] = ()
    shared: tuple[str, ...] = ()

    @property
    def deviations(self) -> list[str]:
        """The unknown standard deviations of the effects."""
        return [name for effect in (*self.walks, *self.pooled) for name in effect.deviations]


def weekday_name(series: Series) -> str:
    """What the weekday ratios of a series are called together."""
    return series.weekdays[0].rpartition("[")[0]


def bounds_of(posterior: Posterior, name: str) -> Bounds:
    i = posterior.layout.names.index(name)
    return float(posterior.unknowns.low[i]), float(posterior.unknowns.high[i])


def _drifting_parameters(posterior: Posterior, also: Sequence[str]) -> dict[str, RandomWalk]:
    free = {paths.split(path).name for path in posterior.layout.paths} | set(also)
    return {
        name: value
        for name, value in posterior.model.parameters.items()
        if isinstance(value, RandomWalk) and (name in free or not np.size(value.values))
    }


def _parameter_walk(posterior: Posterior, name: str, walk: RandomWalk, length: float) -> Walk:
    every, layout = float(np.asarray(walk.every)), posterior.layout
    free = [path for path in layout.paths if paths.split(path).name == name]
    if others := [path for path in free if paths.split(path).field != "initial"]:
        raise InputError(f"{others[0]} cannot be fitted. Free {name}, which fits its whole path.")
    if not math.isclose(every / length, round(every / length)):
        raise InputError(
            f"{name} steps every {every:g}, and another walk every {length:g}. Make the longer "
            "a multiple of the shorter."
        )
    is_whole = len(free) == np.size(walk.initial)
    bounds = bounds_of(posterior, free[0]) if is_whole else posterior.model._bounds(name)
    if not free and np.isin(walk.initial, bounds).all():
        raise InputError(f"{name} starts on a bound, which its walk cannot leave. Start it inside.")
    persistence = math.exp(-every * float(np.asarray(walk.reversion)))
    return Walk(name, "parameter", f"{name}.step", None, bounds, round(every / length), persistence)


def effects_of(posterior: Posterior, also: Sequence[str] = ()) -> Effects:
    """The walks to estimate: each `RandomWalk` that is free, has no path yet or is `also` named,
    and the shares and weekdays that drift. Those step with the quickest of the others."""
    parameters, times = _drifting_parameters(posterior, also), np.unique([0, *posterior.data.times])
    walks, spacing = [], float(np.median(np.diff(times)))
    for series in posterior.layout.series:
        if series.reporting.share == "drifting":
            written = quantities.parse(posterior.model, series.text).terms
            name = next(term.name for term in series.observable.terms if term not in written)
            walks.append(Walk(name, "share", f"{name}.step", bounds=bounds_of(posterior, name)))
        if series.reporting.weekday == "drifting":
            walks.append(Walk(weekday_name(series), "weekday", f"{weekday_name(series)}.step"))
    if walks:
        usual = spacing if spacing >= _WEEK else spacing * _WEEK
    else:
        usual = spacing * min(math.ceil(times[-1] / spacing / (CHUNK - 1)), _WEEK)
    length = min((float(np.asarray(walk.every)) for walk in parameters.values()), default=usual)
    first = (_parameter_walk(posterior, *named, length) for named in parameters.items())
    return Effects(length, (*first, *walks))
