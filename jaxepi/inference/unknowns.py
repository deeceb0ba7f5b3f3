"""The unknowns of a fit, and the coordinates in which they are searched.

Whatever cannot be negative is searched as a logarithm, and the rest in units of its own scale.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.values import UNIT_INTERVAL, Bounds, as_numbers, describe
from jaxepi.inference.priors import Prior

MOST_UNKNOWNS = 1000
_DISPERSIONS: Bounds = (1e-3, 1e8)
_MOMENTS = ("times", "start", "peak")
# An open end is closed this far from the guess, where nothing overflows.
_REACH = 40.0


class Space(NamedTuple):
    """`low` and `high` bound the unknowns; `guess`, `lower` and `upper` are coordinates."""

    logged: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def natural(self, u: np.ndarray) -> np.ndarray:
        values = np.where(self.logged, np.exp(u * self.logged), u * self.scale)
        return np.minimum(np.maximum(values, self.low), self.high)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logged, np.log(values), values / self.scale)


def space_of(logged: Any, scale: Any, low: Any, high: Any, guess: Any) -> Space:
    logged, scale, low, high, guess = map(np.array, (logged, scale, low, high, guess))
    space = Space(logged, scale, low, high, guess, low, high)
    centre, lower, upper = space.coordinates(np.stack([guess, low, high]))
    reach = np.where(logged, _REACH, 1e9)
    lower = np.where(np.isfinite(lower), lower, centre - reach)
    upper = np.where(np.isfinite(upper), upper, centre + reach)
    return space._replace(guess=centre, lower=lower, upper=upper)


def free_paths(model: Model, free: Any, implied: Sequence[str]) -> tuple[str, ...]:
    """The single numbers that `free` names. Those of `implied` are fitted whether named or not."""
    wanted = [n for n in free if not any(n in (i, i.partition("[")[0]) for i in implied)]
    found = tuple(dict.fromkeys(path for name in wanted for path in _scalars(model, name)))
    if not found:
        raise InputError(
            "Name the parameters or starting values to fit with --free (free= in Python). "
            f"{model.name} has the parameters {', '.join(model.parameters)}."
        )
    if len(found) > MOST_UNKNOWNS:
        raise InputError(f"{len(found):,} values are free; the limit is {MOST_UNKNOWNS:,}.")
    return found


def _scalars(model: Model, name: str) -> list[str]:
    if name == "reporting" and name not in model.parameters:
        raise InputError(
            "No observed quantity has a reporting share. Write one in, as in reporting * I."
        )
    return inputs.scalars(model, name.strip() if isinstance(name, str) else name)


def by_unknown(model: Model, names: Sequence[str], given: Any, what: str) -> dict[str, Any]:
    """Spell out a mapping of bounds or priors. A single value's entry wins over its whole's."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"The {what} must be a dictionary, with an entry for each name.")
    found = {}
    for key, value in sorted((given or {}).items(), key=lambda item: len(str(item[0]))):
        covered = [n for n in names if key in (n, n.partition("[")[0])]
        if not covered and paths.split(key).name in (*model.parameters, *model.compartments):
            covered = [path for path in inputs.scalars(model, key) if path in names]
            if not covered:
                raise InputError(f"{key} has {what} but is not free. Free it, or leave them out.")
        if not covered:
            raise unknown_name("free name", key, names)
        found |= dict.fromkeys(covered, value)
    return found


def _narrowed(name: str, allowed: Bounds, given: Any) -> Bounds:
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
    model: Model,
    y0: Any,
    names: Sequence[str],
    counts: tuple[int, int],
    bounds: Mapping[str, Any],
    priors: Sequence[Prior | None],
    span: float,
) -> Space:
    """The space of `names`: `counts` paths and shares, then the dispersions."""
    rows, parameters = [], model.parameters
    for i, (name, prior) in enumerate(zip(names, priors, strict=True)):
        field = None
        if i >= counts[0]:
            allowed, guess = (UNIT_INTERVAL, 0.5) if i < sum(counts) else (_DISPERSIONS, 5.0)
        elif name in parameters:
            allowed, guess = model._bounds(name), float(np.asarray(parameters[name]))
        else:
            allowed, guess = inputs.bounds(model, name), float(inputs.get(model, y0, name))
            field = paths.split(name).field
        if field == "times" and name not in bounds:
            allowed = _between_neighbours(model, name, names)
        low, high = _narrowed(name, allowed, bounds.get(name))
        low, high = _narrowed(name, (low, high), prior.support if prior else None)
        logged = low >= 0 and field not in _MOMENTS
        if logged and guess == 0:
            is_size = inputs.is_start(model, name)
            guess = min(y0[y0 > 0].min(initial=np.inf), 1, 1e-3 * y0.sum() or 1) if is_size else 0
            guess = guess or 0.1 / span
        guess = _inside(guess, low, high)
        scale = span / 10 if field in _MOMENTS else min(abs(guess) or 1, high - low) / 2
        rows.append((logged, scale, low, high, guess))
    return space_of(*zip(*rows, strict=True))


def _inside(guess: float, low: float, high: float) -> float:
    if low < guess < high:
        return guess
    if math.isfinite(high - low):
        return math.sqrt(low * high) if low > 0 else (low + high) / 2
    return low + (abs(low) or 1) if guess <= low else high - (abs(high) or 1)


@functools.lru_cache(maxsize=32)
def _latin_hypercube(count: int, size: int, seed: tuple[int, int]) -> np.ndarray:
    random = np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + random.random((count, size))) / count


def scattered(
    plan: Any, space: Space, centre: np.ndarray, count: int, width: float, seed: tuple[int, int]
) -> np.ndarray:
    """`centre`, then points spread evenly within `width` of it and within the bounds."""
    if count == 1:
        return centre[None]
    shares = _latin_hypercube(count, len(centre), seed).copy()
    # The levels of a schedule move together, since a jagged start is seldom near the optimum.
    wholes = [name.partition("[")[0] if ".values" in name else name for name in plan.names]
    if len(set(wholes)) < len(wholes):
        shares = 0.85 * shares[:, [wholes.index(whole) for whole in wholes]] + 0.15 * shares
    lower, upper = np.maximum(centre - width, space.lower), np.minimum(centre + width, space.upper)
    points = lower + shares * (upper - lower)
    points[0], points[:, plan.moving :] = centre, space.guess[plan.moving :]
    return points
