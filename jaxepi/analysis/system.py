"""A model made ready for analysis: its field at one time, its start and what it conserves."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.disease_free import returns
from jaxepi.analysis.tolerances import AGREEMENT
from jaxepi.core import conserved, events, inputs, paths, stoichiometry, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import is_traced, require_float64

MOST_ENTRIES = 300
_P = ParamSpec("_P")
_R = TypeVar("_R")


def quietly(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Searches try states where rates overflow or divide by zero, and discard them unannounced."""

    # NumPy's own decorator would put its frame between a warning and the user's line.
    @functools.wraps(function)
    def quiet(*positional: _P.args, **named: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*positional, **named)

    return quiet


class Findings:
    """A result that prints as sections of words and tables."""

    def __repr__(self) -> str:
        return shown_by("findings", "as_text")(self)

    def _repr_html_(self) -> str:
        return shown_by("findings", "as_html")(self)


def known_start(model: Model, init: inputs.Init, pulses: bool = False) -> np.ndarray:
    """The flat start. Events are refused, but for `pulses` if the caller deals with those."""
    y0 = inputs.initial_state(model, init)
    frozen.refuse_events(model, "This analysis", but_pulses=pulses)
    if is_traced((model, y0)):
        raise InputError(
            "This analysis cannot run under jit, vmap or grad. Only r0 and periodic_r0 can."
        )
    require_float64("This analysis")
    return np.array(y0, dtype=float)


@dataclasses.dataclass(frozen=True, eq=False)
class Autonomous:
    """The autonomous system y' = f(y), within the conserved totals through `y0`.

    `counters` only tally a flow, and are held still. States are shown in units of `unit`.
    `held_at` says what of the model's course in time was left out to make it autonomous.
    """

    field: Field
    y0: np.ndarray
    totals: conserved.ConservedTotals
    counters: np.ndarray
    unit: float
    held_at: frozen.Held | None
    notes: tuple[str, ...]

    @property
    def model(self) -> Model:
        return self.field.model

    @functools.cached_property
    def names(self) -> list[str]:
        return structure.state_names(self.model)

    @functools.cached_property
    def infected(self) -> np.ndarray:
        return structure.mask(self.model, self.model.infected)

    @functools.cached_property
    def held(self) -> np.ndarray:
        """The entries that are conserved each by itself."""
        weights = self.totals.weights != 0
        return weights[weights.sum(axis=1) == 1].any(axis=0)

    @functools.cached_property
    def populations(self) -> list[np.ndarray]:
        """A mask of each population's entries, apart from those that never change."""
        moving = conserved.populations(self.field.stoichiometry) & ~self.held
        return list(moving[moving.any(axis=1)])

    @property
    def dimension(self) -> int:
        return len(self.y0) - len(self.totals.weights)

    @functools.cached_property
    def scale(self) -> float:
        return float(self.y0.sum()) or 1.0

    @functools.cached_property
    def healthy(self) -> np.ndarray:
        """The start, with all infection undone."""
        rows = np.where(self.held, 0, self.y0).reshape(len(self.model.compartments), -1)
        return np.where(self.held, self.y0, (returns(self.model) @ rows).ravel())

    @property
    def title(self) -> str:
        """What a figure calls it."""
        return f"{self.model.name}, {self.held_at}" if self.held_at else self.model.name

    def shown(self, y: np.ndarray) -> np.ndarray:
        """A state as results give it. A counter has no value to settle at."""
        return np.where(self.counters, np.nan, y / self.unit)

    def named(self, y: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.shown(y).tolist(), strict=True))

    def in_words(self, weights: np.ndarray) -> str:
        return conserved.in_words(weights * 1.0, self.names)

    def conserved(self) -> dict[str, float]:
        totals = ((w, v) for w, v in zip(*self.totals, strict=True) if not w[self.counters].any())
        return {self.in_words(weights): float(value / self.unit) for weights, value in totals}


def _scattered(rng: np.random.Generator, size: int, scale: float) -> conserved.Samples:
    """States of every magnitude. Many have empty entries, which lets a slow flow show alone."""
    count = 96 + 4 * size
    overall = scale * 10 ** rng.uniform(-5, 3, (count, 1))
    ys = overall * 10 ** (rng.uniform(0, 6, (count, 1)) * rng.uniform(-1, 0, (count, size)))
    return ys * (rng.random((count, size)) < rng.uniform(0.2, 1.5, (count, 1)))


