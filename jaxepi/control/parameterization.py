"""Control parameterization: each control is a straight or level piece between equally spaced times.

A function u(t) thus becomes a few numbers, its levels θ, with u(t) = W(t) θ for a matrix W of hat
or box functions. The optimal control problem is then a finite one.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxepi.control import quantities
from jaxepi.control.shooting import Mesh
from jaxepi.core import dynamics, paths, switches
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.schedules import Linear, Schedule, Steps
from jaxepi.core.values import NON_NEGATIVE, as_numbers, check_range, one_number

MOST_UNKNOWNS = 1000


def _place(now: Model, path: str) -> np.ndarray:
    """Where a control lies within its parameter."""
    return np.asarray(np.isnan(paths.put(now, {path: np.nan}).parameters[paths.split(path).name]))


def single_controls(model: Model, names: Iterable[str]) -> dict[str, str]:
    """Each single number under control, with the name that it was given under."""
    now, found, taken = dynamics.at_time(model, 0.0), {}, {}
    for given in names:
        name, field, _ = paths.split(given)
        if name in model.compartments or field is not None:
            kind = "a compartment" if field is None else "part of a schedule"
            raise InputError(f"{given} is {kind}. A control must be a parameter.")
        for path in paths.scalars(now, given):
            # Two spellings can name one number, so compare the numbers that each would change.
            if np.any((here := _place(now, path)) & taken.get(name, False)):
                raise InputError(f"{path} is among the controls twice. Keep one.")
            found[path], taken[name] = given, here | taken.get(name, False)
    if not found:
        raise InputError(f"Name a parameter to control, from: {', '.join(model.parameters)}.")
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Parameterization:
    """A plan is a table of levels, with a row for each knot or step and a column a control."""

    model: Model
    paths: tuple[str, ...]
    low: Float[np.ndarray, " control"]
    high: Float[np.ndarray, " control"]
    prices: Float[np.ndarray, " control"]
    power: int
    edges: Float[np.ndarray, " edge"]
    stepped: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges) - self.stepped, len(self.paths)

    @functools.cached_property
    def columns(self) -> dict[str, list[int]]:
        """Each whole parameter, with the controls that lie in it."""
        names = [paths.split(path).name for path in self.paths]
        return {
            name: np.flatnonzero(np.equal(names, name)).tolist() for name in dict.fromkeys(names)
        }

    @property
    def were_constant(self) -> bool:
        return not set(self.columns) & set(dynamics.schedules(self.model))

    def baseline(self, ts: np.ndarray) -> np.ndarray:
        """The values when nothing is done, by (time, control)."""
        columns = []
        for path, where in zip(self.paths, self._places, strict=True):
            value = self.model.parameters[paths.split(path).name]
            course = np.asarray(value(ts)) if isinstance(value, Schedule) else [value] * len(ts)
            columns.append([np.broadcast_to(now, where.shape)[where][0] for now in course])
        return np.transpose(columns)

    def weights(self, ts: np.ndarray) -> Float[np.ndarray, "time level"]:
        """W: the matrix that takes levels to values at `ts`."""
        identity = np.eye(self.shape[0])
        if self.stepped:
            return identity[np.searchsorted(self.edges[1:-1], ts, side="right")]
        return np.transpose([np.interp(ts, self.edges, row) for row in identity])

    def mesh(self, parts: int) -> Mesh:
        """Each piece of the schedule, cut into `parts`."""
        piece, part = np.divmod(np.arange((len(self.edges) - 1) * parts), parts)
        times = np.linspace(self.edges[0], self.edges[-1], len(piece) + 1)
        ends, shares = np.c_[times[:-1], times[1:]], np.c_[part, part + 1] / parts
        return Mesh(ends, piece, piece + (not self.stepped), shares)

    def effort(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ price ∫ |u - u0|^power dt for each of a stack of tables, and its gradient in them."""
        weights, widths, usual = self._quadrature
        gap, price = weights @ levels - usual, widths[:, None] * self.prices
        # At a gap of zero, the one way that a linear effort can move is into the range.
        slope = 2 * gap if self.power == 2 else np.sign(self.low + self.high - 2 * usual) + 0 * gap
        return (price * np.abs(gap) ** self.power).sum(axis=(-2, -1)), weights.T @ (price * slope)

    def schedules(self, levels: np.ndarray, model: Model) -> dict[str, Schedule]:
        """A schedule for each whole parameter. Groups not under control keep `model`'s values."""
        start, now = self.edges[0], dynamics.at_time(model, 0.0).parameters
        times = self.edges[1:-1] if self.stepped else self.edges
        if start > 0:
            # Linear cannot jump, so it climbs from the usual value within an instant.
            times = np.append(start if self.stepped else start * (1 - 1e-10), times)
        found = {}
        for name, own in self.columns.items():
            rows = [now[name]] * len(levels)
            for i in own:
                rows = [
                    np.where(self._places[i], u, row)
                    for u, row in zip(levels[:, i], rows, strict=True)
                ]
            before = [np.broadcast_to(now[name], np.shape(rows[0]))] if start > 0 else []
            found[name] = (Steps if self.stepped else Linear)(times, np.array(before + rows))
        return found

    @functools.cached_property
    def _places(self) -> list[np.ndarray]:
        now = dynamics.at_time(self.model, 0.0)
        return [_place(now, path) for path in self.paths]

    @functools.cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss's rule between all corners: exact, unless the usual value follows a curve."""
        start, end = self.edges[[0, -1]]
        corners = np.clip(switches.between(self.model, start, end), start, end)
        fine = [] if self.were_constant else np.linspace(start, end, 257)
        cuts = np.unique(np.concatenate([self.edges, corners, fine]))
        nodes, widths = np.polynomial.legendre.leggauss(4)
        half = np.diff(cuts)[:, None] / 2
        ts = (cuts[:-1, None] + half * (1 + nodes)).ravel()
        return self.weights(ts), (half * widths).ravel(), self.baseline(ts)


