"""A model made ready for analysis: its field, its start and what it conserves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.core import conserved
from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.disease_free import returns
from jaxepi.core import inputs, paths, structure
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import is_traced, require_float64

MOST_ENTRIES = 300
_F = TypeVar("_F", bound=Callable[..., Any])


def quietly(function: _F) -> _F:
    """Searches try states where rates overflow or divide by zero, and discard them unannounced."""

    # NumPy's own decorator would put its frame between a warning and the user's line.
    @functools.wraps(function)
    def quiet(*positional: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*positional, **named)

    return cast(_F, quiet)


def known_start(model: Model, init: inputs.Init) -> np.ndarray:
    y0 = inputs.initial_state(model, init)
    if is_traced((model, y0)):
        raise InputError("This analysis cannot run under jit, vmap or grad. Only je.r0 can.")
    require_float64("This analysis")
    return np.array(y0, dtype=float)


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """`counters` only tally a flow, and are held still. States are shown in units of `unit`.

    `held_at` is the time at which the rates are held, or None if they do not change.
    """

    field: Field
    y0: np.ndarray
    totals: conserved.Totals
    counters: np.ndarray
    unit: float
    held_at: float | None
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
    def scale(self) -> float:
        return float(self.y0.sum()) or 1.0

    @functools.cached_property
    def healthy(self) -> np.ndarray:
        """The start, with all infection undone."""
        rows = returns(self.model) @ np.where(self.held, 0, self.y0).reshape(
            len(self.model.compartments), -1
        )
        return np.where(self.held, self.y0, rows.ravel())

    def shown(self, y: np.ndarray) -> np.ndarray:
        """A state as results give it. A counter has no value to settle at."""
        return np.where(self.counters, np.nan, y / self.unit)

    def named(self, y: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.shown(y).tolist(), strict=True))

    @property
    def title(self) -> str:
        """What a figure calls it."""
        held = "" if self.held_at is None else f", with the rates held at t = {self.held_at:g}"
        return self.model.name + held

    def conserved(self) -> dict[str, float]:
        return {
            conserved.in_words(weights, self.names): float(value / self.unit)
            for weights, value in zip(*self.totals, strict=True)
            if not weights[self.counters].any()
        }


@quietly
def prepare(
    model: Model,
    init: inputs.Init,
    *,
    t: float | None,
    proportions: bool = False,
    vary: str | None = None,
    values: Any = (0.0,),
) -> System:
    """With `vary`, only what holds at all of that parameter's `values` counts as conserved."""
    model = inputs.with_arrays(model)
    y0 = known_start(model, init)
    if len(y0) > MOST_ENTRIES:
        raise InputError(
            f"{model.name} has {len(y0)} compartments in all, and the limit for this analysis is "
            f"{MOST_ENTRIES}. Use fewer groups. je.r0 has no such limit."
        )
    varied = paths.put(model, {vary: np.asarray(values[0])}) if vary else model
    t = frozen.chosen_time(varied, t)
    held_at = t if frozen.depends_on_time(varied) else None
    field, rng = Field(model, t, vary=vary), np.random.default_rng(0)
    ys = conserved.scattered(rng, 96 + 4 * len(y0), len(y0), y0.sum() or 1.0)
    p, notes = rng.choice(values, len(ys)), [] if held_at is None else [frozen.note(t)]
    if not np.isfinite(field.rates(ys, p)).all(axis=1).any():
        raise InputError(
            f"The rates of {model.name} are not finite at any state tried. Look for a division by "
            "a parameter that is zero."
        )
    unread = _counters(field, ys, p)
    weights = conserved.conserved_weights(field, ys, p, unread)
    counters = unread & ~weights.any(axis=0)
    if counters.any():
        y0[counters] = 0
        listed = ", ".join(np.array(structure.state_names(model))[counters])
        notes.append(f"Left out, as they only count a flow and affect no rate: {listed}.")
    if proportions:
        _check_proportions(Field(model, t, vary=vary, counters=counters), y0, ys, p)
    if proportions or counters.any():
        field = Field(model, t, vary=vary, diluted=proportions, counters=counters)
        weights = conserved.conserved_weights(field, ys, p, unread)
    unit = float(y0 @ field.people) if proportions else 1.0
    totals = conserved.with_values(weights, y0)
    return System(field, y0, totals, counters, unit, held_at, tuple(notes))


def _counters(field: Field, ys: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Entries that nothing leaves and no rate reads, such as the dead or the cases so far."""
    unread = ~np.nan_to_num(field.at(ys, p).slopes[..., :-1]).any(axis=(0, 1))
    infected = structure.mask(field.model, field.model.infected)
    return unread & (field.stoichiometry >= 0).all(axis=1) & ~infected


def _check_proportions(field: Field, y0: np.ndarray, ys: np.ndarray, p: np.ndarray) -> None:
    if not y0 @ field.people:
        raise InputError('The population is empty. Give its size in init, as in {"S": 1000}.')
    change, turnover = field.change(ys, p)
    is_constant = not np.any(np.abs(change @ field.people) > 1e-12 * (turnover @ field.people))
    if not is_constant and np.any(
        np.abs(field.change(2 * ys, p)[0] - 2 * change) > 1e-9 * turnover
    ):
        raise InputError(
            f"The proportions of {field.model.name} have no equations of their own, because its "
            "rates per head depend on the population's size. Analyse it in counts."
        )
