"""The pulses and triggers in a document, read and written."""

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.structured.events import Pulse, Setting, Trigger, WithEvents, add_events
from jaxepi.core.symbolic.expression import Expression, normal_name
from jaxepi.formats.document.parameters import read_value, write_value
from jaxepi.formats.document.schema import Document, at, only_keys, typed

MOST_EVENTS = 200

_PULSE = ("share", "amount", "at", "start", "every")
_TRIGGER = ("above", "below", "until")


def _settings(entry: Document, keys: tuple[str, ...]) -> dict[str, Setting]:
    """Text stays an expression, as it may use the model's names."""
    found = {}
    for key in (key for key in keys if key in entry):
        parts = entry[key] if key == "at" and isinstance(entry[key], list) else [entry[key]]
        with at(key):
            is_text = any(isinstance(part, str) for part in parts)
            found[key] = entry[key] if is_text else read_value(key, entry[key])
    return found


def _pulse(entry: Document) -> Pulse:
    only_keys(entry, ("name", "from", "to", *_PULSE))
    ends = (typed(entry, key, str, None) for key in ("from", "to"))
    source, target = (end and normal_name(end.strip()) for end in ends)
    return Pulse(
        source, target, name=typed(entry, "name", str, "pulse"), **_settings(entry, _PULSE)
    )


def _trigger(entry: Document) -> Trigger:
    only_keys(entry, ("name", "when", *_TRIGGER, "set", "on"))
    name, changes = normal_name(typed(entry, "name", str)), typed(entry, "set", dict)
    changes = _settings(changes, tuple(changes))
    return Trigger(name, when=typed(entry, "when", str), set=changes, **_settings(entry, _TRIGGER))


def read_events(document: Document, model: Model, starts: inputs.Start) -> Model:
    """The model with its events. A trigger that starts on joins `starts`."""
    for key, read in (("triggers", _trigger), ("pulses", _pulse)):
        if len(entries := typed(document, key, list, [])) > MOST_EVENTS:
            raise InputError(f"There are {len(entries):,} {key}; the limit is {MOST_EVENTS}.")
        for i, entry in enumerate(entries):
            with at(key, i):
                model = add_events(model, event := read(entry))
                if typed(entry, "on", bool, False):
                    starts[event.name] = np.ones(())
    return model


def write_events(model: WithEvents, starts: inputs.Start) -> Document:
    """The [[pulses]] and [[triggers]] tables."""

    def written(expression: Expression) -> object:
        own = model.own.get(expression.text)
        return expression.text if own is None else write_value(own)

    def table(**entries: object) -> Document:
        return {
            key: written(entry) if isinstance(entry, Expression) else entry
            for key, entry in entries.items()
            if entry is not None
        }

    pulses, triggers = [], []
    for name, source, target, size, is_share, times, every in model.pulses:
        is_start = every or (
            times[0].text in model.own and times[0].text.rstrip("_").endswith("_start")
        )
        when = {"start": times[0], "every": every} if is_start else {"at": times[0]}
        when = {"at": [time.text for time in times]} if times[1:] else when
        moves = {"from": source, "to": target, "share" if is_share else "amount": size}
        pulses.append(table(name=name, **moves, **when))
    for name, when, changes, level, is_rising, until in model.triggers:
        levels = {"above" if is_rising else "below": level, "until": until}
        is_on = bool(np.any(starts[name] > 0.5)) or None
        triggers.append(
            table(name=name, when=when.text, **levels, set=table(**dict(changes)), on=is_on)
        )
    return {"pulses": pulses, "triggers": triggers}
