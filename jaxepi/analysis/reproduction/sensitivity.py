"""How R0 answers to each parameter: its elasticities, and the values at which it is 1."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.analysis import frozen
from jaxepi.analysis.compiling import quick_jit
from jaxepi.analysis.field import Builder, along
from jaxepi.analysis.reproduction import next_generation
from jaxepi.analysis.reproduction.next_generation import Reproduction
from jaxepi.analysis.system import known_start, quietly
from jaxepi.analysis.tolerances import RESOLUTION, ROUNDING, SOLVED
from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule


@quick_jit
def _with_slope(
    build: Builder, numbers: Array, direction: Array, y0: Array, t: Array
) -> tuple[Array, Reproduction]:
    def value(numbers: Array) -> tuple[Array, Reproduction]:
        found = next_generation.reproduction(build(numbers), y0, t)
        return found.value, found

    return jax.jvp(value, (numbers,), (direction,), has_aux=True)[1:]


@dataclasses.dataclass(frozen=True, repr=False)
class Threshold:
    """The `values` of `parameter` at which a scan between the two ends of `searched` found R0 = 1.

    `value` is the nearest of them to the model's own, or None if there is none. `controlled` says
    on which side of it R0 < 1: "above" or "below". `ranges` holds the two ends of every stretch in
    which R0 < 1, where it is defined. An end is one of `values` or of `searched`, or a jump in R0.
    """

    parameter: str
    value: float | None
    values: tuple[float, ...]
    controlled: str | None
    searched: tuple[float, float]
    ranges: tuple[tuple[float, float], ...] = ()
    _held_at: frozen.Held | None = None

    def _where(self) -> str:
        """`ranges` in words, such as "below 0.03 or above 0.8"."""
        forms = {
            (True, True): "at every value tried",
            (True, False): "below {1:.6g}",
            (False, True): "above {0:.6g}",
            (False, False): "between {0:.6g} and {1:.6g}",
        }
        first, last = self.searched
        words = (forms[low == first, high == last].format(low, high) for low, high in self.ranges)
        return " or ".join(words) or "at no value tried"

    def __repr__(self) -> str:
        name, (low, high) = self.parameter, self.searched
        text = f"R0 = 1 at {name} = {', '.join(f'{value:.6g}' for value in self.values)}"
        if not self.values:
            text = f"No value of {name} that gives R0 = 1 was found from {low:.3g} to {high:.3g}"
        if len(self.values) == 1 and len(set(np.ravel(self.ranges)) - {low, high}) == 1:
            text += f", and R0 < 1 just {self.controlled} that."
        else:
            text += f". R0 < 1 {self._where()}."
        return frozen.condition(self._held_at) + text


def _grid(current: float, low: float, high: float) -> np.ndarray:
    decades = np.concatenate([np.arange(-9, 9.1, 0.5), np.linspace(-1, 1, 17)])
    steps = np.outer([-1, 1], abs(current) * 10**decades if current else 10 ** np.arange(-14, 9.0))
    even = np.linspace(low, high, 21) if math.isfinite(high - low) else [low, high, 0]
    grid = np.unique([*steps.ravel(), *even, current])
    return grid[np.isfinite(grid) & (grid >= low) & (grid <= high)]


def _bisect(excess: Callable[[float], float], low: float, high: float) -> float:
    """To the last digit. The ends' R0 may be many decades apart, which misleads faster methods."""
    starts_above = excess(low) > 0
    for _ in range(120):
        if (middle := (low + high) / 2) in (low, high):
            break
        low, high = (middle, high) if (excess(middle) > 0) == starts_above else (low, middle)
    return min(low, high, key=lambda value: abs(excess(value)))


def _scan(at: Callable[[float], tuple[float, float]], grid: np.ndarray) -> np.ndarray:
    """Rows of (p, R0 - 1), and any turn at which R0 might cross 1 twice between two points."""
    rows = [(p, *at(p)) for p in grid]
    for (low, before, rise), (high, after, fall) in itertools.pairwise(rows[:]):
        turns_back = (before - 1) * rise < 0 < (after - 1) * fall and rise * fall < 0
        reach = 10 * max(abs(rise), abs(fall)) * (high - low)
        if turns_back and reach > min(abs(before - 1), abs(after - 1)):
            turn = _bisect(lambda p: at(p)[1], low, high)
            rows.append((turn, *at(turn)))
    return np.array(sorted(rows))[:, :2] - [0, 1]


