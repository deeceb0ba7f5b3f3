"""Rates that change with time, which every analysis holds at their values at one moment.

What is true of the frozen model need not be true of the model itself: a seasonal infection can die
out although R0 is above 1 at t = 0. So each result says when its rates were held.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.extend.core as jex
import numpy as np

from jaxepi.core import dynamics, events, skeleton, structure
from jaxepi.core.errors import InputError, warn
from jaxepi.core.model import Model
from jaxepi.core.values import one_number

_KEEP_ZERO = {"mul", "neg", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


@functools.lru_cache(maxsize=256)
def _operations(form: skeleton.Skeleton) -> jex.Jaxpr:
    """The rates as JAX records them. The inputs are the model's arrays, then t, then y."""
    model, dtype = form.join(form.shapes), jax.dtypes.canonicalize_dtype(float)
    t, y = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (structure.size(model),)))
    return eqx.filter_make_jaxpr(dynamics.flow_rates)(model, t, y)[0].jaxpr  # pyright: ignore[reportArgumentType]


def depends_on_time(model: Model) -> bool:
    """Whether any chain of operations leads from t to a rate. The model must not be traced.

    Sampling times would miss a short pulse. A term that is multiplied by a parameter of zero, such
    as forcing with no amplitude, does not count.
    """
    form, arrays = skeleton.split(model)
    jaxpr = _operations(form)
    zero = {v for v, x in zip(jaxpr.invars, arrays, strict=False) if not np.asarray(x).any()}
    timed = {jaxpr.invars[-2]}
    for equation in jaxpr.eqns:
        read = {v for v in equation.invars if not isinstance(v, jex.Literal)}
        if read & zero and equation.primitive.name in _KEEP_ZERO:
            zero.update(equation.outvars)
        elif read & timed:
            timed.update(equation.outvars)
    return any(v in timed for v in jaxpr.outvars if not isinstance(v, jex.Literal))


def note(t: float) -> str:
    return (
        f"The rates change with time. They are held at their values at t = {t:g}, and what follows "
        "from those need not hold as they change."
    )


WITHOUT_PULSES = "Only the periodic R0 and the time series take the pulses into account."


class Held(NamedTuple):
    """What a finding leaves out: that the `rates` change from those at `t`, and any `pulses`."""

    t: float
    rates: bool
    pulses: bool

    def __str__(self) -> str:
        parts = [f"with the rates held at t = {self.t:g}"] * self.rates
        return " and ".join(parts + ["without the pulses"] * self.pulses)


def held_at(model: Model, t: float) -> Held | None:
    """None where the time makes no difference."""
    held = Held(t, depends_on_time(model), bool(events.pulses(model)))
    return held if held.rates or held.pulses else None


def notes(held: Held | None) -> tuple[str, ...]:
    return (note(held.t),) * held.rates + (WITHOUT_PULSES,) * held.pulses if held else ()


def condition(held: Held | None) -> str:
    """The opening of a finding that is true only of what was held, if anything was."""
    return f"{str(held).capitalize()}: " if held else ""


def refuse_events(model: Model, task: str, *, but_pulses: bool) -> None:
    if not but_pulses:
        events.refuse(model, task)
    elif names := [trigger.name for trigger in events.triggers(model)]:
        raise InputError(
            f"{task} cannot take triggers, and {model.name} has {', '.join(names)}. Use the model "
            "without them, or simulate it."
        )


def chosen_time(model: Model, t: float | None) -> float:
    """The time at which to hold the rates: `t`, or else 0, with a warning if that matters."""
    if t is not None:
        return one_number("t", t)
    if depends_on_time(model):
        warn(f"{note(0)} Choose the time with t= (--at in the command), or simulate.")
    return 0.0
