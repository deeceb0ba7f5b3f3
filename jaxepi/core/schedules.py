"""Parameters that change in time."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.core.arithmetic import ratio
from jaxepi.core.errors import InputError
from jaxepi.core.values import (
    NON_NEGATIVE,
    UNBOUNDED,
    UNIT_INTERVAL,
    Bounds,
    as_array,
    check_range,
    is_traced,
)


class Schedule(eqx.Module):
    """A function of time that can stand in for any parameter. Call it for its value at `t`.

    Its fields can be swept and fitted under names such as `beta.values[1]` and `beta.times[0]`.
    """

    # The fields that are values of the parameter itself, and so share its bounds.
    _levels: ClassVar[tuple[str, ...]] = ()
    _bounds: ClassVar[dict[str, Bounds]] = {}

    def __post_init__(self) -> None:
        for name, value in fields_of(self).items():
            label = f"{type(self).__name__}'s {name}"
            object.__setattr__(self, name, as_array(label, value))
            check_range(label, getattr(self, name), self._bounds.get(name, UNBOUNDED))

    def __call__(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        if t.ndim == 0:
            return self._at(t)
        return eqx.filter_vmap(self.__call__)(t)

    @abc.abstractmethod
    def _at(self, t: Array) -> Array: ...

    def _breakpoints(self) -> Array:
        """The times at which the value or its slope jumps, for solvers to land on."""
        return jnp.zeros(0)

    def _cycle(self) -> tuple[Array, Array] | None:
        """For a schedule whose jumps repeat without end: those of one cycle, and the period."""
        return None

    def _extremes(self) -> list[Array]:
        """Values between which the schedule stays."""
        return [getattr(self, name) for name in self._levels]


def fields_of(schedule: Schedule) -> dict[str, Any]:
    """The fields that are set. An optional one, such as the period of `Steps`, may be None."""
    values = ((field, getattr(schedule, field.name)) for field in dataclasses.fields(schedule))
    return {f.name: value for f, value in values if value is not None or f.default is not None}


def _pick(t: Array, times: Array, *tables: Array) -> list[Array]:
    """The row of each table whose index is the number of `times` that have passed."""
    if len(times) > 8:
        index = jnp.sum(t >= times)
        return [table[index] for table in tables]
    # A chain of selects vectorises across the members of a sweep, where a look-up does not.
    rows = [table[0] for table in tables]
    for i in range(len(times)):
        passed = t >= times[i]
        rows = [jnp.where(passed, table[i + 1], rows[j]) for j, table in enumerate(tables)]
    return rows


class _AbstractKnots(Schedule):
    times: Any
    values: Any

    _levels = ("values",)
    _surplus_values: ClassVar[int] = 0

    def __check_init__(self) -> None:
        kind = type(self).__name__
        if self.times.ndim != 1 or len(self.times) < 2 - self._surplus_values:
            raise InputError(f"{kind} needs a list of {2 - self._surplus_values} or more times.")
        wanted, given = len(self.times) + self._surplus_values, (*self.values.shape, 1)[0]
        if self.values.ndim == 0 or given != wanted:
            rule = "one before the first time, then one after" if self._surplus_values else "one at"
            raise InputError(f"{kind} needs {wanted} values ({rule} each time), not {given}.")
        if is_traced(self.times):
            return
        gaps: Any = np.diff(np.asarray(self.times, float))
        if np.any(gaps < 0 if self._surplus_values else gaps <= 0):
            raise InputError(f"{kind}'s times must increase, but are {self.times.tolist()}.")

    def _breakpoints(self) -> Array:
        return self.times

    def _interval(self, t: Array, *tables: Array) -> list[Array]:
        """How far `t` is through its interval, the width, and each table at its two ends."""
        ends = [end for table in (self.times, *tables) for end in (table[:-1], table[1:])]
        start, stop, *rows = _pick(t, self.times[1:-1], *ends)
        share = (t - start) / (stop - start)
        return [jnp.where(share < 0, 0, jnp.where(share > 1, 1, share)), stop - start, *rows]


class Steps(_AbstractKnots):
    """`values[0]` until `times[0]`, then `values[1]`, and so on: one more value than times.

    `Steps(times=[30, 60], values=[0.5, 0.1, 0.3])` is a lockdown from day 30 to day 60.

    With a `period` the pattern repeats, and `times` lie within one cycle:
    `Steps([100, 101], [0, 0.1, 0], period=365)` is a campaign on day 100 of every year. They may
    run over the cycle's end, as in [355, 372], if the first and last values are equal.
    """

    period: Any = None

    _surplus_values = 1
    _bounds: ClassVar[dict[str, Bounds]] = {"period": NON_NEGATIVE}

    def __check_init__(self) -> None:
        if self.period is None or is_traced(self):
            return
        times, values, period = map(np.asarray, (self.times, self.values, self.period))
        if period.ndim or period == 0:
            raise InputError("Steps's period must be one number above 0, such as 365.")
        first, last = times.min(initial=math.inf), times.max(initial=-math.inf)
        wraps = first <= period and last >= 0 and last - first <= period
        if (first < 0 or last > period) and not (wraps and np.all(values[:1] == values[-1:])):
            raise InputError(
                f"Steps's times {times.tolist()} do not lie within one cycle, from 0 to the "
                f"period of {period:g}. Count them from the start of the cycle."
            )

    def _at(self, t: Array) -> Array:
        if self.period is not None:
            t = t - self.period * jnp.floor((t - self._origin()) / self.period)
        return _pick(t, self.times, self.values)[0]

    def _origin(self) -> Array:
        """Where a cycle starts: at 0, unless the times run over one of its ends."""
        first, over = self.times[0], self.times[-1] - self.period
        return jnp.where(first < 0, first, jnp.where(over > 0, over, 0))

    def _breakpoints(self) -> Array:
        return self.times if self.period is None else self.times[:0]

    def _cycle(self) -> tuple[Array, Array] | None:
        return (
            None if self.period is None else (jnp.append(self.times, self._origin()), self.period)
        )


class Linear(_AbstractKnots):
    """Straight lines through (`times`, `values`), level before the first and after the last."""

    def _at(self, t: Array) -> Array:
        share, _, left, right = self._interval(t, self.values)
        return left + share * (right - left)


class Smooth(_AbstractKnots):
    """A cubic through (`times`, `values`) that never overshoots them, level outside.

    The slopes at the knots are Fritsch and Butland's weighted harmonic means (PCHIP), and zero at
    the two ends, so the slope is continuous everywhere.
    """

    def _at(self, t: Array) -> Array:
        u, width, left, right, slope0, slope1 = self._interval(t, self.values, self._slopes())
        bend = width * u * (1 - u) * ((1 - u) * slope0 - u * slope1)
        return left + u * u * (3 - 2 * u) * (right - left) + bend

    def _slopes(self) -> Array:
        widths = jnp.diff(self.times).reshape(-1, *(1,) * (self.values.ndim - 1))
        secants = jnp.diff(self.values, axis=0) / widths
        before, after = secants[:-1], secants[1:]
        weight0, weight1 = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
        monotone = before * after > 0
        inner = ratio(
            jnp.where(monotone, (weight0 + weight1) * before * after, 0),
            jnp.where(monotone, weight0 * after + weight1 * before, 0),
        )
        level = jnp.zeros_like(self.values[:1])
        return jnp.concatenate([level, inner, level])


class Seasonal(Schedule):
    """`mean * (1 + amplitude * cos(2 pi (t - peak) / period))`, with amplitude from 0 to 1."""

    mean: Any
    amplitude: Any
    period: Any = 365.0
    peak: Any = 0.0

    _levels = ("mean",)
    _bounds: ClassVar[dict[str, Bounds]] = {"amplitude": UNIT_INTERVAL, "period": NON_NEGATIVE}

    def __check_init__(self) -> None:
        if not is_traced(self.period) and np.any(np.asarray(self.period) == 0):
            raise InputError("Seasonal's period is 0. Give the length of one cycle, such as 365.")

    def _at(self, t: Array) -> Array:
        angle = (t - self.peak) * (2 * math.pi / self.period)
        return self.mean * (1 + self.amplitude * jnp.cos(angle))

    def _extremes(self) -> list[Array]:
        return [self.mean * (1 - self.amplitude), self.mean * (1 + self.amplitude)]


class Decay(Schedule):
    """`initial` until `start`, then `final + (initial - final) * exp(-rate * (t - start))`."""

    initial: Any
    rate: Any
    final: Any = 0.0
    start: Any = 0.0

    _levels = ("initial", "final")
    _bounds: ClassVar[dict[str, Bounds]] = {"rate": NON_NEGATIVE}

    def _at(self, t: Array) -> Array:
        elapsed = jnp.where(t >= self.start, t - self.start, 0)
        return self.final + (self.initial - self.final) * jnp.exp(-self.rate * elapsed)

    def _breakpoints(self) -> Array:
        return self.start.ravel()
