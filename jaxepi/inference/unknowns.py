"""The unknowns of a fit: their names, ranges and first guesses."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.values import UNIT_INTERVAL, Bounds, as_numbers, describe
from jaxepi.inference.layout import ORIGIN, Layout
from jaxepi.inference.observation.observations import Observations
from jaxepi.inference.transforms import Transform

MOST_UNKNOWNS = 1000
_DISPERSIONS: Bounds = (1e-3, 1e8)
_WEEKDAY_RATIOS: Bounds = (1e-6, 1e6)
_MOMENTS = ("times", "start", "peak", ORIGIN)
# An open end is closed this far from the guess, where nothing overflows.
_REACH = 40.0

Vector = Float[np.ndarray, " unknown"]
Limits = Sequence[float | None]
_T = TypeVar("_T")


class Unknowns(NamedTuple):
    """`low` and `high` bound the unknowns; `guess`, `lower` and `upper` are coordinates.

    Whatever cannot be negative is searched as a logarithm, and the rest in units of its own scale.
    """

    transform: Transform
    low: Vector
    high: Vector
    guess: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, rows: Iterable[Sequence[ArrayLike]]) -> "Unknowns":
        """From a row for each unknown: whether it is logged, its scale, its bounds, its guess."""
        logged, scale, low, high, guess = map(np.array, zip(*rows, strict=True))
        transform = Transform(logged, scale.astype(float))
        centre, lower, upper = transform.coordinates(np.stack([guess, low, high]))
        reach = np.where(logged, _REACH, 1e9)
        lower = np.where(np.isfinite(lower), lower, centre - reach)
        upper = np.where(np.isfinite(upper), upper, centre + reach)
        return cls(transform, low, high, centre, lower, upper)

    @property
    def logged(self) -> np.ndarray:
        return np.asarray(self.transform.logged)

    @property
    def scale(self) -> Vector:
        return np.asarray(self.transform.scale)

    def rows(self) -> list[tuple[ArrayLike, ...]]:
        """What `of` takes."""
        columns = (self.logged, self.scale, self.low, self.high, self.natural(self.guess))
        return list(zip(*columns, strict=True))

    def natural(self, u: np.ndarray) -> np.ndarray:
        """The unknowns at the coordinates `u`, kept within their bounds against rounding."""
        return np.minimum(np.maximum(self.transform.natural(u), self.low), self.high)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return self.transform.coordinates(values)


def free_paths(model: Model, free: Sequence[str], implied: Sequence[str]) -> tuple[str, ...]:
    """The single numbers that `free` names. Those of `implied` are fitted whether named or not."""
    wanted = [n for n in free if not any(n in (i, i.partition("[")[0]) for i in implied)]
    found = tuple(dict.fromkeys(path for name in wanted for path in _scalars(model, name)))
    if not (found or ORIGIN in implied or len(wanted) < len(free)):
        raise InputError(
            "Name the parameters or starting values to fit with --free (free= in Python). "
            f"{model.name} has the parameters {', '.join(model.parameters)}."
        )
    if len(found) > MOST_UNKNOWNS:
        raise InputError(f"{len(found):,} values are free; the limit is {MOST_UNKNOWNS:,}.")
    return found


def is_walk_setting(model: Model, name: str) -> bool:
    """Whether `name` is the step of a random walk or the like, which is not a plain unknown."""
    whole, _, field = str(name).partition(".")
    is_walk = isinstance(model.parameters.get(whole), RandomWalk)
    return bool(field) and field.partition("[")[0] != "initial" and is_walk


def _scalars(model: Model, name: str) -> list[str]:
    if name == "reporting" and name not in model.parameters:
        raise InputError(
            "No observed quantity has a reporting share. Write one in, as in reporting * I."
        )
    name = name.strip() if isinstance(name, str) else name
    if is_walk_setting(model, name):
        name = name.partition(".")[0]
    return [path for path in inputs.scalars(model, name) if not is_walk_setting(model, path)]


def by_unknown(
    model: Model, names: Sequence[str], given: Mapping[str, _T] | None, what: str
) -> dict[str, _T]:
    """Spell out a mapping of bounds or priors. A single value's entry wins over its whole's."""
    found = {}
    for key, value in sorted((given or {}).items(), key=lambda item: len(str(item[0]))):
        covered = [n for n in names if key in (n, n.partition("[")[0])]
        if not covered and paths.split(key).name in (
            *model.parameters,
            *inputs.compartment_names(model),
        ):
            covered = [path for path in inputs.scalars(model, key) if path in names]
            if not covered:
                raise InputError(f"{key} has {what} but is not free. Free it, or leave them out.")
        if not covered:
            raise unknown_name("free name", key, names)
        found |= dict.fromkeys(covered, value)
    return found


def narrowed(name: str, allowed: Bounds, given: Limits | None) -> Bounds:
    """The part of the `allowed` range that lies within the user's bounds."""
    if given is None:
        return allowed
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise InputError(f"The bounds of {name} must be a pair (low, high), not {given!r:.60}.")
    ends = [usual if end is None else end for end, usual in zip(given, allowed, strict=True)]
    low, high = as_numbers(f"A bound of {name}", ends).tolist()
    if not (low < high and max(low, allowed[0]) < min(high, allowed[1])):
        raise InputError(
            f"The bounds of {name}, {low:g} and {high:g}, leave no room. Put the lower one "
            f"first, and mind that {name} must be {describe(allowed)}."
        )
    return max(low, allowed[0]), min(high, allowed[1])


