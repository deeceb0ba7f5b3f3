"""Pulses and triggers as users write them, and the model that holds them.

`core/events.py` has what the solvers do with them.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxepi.core import dynamics, inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.stages import Staged
from jaxepi.core.structured.wrapper import AbstractWrapper, innermost
from jaxepi.core.symbolic.expression import Expression, is_name, normal_name, parse
from jaxepi.core.symbolic.quantity import parse_quantity
from jaxepi.core.symbolic.written import _FUNCTIONS, CONSTANTS, TIME, WrittenModel
from jaxepi.core.values import NON_NEGATIVE, UNBOUNDED, UNIT_INTERVAL, Bounds, Numbers, is_traced

# An expression over the model's names, or a value, which becomes a parameter.
Setting = str | Numbers | Schedule

_RANGES = {"share": UNIT_INTERVAL, "amount": NON_NEGATIVE, "every": (1e-9, math.inf)}


@dataclasses.dataclass(frozen=True)
class Pulse:
    """People who move from `source` to `target` at once, as in a vaccination campaign.

    Give `share` or `amount`, and either `at` or `start`. Each may be an expression over the model's
    names, or a number, which becomes a parameter such as `campaign_share`.

    Args:
        source: Where they come from, or None to add them.
        target: Where they go, or None to remove them.
        share: The share of `source` that moves, from 0 to 1.
        amount: How many move in each group, or all of `source` if it holds fewer.
        at: A time, or a list of times.
        start: The first time.
        every: The time from one pulse to the next, after `start`.
        name: What it is counted under, as a flow is. Pulses in a row that share a name act
            together, on one state; others at one time act in their order.
    """

    source: str | None
    target: str | None
    _: dataclasses.KW_ONLY
    share: Setting | None = None
    amount: Setting | None = None
    at: Setting | Sequence[str | float] | None = None
    start: Setting | None = None
    every: Setting | None = None
    name: str = "pulse"


@dataclasses.dataclass(frozen=True)
class Trigger:
    """Parameters that change when the state crosses a threshold, as in a lockdown set by beds.

    Give `above` or `below`. Each value may be an expression over the model's names, or a number,
    which becomes a parameter such as `lockdown_above` or `lockdown_beta`.

    Args:
        name: It names a new compartment, which is 1 while the trigger is on and 0 otherwise.
        when: What is watched, such as "H" or "I[old] / 1000". Groups are summed.
        set: The value of each parameter while it is on, such as `{"beta": "0.3 * beta"}`.
        above: It turns on when what is watched rises to this.
        below: It turns on when what is watched falls to this.
        until: It turns off on coming back to this, and can then turn on again. Without it, it
            stays on.
    """

    name: str
    _: dataclasses.KW_ONLY
    when: str
    set: Mapping[str, Setting]
    above: Setting | None = None
    below: Setting | None = None
    until: Setting | None = None


class WrittenPulse(NamedTuple):
    """`size` is a share if `is_share`, and an amount otherwise. `every` repeats the one time."""

    name: str
    source: str | None
    target: str | None
    size: Expression
    is_share: bool
    times: tuple[Expression, ...]
    every: Expression | None


class WrittenTrigger(NamedTuple):
    name: str
    when: Expression
    changes: tuple[tuple[str, Expression], ...]
    level: Expression
    is_rising: bool
    until: Expression | None


class WithEvents(AbstractWrapper):
    """A model with pulses and triggers, as `add_events` builds it.

    A trigger's state is a compartment that no flow touches, and a pulse is also a flow of rate 0,
    so that results, counts and diagrams have a place for each.
    """

    pulses: tuple[WrittenPulse, ...] = eqx.field(static=True)
    triggers: tuple[WrittenTrigger, ...] = eqx.field(static=True)
    # The ranges of `own`, and those that an event asks of a parameter of `base`.
    ranges: tuple[tuple[str, Bounds], ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        self._check_values()

    @property
    def compartments(self) -> tuple[str, ...]:
        return (*self.base.compartments, *(trigger.name for trigger in self.triggers))

    @property
    def environment(self) -> tuple[str, ...]:
        return (*self.base.environment, *(trigger.name for trigger in self.triggers))

    def _bounds(self, name: str) -> Bounds:
        limits = [UNBOUNDED if name in self.own else self.base._bounds(name)]
        lows, highs = zip(*limits, *(b for key, b in self.ranges if key == name), strict=True)
        return max(lows), min(highs)

    def scope(self, known: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """`known`, the parameters that are not schedules, and the formulas that follow."""
        values = {n: v for n, v in self.parameters.items() if not isinstance(v, Schedule)}
        core, taken = innermost(self), {*self.parameters, *self.compartments, *self._formulas()}
        scope = {name: v for name, v in CONSTANTS.items() if name not in taken} | values | {**known}
        for name, formula in core.definition.lets if isinstance(core, WrittenModel) else ():
            if all(used in scope for used in formula.names):
                scope[name] = value_of(formula, scope)
        return scope

    def triggered(self, t: Array, sizes: Mapping[str, Array]) -> "WithEvents":
        """The model with its parameters as the triggers have set them. It has no schedules."""
        model = self
        for trigger in self.triggers:
            scope, is_on = model.scope({TIME: t, **sizes}), sizes[trigger.name].ravel()[0] > 0.5
            model = model._with(
                {n: jnp.where(is_on, value_of(new, scope), scope[n]) for n, new in trigger.changes}
            )
        return model

    def flows(self, t: Array, y: State) -> list[Flow]:
        base = self.triggered(t, {name: y[name] for name in self.compartments}).base
        inner = State({name: y[name] for name in base.compartments}, base.environment)
        idle = [Flow(p.name, p.source, p.target, 0.0, infection=False) for p in self.pulses]
        return dynamics.settle(base, base.flows(t, inner)) + idle

    def _warn_if_ambiguous(self, names: Collection[str]) -> None:
        super()._warn_if_ambiguous(names)
        self._check_values()

    def _check_values(self) -> None:
        """Refuse times that vary or differ by group, and known thresholds in the wrong order."""
        scope = self.scope({})
        for pulse in self.pulses:
            for time in filter(None, (*pulse.times, pulse.every)):
                is_list = pulse.every is None and time.text in self.own
                if set(time.names) - set(scope) or jnp.ndim(value_of(time, scope)) > is_list:
                    raise InputError(
                        f"The time {time.text} of {pulse.name} must be one number for all groups, "
                        "known in advance. For an event on the state, use a trigger."
                    )
        for name, _, _, level, is_rising, until in self.triggers:
            if until is None or set(level.names + until.names) - set(scope):
                continue
            on, off = value_of(level, scope), value_of(until, scope)
            if not is_traced((on, off)) and np.any(off >= on if is_rising else off <= on):
                raise InputError(
                    f"{name} turns on at {np.asarray(on)} and off at {np.asarray(off)}, so it "
                    f"would switch without end. Put `until` {'below' if is_rising else 'above'} it."
                )


def value_of(expression: Expression, scope: Mapping[str, PyTree]) -> Array:
    return jnp.asarray(expression.evaluate(scope, _FUNCTIONS))


class _EventReader:
    """Turns the settings of events into expressions, and their numbers into parameters."""

    def __init__(self, model: Model, triggers: Sequence[str]) -> None:
        self.model, self.own, self.ranges = model, {}, []
        names = *model.compartments, *model.parameters, *model._formulas(), TIME, *CONSTANTS
        self.known = list(names)
        for name in triggers:
            if not is_name(name) or name in self.known:
                raise InputError(f"{name!r} is taken or is not a name. Give the trigger another.")
            self.known.append(name)

    def checked(self, expression: Expression) -> Expression:
        for name in expression.names:
            if name not in self.known:
                raise unknown_name("name", name, self.known)
        return expression

    def read(self, event: str, key: str, setting: object, bounds: Bounds = UNBOUNDED) -> Expression:
        if isinstance(setting, str):
            expression = self.checked(parse(setting))
        else:
            name = f"{event if is_name(event) else 'pulse'}_{key}"
            while name in self.known:
                name += "_"
            self.known.append(name)
            self.own[name], expression = paths.as_value(name, setting), parse(name)
        if expression.tree.kind == "name":
            self.ranges.append((expression.tree.value, bounds))
        return expression

    def pulse(self, pulse: Pulse) -> WrittenPulse:
        name, ends = pulse.name, (pulse.source, pulse.target)
        for end in ends:
            if end is not None and end not in self.model.compartments:
                raise unknown_name("compartment", end, self.model.compartments)
        if pulse.source == pulse.target:
            raise InputError(f"{name} moves nothing. Give it two different ends.")
        if (pulse.share is None) == (pulse.amount is None):
            raise InputError(f"{name} needs a `share` or an `amount`, and not both.")
        if pulse.share is not None and pulse.source is None:
            raise InputError(f"{name} has no source to take a share of. Give it an `amount`.")
        if (pulse.at is None) == (pulse.start is None) or not (
            pulse.at is None or pulse.every is None
        ):
            raise InputError(f"{name} needs its times: a list in `at`, or `start` and `every`.")
        kind = "amount" if pulse.share is None else "share"
        size = self.read(name, kind, getattr(pulse, kind), _RANGES[kind])
        times = tuple(self.times(pulse))
        every = (
            None if pulse.every is None else self.read(name, "every", pulse.every, _RANGES["every"])
        )
        return WrittenPulse(name, *ends, size, kind == "share", times, every)

    def times(self, pulse: Pulse) -> Iterator[Expression]:
        if pulse.at is None:
            yield self.read(pulse.name, "start", pulse.start)
        elif isinstance(pulse.at, list | tuple) and any(isinstance(t, str) for t in pulse.at):
            yield from (self.read(pulse.name, "at", str(time)) for time in pulse.at)
        else:
            yield self.read(pulse.name, "at", pulse.at)

    def trigger(self, trigger: Trigger) -> WrittenTrigger:
        name, model = trigger.name, self.model
        if (trigger.above is None) == (trigger.below is None):
            raise InputError(f"{name} needs a threshold in `above` or in `below`, and not both.")
        if not isinstance(trigger.set, Mapping) or not trigger.set:
            raise InputError(f'{name} sets nothing. Give it, say, set={{"beta": "0.3 * beta"}}.')
        is_indexed = isinstance(trigger.when, str) and "[" in trigger.when
        when = parse_quantity(trigger.when) if is_indexed else parse(str(trigger.when))
        for used in when.names:
            if "[" in used:
                inputs.entries(model, used)
            elif used not in self.known:
                raise unknown_name("name", used, self.known)
        changes = []
        for key, setting in trigger.set.items():
            if (key := normal_name(str(key))) not in model.parameters:
                raise paths.no_such(model, "parameter", key, model.parameters)
            bounds = UNBOUNDED if isinstance(setting, str) else model._bounds(key)
            changes.append((key, self.read(name, key, setting, bounds)))
        kind = "below" if trigger.above is None else "above"
        level = self.read(name, kind, getattr(trigger, kind))
        until = None if trigger.until is None else self.read(name, "until", trigger.until)
        return WrittenTrigger(name, when, tuple(changes), level, kind == "above", until)


def add_events(model: Model, *events: Pulse | Trigger) -> Model:
    """Add pulses, which move people at set times, and triggers, which wait for the state.

    Args:
        model: Any model, which may have groups, places, stages or other events.
        events: Each a `Pulse` or a `Trigger`.

    >>> import jaxepi as je
    >>> campaign = je.Pulse("S", "R", share=0.8, start=100, every=365, name="campaign")
    >>> list(je.add_events(je.models.SIR(), campaign).parameters)
    ['beta', 'gamma', 'campaign_every', 'campaign_share', 'campaign_start']
    """
    structure.check_single(model := inputs.with_arrays(model))
    if isinstance(model, Staged):
        return dataclasses.replace(model, base=add_events(model.base, *events))
    if wrong := [event for event in events if not isinstance(event, Pulse | Trigger)]:
        raise InputError(f"Expected a je.Pulse or a je.Trigger, not {wrong[0]!r:.60}.")
    if not events:
        return model
    reader = _EventReader(model, [event.name for event in events if isinstance(event, Trigger)])
    pulses = tuple(reader.pulse(event) for event in events if isinstance(event, Pulse))
    triggers = tuple(reader.trigger(event) for event in events if isinstance(event, Trigger))
    own, ranges = reader.own, tuple(reader.ranges)
    if isinstance(model, WithEvents):
        pulses, triggers = model.pulses + pulses, model.triggers + triggers
        own, ranges, model = model.own | own, model.ranges + ranges, model.base
    return WithEvents(model, own, pulses, triggers, ranges)