@quietly
def prepare(
    model: Model,
    init: inputs.Init,
    *,
    t: float | None,
    proportions: bool = False,
    vary: str | None = None,
    values: Sequence[float] = (0.0,),
    times: Sequence[float] = (),
    pulses: bool = False,
) -> Autonomous:
    """With `vary`, only what holds at all of that parameter's `values` counts as conserved.

    With `times`, it must hold at all of those and through any pulses, and nothing counts as held.
    `pulses` lets a model that has them pass.
    """
    model = inputs.with_arrays(model)
    y0 = known_start(model, init, pulses)
    if len(y0) > MOST_ENTRIES:
        raise InputError(
            f"{model.name} has {len(y0)} compartments in all, and the limit for this analysis is "
            f"{MOST_ENTRIES}. Use fewer groups. je.r0 has no such limit."
        )
    varied = paths.put(model, {vary: np.asarray(values[0])}) if vary else model
    t = frozen.chosen_time(varied, t)
    held_at = None if times else frozen.held_at(varied, t)
    field, rng = Field(model, t, vary=vary), np.random.default_rng(0)
    ys = np.vstack([_scattered(rng, len(y0), y0.sum() or 1.0) for _ in times or [t]])
    ts = np.repeat(times or [t], len(ys) // max(len(times), 1))
    p, notes = rng.choice(values, len(ys)), frozen.notes(held_at)
    rates, slopes = field.at(ys, p, t=ts)
    if not np.isfinite(rates).all(axis=1).any():
        raise InputError(
            f"The rates of {model.name} are not finite at any state tried. Look for a division by "
            "a parameter that is zero."
        )
    # Entries that no rate reads and nothing leaves, such as the dead or the cases so far.
    unread = ~np.nan_to_num(slopes[..., :-1]).any(axis=(0, 1))
    unread &= (field.stoichiometry >= 0).all(axis=1) & ~structure.mask(model, model.infected)

    def totals(field: Field) -> conserved.Weights:
        sums = [*conserved.populations(field.stoichiometry), field.people > 0]
        groups = len(y0) // len(model.compartments)
        change, turnover = field.change(ys, p, t=ts)
        # A pulse is also a flow of rate zero, whose column says what it moves.
        names = np.repeat([f.name for f in stoichiometry.legs(structure.flows_of(model))], groups)
        pulsed = np.isin(names, [pulse.name for pulse in events.pulses(model) if times])
        jumps = field.stoichiometry.T[np.flatnonzero(pulsed)]
        samples = np.vstack([change, jumps]), np.vstack([turnover, np.abs(jumps)])
        return conserved.totals(*samples, sums, unread, groups)

    weights = totals(field)
    counters = unread & ~weights.any(axis=0)
    if counters.any():
        y0[counters] = 0
        listed = ", ".join(np.array(structure.state_names(model))[counters])
        notes += (f"Left out, as they only count a flow and affect no rate: {listed}.",)
    if proportions:
        _check_proportions(Field(model, t, vary=vary, counters=counters), y0, ys, p)
    if proportions or counters.any():
        weights = totals(
            field := Field(model, t, vary=vary, diluted=proportions, counters=counters)
        )
    unit = float(y0 @ field.people) if proportions else 1.0
    return Autonomous(field, y0, conserved.through(weights, y0), counters, unit, held_at, notes)


def _check_proportions(field: Field, y0: np.ndarray, ys: np.ndarray, p: np.ndarray) -> None:
    """Proportions have equations of their own if the population is constant, or f(2y) = 2 f(y)."""
    if not y0 @ field.people:
        raise InputError('The population is empty. Give its size in init, as in {"S": 1000}.')
    change, turnover = field.change(ys, p)
    gap = np.abs(field.change(2 * ys, p)[0] - 2 * change)
    is_constant = conserved.is_conserved(field.people, change, turnover)
    if not is_constant and np.any(gap > AGREEMENT * turnover):
        raise InputError(
            f"The proportions of {field.model.name} have no equations of their own, because its "
            "rates per head depend on the population's size. Analyse it in counts."
        )
