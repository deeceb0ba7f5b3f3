"""The parameters under control: their ranges, their schedules and the effort that they take."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxepi.control import quantities
from jaxepi.control.shooting import Grid
from jaxepi.core import dynamics, paths
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.schedules import Linear, Schedule, Steps
from jaxepi.core.values import as_numbers, check_range

MOST_UNKNOWNS = 1000


def single_controls(model: Model, names: Iterable[Any]) -> dict[str, str]:
    """Each single number under control, with the name that it was given under."""
    now, found, taken = dynamics.at_time(model, 0.0), {}, {}
    for given in names:
        name, field, _ = paths.split(given)
        if name in model.compartments or field is not None:
            kind = "a compartment" if field is None else "part of a schedule"
            raise InputError(f"{given} is {kind}. A control must be a parameter.")
        for path in paths.scalars(now, given):
            # Two spellings can name one number, so compare the numbers that each would change.
            here = np.isnan(paths.put(now, {path: np.nan}).parameters[name])
            if np.any(here & taken.get(name, False)):
                raise InputError(f"{path} is among the controls twice. Keep one.")
            found[path], taken[name] = given, here | taken.get(name, False)
    if not found:
        raise InputError(f"Name a parameter to control, from: {', '.join(model.parameters)}.")
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Levers:
    """A plan is a table of levels, with a row for each knot or step and a column a control."""

    model: Model
    paths: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    prices: np.ndarray
    power: int
    edges: np.ndarray
    stepped: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges) - self.stepped, len(self.paths)

    @property
    def names(self) -> list[str]:
        """The whole parameters that the controls lie in."""
        return list(dict.fromkeys(paths.split(path).name for path in self.paths))

    @property
    def were_constant(self) -> bool:
        return not set(self.names) & set(dynamics.schedules(self.model))

    def usual(self, ts: np.ndarray) -> np.ndarray:
        """The values when nothing is done, by (time, control)."""
        values = {name: self.model.parameters[name] for name in self.names}
        columns = []
        for path, where in zip(self.paths, self._places, strict=True):
            value = values[paths.split(path).name]
            course = np.asarray(value(ts)) if isinstance(value, Schedule) else [value] * len(ts)
            columns.append([np.broadcast_to(now, where.shape)[where][0] for now in course])
        return np.transpose(columns)

    def weights(self, ts: np.ndarray) -> np.ndarray:
        """The matrix that takes levels to values at `ts`."""
        identity = np.eye(self.shape[0])
        if self.stepped:
            return identity[np.searchsorted(self.edges[1:-1], ts, side="right")]
        return np.transpose([np.interp(ts, self.edges, row) for row in identity])

    def grid(self, parts: int) -> Grid:
        """Each piece of the schedule, cut into `parts`."""
        piece, part = np.divmod(np.arange((len(self.edges) - 1) * parts), parts)
        times = np.linspace(self.edges[0], self.edges[-1], len(piece) + 1)
        right = piece + (not self.stepped)
        return Grid(times[:-1], times[1:], piece, right, part / parts, (part + 1) / parts)

    def effort(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effort of each of a stack of tables, and its gradient in them."""
        weights, widths, usual = self._quadrature
        gap, price = weights @ levels - usual, widths[:, None] * self.prices
        # At a gap of zero, the one way that a linear effort can move is into the range.
        slope = 2 * gap if self.power == 2 else np.sign(self.low + self.high - 2 * usual) + 0 * gap
        return (price * np.abs(gap) ** self.power).sum(axis=(-2, -1)), weights.T @ (price * slope)

    def schedules(self, levels: np.ndarray, model: Model) -> dict[str, Schedule]:
        """A schedule for each whole parameter. Groups not under control keep `model`'s values."""
        start, now = self.edges[0], dynamics.at_time(model, 0.0).parameters
        tables = {name: np.array([now[name]] * len(levels)) for name in self.names}
        for path, where, column in zip(self.paths, self._places, levels.T, strict=True):
            name = paths.split(path).name
            rows = zip(column, tables[name], strict=True)
            tables[name] = np.array([np.where(where, level, row) for level, row in rows])
        times = self.edges[1:-1] if self.stepped else self.edges
        if start > 0:
            # Linear cannot jump, so it climbs from the usual value within an instant.
            times = np.append(start if self.stepped else start * (1 - 1e-10), times)
            for name, table in tables.items():
                tables[name] = np.array([np.broadcast_to(now[name], table.shape[1:]), *table])
        kind = Steps if self.stepped else Linear
        return {name: kind(times, table) for name, table in tables.items()}

    @functools.cached_property
    def _places(self) -> list[np.ndarray]:
        """Where each control lies within its parameter."""
        now = dynamics.at_time(self.model, 0.0)
        marked = (paths.put(now, {p: np.nan}).parameters[paths.split(p).name] for p in self.paths)
        return [np.asarray(np.isnan(value)) for value in marked]

    @functools.cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss's rule between all corners: exact, unless the usual value follows a curve."""
        start, end = self.edges[[0, -1]]
        corners = np.asarray(dynamics.breakpoints(self.model)).clip(start, end)
        fine = [] if self.were_constant else np.linspace(start, end, 257)
        cuts = np.unique(np.concatenate([self.edges, corners, fine]))
        nodes, widths = np.polynomial.legendre.leggauss(4)
        half = np.diff(cuts)[:, None] / 2
        ts = (cuts[:-1, None] + half * (1 + nodes)).ravel()
        return self.weights(ts), (half * widths).ravel(), self.usual(ts)


