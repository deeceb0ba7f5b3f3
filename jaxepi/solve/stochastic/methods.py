"""How a stochastic run is asked for, and how a path can end."""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.values import NON_NEGATIVE, one_number, require_float64

NAMES = ("exact", "binomial")
MAX_EVENTS = 2e9
# One path cannot be shared among lanes or cores, so it gets only this part of `max_events`.
_SHARE_OF_ONE_PATH = 1 / 20
# Steps and events are counted in 32 bits.
MOST_STEPS = 2**31 - 2


class Method(NamedTuple):
    """`noise` pairs a flow's name with a number, or with the name of a parameter."""

    name: str
    dt: float | None = None
    noise: tuple[tuple[str, float | str], ...] = ()
    max_events: float = MAX_EVENTS

    @property
    def events_of_one_path(self) -> int:
        return int(min(self.max_events * _SHARE_OF_ONE_PATH, MOST_STEPS))


def as_method(
    stochastic: object,
    dt: object = None,
    noise: Mapping[str, float | str] | None = None,
    max_events: object = None,
) -> Method:
    """The user's arguments, checked."""
    if not isinstance(stochastic, str) or stochastic not in NAMES:
        raise unknown_name("stochastic method", stochastic, NAMES)
    require_float64("A stochastic run")
    limit = MAX_EVENTS if max_events is None else math.inf
    if max_events is not None and not (isinstance(max_events, float) and max_events == math.inf):
        limit = one_number("max_events", max_events, (20, math.inf))
    if stochastic == "exact":
        if dt is not None or noise:
            given = "noise" if noise else "dt"
            raise InputError(
                f"An exact run goes from event to event, and takes no {given}. Leave it out, or "
                'use stochastic="binomial".'
            )
        return Method(stochastic, max_events=limit)
    if dt is None or (step := one_number("dt", dt)) <= 0:
        raise InputError(
            "Binomial steps need a length dt above 0 and well below the shortest mean stay, such "
            "as 0.1."
        )
    if not isinstance(noise := {} if noise is None else noise, Mapping):
        raise InputError('noise must give a size for each noisy flow, as in {"infection": 0.1}.')
    sizes = {
        str(flow): size
        if isinstance(size, str)
        else one_number(f"The noise on {flow}", size, NON_NEGATIVE)
        for flow, size in noise.items()
    }
    return Method(stochastic, step, tuple(sorted(sizes.items())), limit)


class PathStatus(IntEnum):
    """The first four have the numbers of `system.Status`."""

    SOLVED = 0
    TOO_MANY_EVENTS = 1
    NOT_FINITE = 2
    ENDLESS_SWITCHING = 3
    NEGATIVE_RATE = 4
    EMPTY_SOURCE = 5
    TOO_LARGE = 6
    STIFF = 7


_EXPLANATIONS = {
    PathStatus.SOLVED: "The path reached its end.",
    PathStatus.TOO_MANY_EVENTS: (
        "A path took more than a twentieth of max_events. Raise that, or use "
        'stochastic="binomial" with a step dt.'
    ),
    PathStatus.NOT_FINITE: (
        "A rate or a pulse stopped being a finite number. Look for a division by a compartment "
        "that can empty, or for a share outside 0 to 1."
    ),
    PathStatus.ENDLESS_SWITCHING: (
        "A trigger turned on and off without end. Move its `until` away from its threshold."
    ),
    PathStatus.NEGATIVE_RATE: (
        "A rate became negative, and an event cannot happen backwards. Write a net flow as two, "
        "one each way."
    ),
    PathStatus.EMPTY_SOURCE: (
        "A flow or a pulse took from an empty compartment. Make its rate vanish with its source, "
        "as a rate per head does."
    ),
    PathStatus.TOO_LARGE: (
        "A count grew past what its number type holds exactly: 16,777,216 in float32 and 9e15 in "
        "float64. Use float64, or a shorter span."
    ),
    PathStatus.STIFF: (
        "A million steps passed between two events, as the environment or a rate changes very "
        'fast. Use stochastic="binomial" with a step dt.'
    ),
}


def explain(status: int) -> str:
    """The cause and the remedy."""
    return _EXPLANATIONS[PathStatus(int(status))]
