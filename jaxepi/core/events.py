"""What a solver does at pulses and triggers. `y` is the flat state of one member, less totals."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.core import dynamics, inputs, stoichiometry, structure
from jaxepi.core.errors import InputError
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model
from jaxepi.core.structured.events import WithEvents, WrittenPulse, WrittenTrigger, value_of
from jaxepi.core.switches.times import NEVER, margin
from jaxepi.core.symbolic.written import TIME


def pulses(model: Model) -> tuple[WrittenPulse, ...]:
    return held.pulses if isinstance(held := structure.reported(model), WithEvents) else ()


def triggers(model: Model) -> tuple[WrittenTrigger, ...]:
    return held.triggers if isinstance(held := structure.reported(model), WithEvents) else ()


def _holder(model: Model) -> WithEvents:
    held = structure.reported(model)
    assert isinstance(held, WithEvents)
    return held


def refuse(model: Model, task: str) -> None:
    """Stop an analysis that reads only the vector field, and so would ignore the events."""
    if names := dict.fromkeys(event.name for event in (*pulses(model), *triggers(model))):
        raise InputError(
            f"{task} cannot take pulses or triggers, and {model.name} has {', '.join(names)}. Use "
            "the model without them, or simulate it."
        )


def periods(model: Model) -> list[Array | None]:
    """The time from each pulse to its next, or None where it has a list of times."""
    return [p.every and value_of(p.every, _holder(model).scope({})) for p in pulses(model)]


def next_times(model: Model, after: ArrayLike) -> Float[Array, " pulse"]:
    """The first time of each pulse at or past `after`, or `NEVER`. It has a gradient."""
    scope, found = _holder(model).scope({}), []
    afters = jnp.broadcast_to(after, (len(pulses(model)),))
    for pulse, after in zip(pulses(model), afters, strict=True):
        times = jnp.concatenate([value_of(time, scope).ravel() for time in pulse.times])
        if pulse.every:
            every = value_of(pulse.every, scope)
            times += every * jnp.maximum(jnp.ceil((after - times) / every), 0)
            # Rounding may leave the sum just short.
            times += jnp.where(times < after, every, 0)
        times = jnp.append(jnp.where(times >= after, times, NEVER), NEVER)
        found.append(jnp.where(np.arange(len(times)) == jnp.argmin(times), times, 0).sum())
    return jnp.stack(found)


def landings(model: Model, t: Array, span: Array) -> Float[Array, " pulse"]:
    """When a solver that stands at `t` next makes each pulse, in a solve that reaches `span`.

    That is a few roundings after the pulse's own time, so an output or a switch at that time comes
    first. Pulses that tie are parted in the same way, or one would get the gradient of both.
    """
    names = [pulse.name for pulse in pulses(model)]
    if not names:
        return jnp.zeros(0, span.dtype)
    ranks = np.cumsum([0, *(a != b for a, b in itertools.pairwise(names))])
    delays = jnp.asarray(2 + 3 * ranks, span.dtype) * margin(span)
    after = jax.lax.stop_gradient(t) - delays + margin(span) / 2
    return next_times(model, after).astype(span.dtype) + delays


def _wanted(pulse: WrittenPulse, scope: dict[str, Array]) -> Array:
    size = value_of(pulse.size, scope)
    if pulse.source is None or not pulse.is_share:
        return size
    # A formula can leave the range that a parameter is held to. The solve then fails.
    return jnp.where((size >= 0) & (size <= 1), size, jnp.nan) * scope[pulse.source]


def asked(model: Model, t: Array, y: Float[Array, " state"]) -> list[Array]:
    """How many each pulse would move in each group, if its source held enough."""
    held, shape = _holder(model), structure.shape(model)[1:]
    sizes = inputs.as_init(held, structure.summed(model, y))
    scope = dynamics.at_time(held, t).triggered(t, sizes).scope({TIME: t, **sizes})
    return [jnp.broadcast_to(_wanted(pulse, scope), shape) for pulse in pulses(model)]


def apply_pulses(
    model: Model,
    t: ArrayLike,
    y: Float[Array, " state"],
    due: Bool[Array, " pulse"],
    counted: Sequence[str] = (),
) -> tuple[Float[Array, " state"], list[Array]]:
    """The state after the pulses that are `due`, and what each `counted` flow gains by group."""
    held, staged, shape = _holder(model), structure.stages(model), structure.shape(model)[1:]
    names, t = held.compartments, jnp.asarray(t, y.dtype)
    blocks = dict(zip(names, structure.blocks(model, y), strict=True))
    counts = {name: jnp.zeros(shape, y.dtype) for name in counted}
    for name, together in itertools.groupby(enumerate(pulses(model)), lambda x: x[1].name):
        sizes = {c: block.sum(axis=0) if c in staged else block for c, block in blocks.items()}
        scope = dynamics.at_time(held, t).triggered(t, sizes).scope({TIME: t, **sizes})
        moves = []
        for i, pulse in together:
            wanted = jnp.where(due[i], _wanted(pulse, scope), 0).astype(y.dtype)
            moves.append(Flow(name, pulse.source, pulse.target, jnp.broadcast_to(wanted, shape)))
        for source in dict.fromkeys(move.source for move in moves if move.source):
            asked = sum(move.rate for move in moves if move.source == source)
            there = jnp.where(sizes[source] < 0, 0, sizes[source])
            is_short = asked > there
            granted = jnp.where(is_short, there / jnp.where(is_short, asked, 1), 1)
            moves = [
                Flow(name, source, m.target, granted * m.rate) if m.source == source else m
                for m in moves
            ]
            taken = jnp.where(is_short, there, asked)
            if source in staged:
                taken = blocks[source] * taken / jnp.where(sizes[source] == 0, 1, sizes[source])
            blocks[source] = blocks[source] - taken
        for move in moves:
            if move.target in staged:
                blocks[move.target] = blocks[move.target].at[0].add(move.rate)
            elif move.target:
                blocks[move.target] = blocks[move.target] + move.rate
            if name in counts:
                counts[name] += move.rate
    return stoichiometry.flatten(list(blocks.values())), [counts[name] for name in counted]


def _is_on(model: Model, y: Array, trigger: WrittenTrigger) -> Array:
    return y[inputs.entries(model, trigger.name).ravel()[0]] > 0.5


def gaps(model: Model, t: ArrayLike, y: Float[Array, " state"]) -> Float[Array, " trigger"]:
    """How far each trigger is past the threshold at which it next flips: negative until then."""
    held, found = dynamics.at_time(_holder(model), t), []
    states = {one.name: _is_on(model, y, one) for one in held.triggers}
    watched = [name for one in held.triggers for name in one.when.names if "[" in name]
    totals = {name: y[inputs.entries(model, name)].sum() for name in (*held.compartments, *watched)}
    scope = held.scope({TIME: t, **totals, **{n: on.astype(y.dtype) for n, on in states.items()}})
    for name, when, _, level, is_rising, until in held.triggers:
        sign, value = 1 if is_rising else -1, value_of(when, scope)
        back = -1 if until is None else sign * (value_of(until, scope) - value)
        found.append(jnp.where(states[name], back, sign * (value - value_of(level, scope))))
        if found[-1].ndim:
            raise InputError(
                f"{name} watches or waits for a value that differs by group. A trigger acts on all "
                "groups at once, so give it one value, such as I or I[old]."
            )
    return jnp.stack(found).astype(y.dtype)


def flip(model: Model, y: Float[Array, " state"], due: Bool[Array, " trigger"]) -> Array:
    """The state with the triggers that are `due` turned on if they were off, and off if on."""
    for i, trigger in enumerate(triggers(model)):
        own = structure.mask(model, [trigger.name])
        y = jnp.where(own & due[i], (~_is_on(model, y, trigger)).astype(y.dtype), y)
    return y