def choose_levers(
    model: Model, controls: Any, effort: Any, power: Any, edges: np.ndarray, schedule: Any
) -> Levers:
    """Check what the user gave."""
    controls = quantities.named("controls", controls, '{"g": (0.3, 0.9)}')
    singles = single_controls(model, controls)
    if schedule not in (Linear, Steps):
        raise InputError(f"schedule must be je.Linear or je.Steps, not {schedule!r:.60}.")
    if isinstance(power, bool) or power not in (1, 2):
        raise InputError(f"The power of the effort must be 1 or 2, not {power!r}.")
    if len(edges) * len(singles) > MOST_UNKNOWNS:
        raise InputError(
            f"{len(singles)} control(s) in {len(edges) - 1} pieces is past the limit of "
            f"{MOST_UNKNOWNS} unknowns. Use fewer pieces or fewer controls."
        )
    low, high = np.transpose([_range(model, name, controls[name]) for name in singles.values()])
    prices = _prices(singles, effort)
    levers = Levers(model, tuple(singles), low, high, prices, power, edges, schedule is Steps)
    _check_schedules(levers)
    usual = levers._quadrature[2]
    if power == 1 and np.any(inside := ((usual > low) & (usual < high)).any(axis=0)):
        raise InputError(
            f"With an effort of power 1, {levers.paths[inside.argmax()]} must move one way only. "
            "Start or end its range at the model's own value."
        )
    return levers


def _range(model: Model, name: str, given: Any) -> np.ndarray:
    ends = as_numbers(f"The range of {name}", given)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of {name} must be a low and then a high value, not {given}.")
    check_range(f"An end of the range of {name}", ends, model._bounds(paths.split(name).name))
    return ends


def _prices(singles: dict[str, str], effort: Any) -> np.ndarray:
    if not hasattr(effort, "items"):
        return np.full(len(singles), quantities.amount("effort", effort))
    for name in effort:
        if name not in (known := dict.fromkeys([*singles.values(), *singles])):
            raise unknown_name("control", name, known)
    prices = ((path, effort.get(path, effort.get(name, 1.0))) for path, name in singles.items())
    return np.array([quantities.amount(f"The effort of {path}", p) for path, p in prices])


def _check_schedules(levers: Levers) -> None:
    """A parameter holds one schedule, so the plan cannot share it with what is there."""
    for name in set(levers.names) & set(dynamics.schedules(levers.model)):
        owned = zip(levers.paths, levers._places, strict=True)
        whole = np.any([where for path, where in owned if paths.split(path).name == name], axis=0)
        if levers.edges[0] > 0 or not whole.all():
            raise InputError(
                f"{name} already follows a schedule, which the plan would have to replace in part. "
                f"Control all of it from time 0, or multiply {name} by a new parameter in the "
                "model and control that."
            )