def _between_neighbours(model: Model, path: str, free: Sequence[str]) -> Bounds:
    """The range that keeps a schedule's times in order."""
    whole = path.partition("[")[0]
    times, names = np.asarray(paths.get(model, whole)), paths.scalars(model, whole)
    i, ends = int(paths.split(path).index or 0), [-math.inf, math.inf]
    for side, j in enumerate((i - 1, i + 1)):
        if 0 <= j < len(times):
            ends[side] = times[i] + (times[j] - times[i]) * (0.499 if names[j] in free else 0.999)
    return ends[0], ends[1]


def build(
    layout: Layout,
    model: Model,
    y0: np.ndarray,
    data: Observations,
    bounds: Mapping[str, Limits],
    origin: float | None = None,
) -> Unknowns:
    """The ranges and guesses of the layout's unknowns. `origin` is the guess of a free one."""
    rows, parameters, span = [], model.parameters, float(data.times[-1])
    for i, (name, prior) in enumerate(zip(layout.names, layout.priors, strict=True)):
        field = None
        if i >= layout.moving:
            allowed, guess = _DISPERSIONS, 5.0
        elif i >= layout.solved:
            allowed, guess = _WEEKDAY_RATIOS, 1.0
        elif name in layout.shares:
            allowed, guess = UNIT_INTERVAL, 0.5
        elif i >= len(layout.paths):
            # The epidemic starts before anything is reported.
            reported = (np.nan_to_num(data.values) != 0).any(axis=1)
            first, field = float(data.times[reported.argmax()]), ORIGIN
            allowed = (-math.inf if ORIGIN in bounds else first - 10 * span, first)
            guess = first - span / 10 if origin is None or origin >= first else origin
        elif name in parameters:
            allowed, guess = model._bounds(name), float(np.asarray(parameters[name]))
        else:
            allowed, guess = inputs.bounds(model, name), float(inputs.get(model, y0, name))  # type: ignore[arg-type]
            field = paths.split(name).field
        if field == "times" and name not in bounds:
            allowed = _between_neighbours(model, name, layout.names)
        low, high = narrowed(name, allowed, bounds.get(name))
        low, high = narrowed(name, (low, high), prior.support if prior else None)
        logged = low >= 0 and field not in _MOMENTS
        if logged and guess == 0:
            is_size = inputs.is_start(model, name)
            guess = min(y0[y0 > 0].min(initial=np.inf), 1, 1e-3 * y0.sum() or 1) if is_size else 0
            guess = guess or 0.1 / span
        guess = inside(guess, low, high)
        scale = span / 10 if field in _MOMENTS else min(abs(guess) or 1, high - low) / 2
        rows.append((logged, scale, low, high, guess))
    return Unknowns.of(rows)


def inside(guess: float, low: float, high: float) -> float:
    """`guess`, or a value strictly within the bounds if it is not."""
    if low < guess < high:
        return guess
    if math.isfinite(high - low):
        return math.sqrt(low * high) if low > 0 else (low + high) / 2
    return low + (abs(low) or 1) if guess <= low else high - (abs(high) or 1)