class R0Curve:
    """R0 along any one parameter. One compiled program gives its value and its slope."""

    def __init__(
        self, model: Model, init: inputs.Init, t: float | None, pulses: bool = False
    ) -> None:
        model = inputs.with_arrays(model)
        self.model, self.y0 = model, known_start(model, init, pulses)
        next_generation.check_infected(model)
        self.t = frozen.chosen_time(model, t)
        self.held_at = frozen.held_at(model, self.t)
        self.found = jax.device_get(_with_slope(*along(model, None), self.y0, self.t)[1])
        self.doubts = next_generation.explain(self.found)

    def parameters(self, most: float = math.inf) -> list[str]:
        """The path of every single number, but not in arrays of more than `most`."""
        each = (paths.scalars(self.model, name) for name in self.model.parameters)
        return [path for group in each if len(group) <= most for path in group]

    def _along(self, path: str) -> tuple[float, Callable[[float], tuple[float, float]]]:
        if inputs.is_start(self.model, path):
            raise InputError(f"{path} is a compartment. Name a parameter.")
        current = paths.get(self.model, path)
        if isinstance(current, Schedule) or np.ndim(current):
            example = paths.scalars(self.model, path)[0]
            raise InputError(f"{path} holds several numbers. Name one, such as {example}.")
        build, base, direction = along(self.model, path)

        def at(p: float) -> tuple[float, float]:
            slope, found = _with_slope(build, base + p * direction, direction, self.y0, self.t)
            return float(found.value), float(slope)

        return float(current), at

    @quietly
    def elasticity(self, path: str) -> float:
        current, at = self._along(path)
        value, slope = at(current)
        found = float(np.float64(slope) * current / value) if current else 0.0
        return 0.0 if abs(found) < ROUNDING else found

    @quietly
    def threshold(self, path: str) -> Threshold:
        current, at = self._along(path)

        def excess(p: float) -> float:
            return at(p)[0] - 1

        grid, excesses = _scan(at, _grid(current, *inputs.bounds(self.model, path))).T
        defined = grid[np.isfinite(excesses)]
        searched = float(defined.min(initial=current)), float(defined.max(initial=current))
        clear = np.isfinite(excesses) & (np.abs(excesses) > SOLVED)
        grid, above = grid[clear].tolist(), excesses[clear] > 0
        turns = np.flatnonzero(np.diff(above))
        edges = [_bisect(excess, grid[turn], grid[turn + 1]) for turn in turns]
        # A jump across 1, as where a rate of zero changes the model's form, is not a root.
        sides = {
            edge: "above" if above[turn] else "below"
            for edge, turn in zip(edges, turns, strict=True)
            if abs(excess(edge)) < RESOLUTION
        }
        stretches = list(itertools.pairwise([searched[0], *edges, searched[1]]))
        ranges = tuple(stretches[int(above[0]) :: 2]) if len(above) else ()
        value = min(sides, key=lambda root: abs(root - current), default=None)
        # Moving the parameter may switch on a dependence on time that its own value of 0 hides.
        held_at = frozen.held_at(paths.put(self.model, {path: np.asarray(1.0)}), self.t)
        side = None if value is None else sides[value]
        return Threshold(path, value, tuple(sides), side, searched, ranges, held_at)


def elasticities(model: Model, init: inputs.Init, *, t: float | None = None) -> dict[str, float]:
    """(p / R0) dR0/dp for each parameter p: the per cent by which R0 moves if p rises by 1%.

    The slopes come by automatic differentiation, through the disease-free state too. `model`,
    `init` and `t` are as for `r0`.

    >>> import jaxepi as je
    >>> found = je.analysis.elasticities(je.models.SIR(), {"S": 99, "I": 1})
    >>> {name: round(value, 9) for name, value in found.items()}
    {'beta': 1.0, 'gamma': -1.0}
    """
    curve = R0Curve(model, init, t)
    return {path: curve.elasticity(path) for path in curve.parameters()}


def threshold(
    model: Model, init: inputs.Init, parameter: str, *, t: float | None = None
) -> Threshold:
    """The value of one parameter at which R0 = 1, with the others as they are.

    It scans the allowed range of `parameter`, up to 1e9 times its present value, and bisects each
    crossing. `model`, `init` and `t` are as for `r0`.

    >>> import jaxepi as je
    >>> je.analysis.threshold(je.models.SIR(beta=1, gamma=0.25), {"S": 99, "I": 1}, "beta")
    R0 = 1 at beta = 0.25, and R0 < 1 just below that.
    """
    return R0Curve(model, init, t).threshold(parameter)