def parameterize(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    effort: float | Mapping[str, float],
    power: int,
    edges: np.ndarray,
    schedule: type[Schedule],
) -> Parameterization:
    """Check what the user gave."""
    ranges = quantities.named("controls", ranges, '{"g": (0.3, 0.9)}')
    singles = single_controls(model, ranges)
    if schedule not in (Linear, Steps):
        raise InputError(f"schedule must be je.Linear or je.Steps, not {schedule!r:.60}.")
    if isinstance(power, bool) or power not in (1, 2):
        raise InputError(f"The power of the effort must be 1 or 2, not {power!r}.")
    if len(edges) * len(singles) > MOST_UNKNOWNS:
        raise InputError(
            f"{len(singles)} control(s) in {len(edges) - 1} pieces is past the limit of "
            f"{MOST_UNKNOWNS} unknowns. Use fewer pieces or fewer controls."
        )
    low, high = np.transpose([_range(model, name, ranges[name]) for name in singles.values()])
    prices = _prices(singles, effort)
    controls = Parameterization(
        model, tuple(singles), low, high, prices, power, edges, schedule is Steps
    )
    _check_schedules(controls)
    usual = controls._quadrature[2]
    if power == 1 and np.any(inside := ((usual > low) & (usual < high)).any(axis=0)):
        raise InputError(
            f"With an effort of power 1, {controls.paths[inside.argmax()]} must move one way only. "
            "Start or end its range at the model's own value."
        )
    return controls


def _range(model: Model, name: str, given: Sequence[float]) -> np.ndarray:
    ends = as_numbers(f"The range of {name}", given)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of {name} must be a low and then a high value, not {given}.")
    check_range(f"An end of the range of {name}", ends, model._bounds(paths.split(name).name))
    return ends


def _prices(singles: dict[str, str], effort: float | Mapping[str, float]) -> np.ndarray:
    if not hasattr(effort, "items"):
        return np.full(len(singles), one_number("effort", effort, NON_NEGATIVE))
    effort = cast(Mapping[str, float], effort)  # or a pandas Series
    for name, _ in effort.items():
        if name not in (known := dict.fromkeys([*singles.values(), *singles])):
            raise unknown_name("control", name, known)
    prices = ((path, effort.get(path, effort.get(name, 1.0))) for path, name in singles.items())
    return np.array([one_number(f"The effort of {path}", p, NON_NEGATIVE) for path, p in prices])


def _check_schedules(controls: Parameterization) -> None:
    """A parameter holds one schedule, so the plan cannot share it with what is there."""
    for name in set(controls.columns) & set(dynamics.schedules(controls.model)):
        whole = np.any([controls._places[i] for i in controls.columns[name]], axis=0)
        if controls.edges[0] > 0 or not whole.all():
            raise InputError(
                f"{name} already follows a schedule, which the plan would have to replace in part. "
                f"Control all of it from time 0, or multiply {name} by a new parameter in the "
                "model and control that."
            )
