"""When a model next switches: by its schedules, or by a condition on time and parameters alone."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core import dynamics, skeleton
from jaxepi.core.abstract_model import AbstractModel
from jaxepi.core.errors import warn
from jaxepi.core.schedules import Steps
from jaxepi.core.switches import search
from jaxepi.core.switches.conditions import Conditions, conditions_of
from jaxepi.core.values import is_traced, with_fields

# Finite, so that sums with it and their derivatives are.
NEVER = 1e30
MOST_LISTED = 65_536
# Parting more tied switches than this would cost more steps than the solve itself.
_MOST_SEPARATED = 32

_M = TypeVar("_M", bound=AbstractModel)


def _conditions(model: AbstractModel) -> tuple[Conditions, list[Array]]:
    form, arrays = skeleton.split(model)
    return conditions_of(form, jax.dtypes.canonicalize_dtype(float)), arrays


def _cycles(model: AbstractModel) -> list[tuple[Array, Array]]:
    return [cycle for s in dynamics.schedules(model).values() if (cycle := s._cycle())]


def breakpoints(model: AbstractModel) -> Float[Array, " breakpoint"]:
    """The switches that schedules list in advance, in no order. `next_switch` gives the others."""
    listed = (schedule._breakpoints() for schedule in dynamics.schedules(model).values())
    return jnp.concatenate([jnp.zeros(0), *listed])


def has_switches(model: AbstractModel) -> bool:
    """Whether `next_switch` can find any. This depends on the model's form alone."""
    found, _ = _conditions(model)
    return bool(found.linear.conditions or found.searched.conditions or _cycles(model))


def margin(t: Array) -> Array:
    """How far either side of a switch at `t` rounding leaves the rates in doubt."""
    units = 16 if t.dtype == jnp.float64 else 4
    return units * jnp.finfo(t.dtype).eps * (1 + jnp.abs(lax.stop_gradient(t)))


def next_switch(model: AbstractModel, t: Array, end: Array) -> Float[Array, ""]:
    """The first switch past the margin of `t` and before `end`, or `NEVER`. It has a gradient."""
    return _next_switch(model, t, end)[0]


def _next_switch(model: AbstractModel, t: Array, end: Array) -> tuple[Array, Array]:
    (linear, searched, *_), arrays = _conditions(model)
    # The conditions are read in the default precision, whatever that of the solve.
    start, end = (lax.stop_gradient(x).astype(float) for x in (t + margin(t), end))
    times, sure = [jnp.array([NEVER])], jnp.bool_(True)
    for phases, period in _cycles(model):
        times.append(phases + period * (jnp.floor((start - phases) / period) + 1))
    if linear.conditions:
        lines = jax.jvp(lambda t: linear.values(t, arrays), (0 * start,), (1 + 0 * start,))
        for offset, slope in zip(*lines, strict=True):
            crosses = (slope != 0) & jnp.isfinite(offset)
            root = -jnp.where(crosses, offset, 0) / jnp.where(crosses, slope, 1)
            times.append(jnp.where(crosses, root, NEVER).ravel())
    if searched.conditions:
        time, found, sure = search.first_switch(searched, arrays, start, end)
        times.append(jnp.where(found, time, NEVER)[None])
    times = jnp.concatenate(times)
    times = jnp.where((times >= start) & (times <= end), times, NEVER)
    # Of two that tie, one takes the whole gradient: they move together, as `separated` sees to.
    first = jnp.arange(len(times)) == jnp.argmin(times)
    return jnp.sum(jnp.where(first, times, 0)).astype(t.dtype), sure


def separated(model: _M, ts: Array) -> _M:
    """`model`, with switches that different numbers set moved a few margins apart.

    A solver that lands once on two equal times would credit one of them with the gradient of both.
    """
    found, arrays = _conditions(model)
    count = 0
    for i in found.timing:
        if arrays[i].dtype == jnp.float64 and count + arrays[i].size <= _MOST_SEPARATED:
            ranks = count + 1 + np.arange(arrays[i].size).reshape(arrays[i].shape)
            arrays[i], count = arrays[i] * (1 + ranks * 2.0**-44), count + ranks.size
    model = skeleton.split(model)[0].join(arrays)
    steps = [(name, s) for name, s in dynamics.schedules(model).items() if isinstance(s, Steps)]
    gap = 3 * margin(jnp.abs(ts).max())
    moved = {n: with_fields(s, times=s.times + i * gap) for i, (n, s) in enumerate(steps) if i}
    return model._with(moved) if moved else model


@eqx.filter_jit
def _some_switches(model: AbstractModel, t: ArrayLike, end: ArrayLike) -> tuple[Array, Array]:
    def following(t: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        time, sure = _next_switch(model, t, jnp.asarray(end))
        return time, (time, sure)

    return lax.scan(following, jnp.asarray(t), length=256)[1]


def between(model: AbstractModel, start: ArrayLike, end: ArrayLike) -> Float[np.ndarray, " switch"]:
    """Every switch of a known model from `start` to `end`, in order. Warns of any it may miss."""
    start, end = np.asarray(start, float), np.asarray(end, float)
    times, sure, t = [np.asarray(breakpoints(model))], True, start
    while has_switches(model) and t < end and len(times) * 256 <= MOST_LISTED:
        found, certain = jax.device_get(_some_switches(model, t, end))
        times, sure, t = [*times, found], sure & certain.all(), np.asarray(found[-1], float)
    if not sure:
        _warn(model, "compares two curves in time that all but coincide")
    times = np.sort(np.concatenate(times))
    times = times[(times >= start) & (times <= end)]
    # Rounding can show one switch twice.
    return times[np.diff(times, prepend=-np.inf) > 1e-12 * (1 + np.abs(times))]


def check(model: AbstractModel, ts: ArrayLike) -> None:
    """Warn if a solver could step over a switch of `model` within the times `ts`."""
    found, _ = _conditions(model)
    if found.hidden:
        _warn(model, f"has a condition on time behind the operation {found.hidden[0]!r}")
    if found.searched.conditions and not is_traced((model, ts)):
        between(model, np.min(ts), np.max(ts))


def _warn(model: AbstractModel, problem: str) -> None:
    warn(
        f"{model.name} {problem}, so its switches cannot all be located and a short pulse may be "
        "stepped over. Write the change as a schedule, such as je.Steps(times, values, period=), "
        "or with plain comparisons and arithmetic."
    )
