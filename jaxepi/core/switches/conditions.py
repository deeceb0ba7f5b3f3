"""Finds the conditions on time in any model, among the operations that JAX records for its flows.

A condition is whatever makes a rate jump or bend: a comparison, `min`, `max`, `abs`, `floor`,
`mod`. Each is reduced to a value that switches when it changes sign, or passes a whole number.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.core import dynamics, structure
from jaxepi.core.schedules import Schedule
from jaxepi.core.skeleton import Skeleton
from jaxepi.core.switches import intervals

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round"}
_SWITCHING = {*_COMPARISONS, *_ROUNDINGS, "min", "max", "abs", "sign", "clamp", "rem"}
_STEPWISE = {*_COMPARISONS, *_ROUNDINGS, "eq", "ne", "sign", "is_finite"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_HIDING = {"reduce_min", "reduce_max", "argmin", "argmax", "sort"}
# A smooth pulse is made of these. Its middle is where their argument is zero.
_BUMPS = {"exp", "tanh", "logistic", "erf", "atan", "square", "integer_pow", "pow", "mul"}


class Dependence(IntEnum):
    """How a value depends on time, between one switch and the next."""

    CONSTANT = 0
    STEPWISE = 1
    LINEAR = 2
    CURVED = 3
    ON_STATE = 4


class TimeCondition(NamedTuple):
    """Switches when the value in `slot` changes sign or, if `whole`, passes a whole number."""

    slot: int
    whole: bool = False


class Operation(NamedTuple):
    """Reads and writes numbered slots. While its `conditions` do not switch, it is smooth."""

    name: str
    apply: Callable[..., PyTree]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    is_continuous: bool
    conditions: tuple[TimeCondition, ...]


class Program(NamedTuple):
    """The part of the flows that some conditions rest on. Slot 0 is time; the arrays follow."""

    constants: dict[int, PyTree]
    operations: list[Operation]
    conditions: list[TimeCondition]

    def values(self, t: Array, arrays: Sequence[Array]) -> list[Array]:
        """The value behind each condition at time `t`."""
        slots = self.constants | dict(enumerate([t, *arrays]))
        for op in self.operations:
            slots.update(zip(op.outputs, _listed(op.apply, op.inputs, slots), strict=True))
        return [slots[condition.slot] for condition in self.conditions]

    def bounds(self, t0: Array, t1: Array, arrays: Sequence[Array]) -> list[intervals.Interval]:
        """Bounds on each value from `t0` to `t1`, valid as far as those before it do not switch."""
        given: list[PyTree] = [intervals.Interval(t0, t1), *arrays]
        slots = self.constants | dict(enumerate(given))
        for op in self.operations:
            if op.is_continuous:
                inputs = [slots[i] for i in op.inputs]
                found = intervals.apply(op.name, op.apply, inputs)
            else:
                found = _listed(
                    op.apply, op.inputs, {i: intervals.low(slots[i]) for i in op.inputs}
                )
            slots.update(zip(op.outputs, found, strict=True))
        return [slots[condition.slot] for condition in self.conditions]


def _listed(apply: Callable[..., PyTree], inputs: Iterable[int], slots: dict) -> list[Array]:
    return jax.tree.leaves(apply(*(slots[i] for i in inputs)))


class Conditions(NamedTuple):
    """A model's conditions: those `linear` in time, which have a closed form, and the others.

    `hidden` names the operations behind which a switch could not be followed. `timing` lists the
    model's arrays that set the time of a switch, and on whose exact value nothing else turns.
    """

    linear: Program
    searched: Program
    hidden: list[str]
    timing: list[int]


class _Reader:
    """Lays a jaxpr and its calls out flat, leaving out all that depends on the state."""

    def __init__(self, arrays: int) -> None:
        self.dependence = [Dependence.LINEAR, *[Dependence.CONSTANT] * arrays, Dependence.ON_STATE]
        self.constants: dict[int, PyTree] = {}
        self.operations: list[Operation] = []
        self.switches: list[TimeCondition] = []
        self.hidden: list[str] = []
        self.compared: list[int] = []

    def slot(self, dependence: Dependence) -> int:
        self.dependence.append(dependence)
        return len(self.dependence) - 1

    def constant(self, value: PyTree) -> int:
        self.constants[slot := self.slot(Dependence.CONSTANT)] = value
        return slot

    def varies(self, *slots: int) -> bool:
        return any(self.dependence[i] in (Dependence.LINEAR, Dependence.CURVED) for i in slots)

    def read(self, called: PyTree, inputs: Sequence[int]) -> list[int]:
        jaxpr, consts = getattr(called, "jaxpr", called), getattr(called, "consts", [])
        given = [*map(self.constant, consts), *inputs]
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def slot_of(atom: PyTree) -> int:
            if isinstance(atom, jex.Literal):
                return self.constant(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
            return slots[atom]

        for equation in jaxpr.eqns:
            found = self.equation(equation, [slot_of(atom) for atom in equation.invars])
            slots.update(zip(equation.outvars, found, strict=True))
        return [slot_of(atom) for atom in jaxpr.outvars]

    def equation(self, equation: PyTree, inputs: list[int]) -> list[int]:
        name, options = equation.primitive.name, equation.params
        call = options.get("name")
        if call == "jaxepi_ratio":
            return self.add("div", jnp.divide, inputs)
        if call in ("searchsorted", "_searchsorted") and self.varies(inputs[1]):
            knots, value = (atom.aval for atom in equation.invars[:2])
            kind = equation.outvars[0].aval.dtype
            count = jax.make_jaxpr(lambda a, v: jnp.sum(a <= v[..., None], axis=-1, dtype=kind))
            return self.read(count(knots, value), inputs[:2])
        if name in _CALLS or name.startswith("remat"):
            before = len(self.switches)
            found = self.read(options.get("jaxpr") or options["call_jaxpr"], inputs)
            if call == _own_breakpoints.__name__:
                del self.switches[before:]
            return found
        if name == "cond":
            branches = [self.read(branch, inputs[1:]) for branch in options["branches"]]
            cases = zip(*branches, strict=True)
            return [self.add("select_n", lax.select_n, [inputs[0], *case])[0] for case in cases]
        if self.varies(*inputs) and _hides_switches(equation):
            self.hidden.append(name)
        if name == "convert_element_type" and not jnp.issubdtype(options["new_dtype"], jnp.inexact):
            name = "floor"
        apply = functools.partial(equation.primitive.bind, **options)
        return self.add(name, apply, inputs, len(equation.outvars))

    def add(
        self,
        name: str,
        apply: Callable[..., PyTree],
        inputs: list[int],
        outputs: int = 1,
    ) -> list[int]:
        kinds, conditions = [self.dependence[i] for i in inputs], []
        kind = max(kinds, default=Dependence.CONSTANT)
        if kind == Dependence.ON_STATE:
            return [self.slot(kind)] * outputs
        if not self.varies(*inputs):
            self.compared += inputs if name in _STEPWISE or name == "rem" else []
        else:
            kind = Dependence.LINEAR if _stays_linear(name, kinds) else Dependence.CURVED
            conditions = [c for c in self.conditions(name, inputs) if self.varies(c.slot)]
            if name in _SWITCHING:
                self.switches += conditions
            elif name in _BUMPS and (name != "mul" or min(kinds) >= Dependence.LINEAR):
                middles = (i for i in inputs if self.dependence[i] == Dependence.LINEAR)
                self.switches += map(TimeCondition, middles)
            kind = Dependence.STEPWISE if name in _STEPWISE else kind
        slots = [self.slot(kind) for _ in range(outputs)]
        record = (tuple(inputs), tuple(slots), self.varies(*slots), tuple(conditions))
        self.operations.append(Operation(name, apply, *record))
        return slots

    def conditions(self, name: str, inputs: list[int]) -> list[TimeCondition]:
        """Where an operation switches, turns, has a pole, or meets the edge of its domain."""

        def of(name: str, apply: Callable[..., Array], *inputs: int) -> int:
            return self.add(name, apply, list(inputs))[0]

        first, last = inputs[0], inputs[-1]
        if name in (*_COMPARISONS, "min", "max", "eq", "ne") and first != last:
            return [TimeCondition(of("sub", jnp.subtract, first, last))]
        if name == "clamp":
            return [TimeCondition(of("sub", jnp.subtract, inputs[1], end)) for end in (first, last)]
        if name in ("abs", "sign", "log", "sqrt", "rsqrt", "pow", "integer_pow", "square", "div"):
            return [TimeCondition(last if name == "div" else first)]
        if name == "rem":
            return [TimeCondition(of("div", jnp.divide, first, last), whole=True)]
        if name in ("round", "tan"):
            unit = math.pi if name == "tan" else 1
            return [TimeCondition(of("add", lambda x: x / unit + 0.5, first), whole=True)]
        return [TimeCondition(first, whole=True)] if name in _ROUNDINGS else []

    def program(self, wanted: Iterable[TimeCondition]) -> Program:
        """What `wanted` rest on, with the conditions of that in their turn, earliest first."""
        conditions, operations = set(wanted), []
        needed = {condition.slot for condition in conditions}
        for op in reversed(self.operations):
            if needed.intersection(op.outputs):
                operations.append(op)
                conditions.update(op.conditions)
                needed.update(op.inputs, (condition.slot for condition in op.conditions))
        constants = {slot: value for slot, value in self.constants.items() if slot in needed}
        return Program(constants, operations[::-1], sorted(conditions))


def _stays_linear(name: str, kinds: list[Dependence]) -> bool:
    if not set(kinds) <= {Dependence.CONSTANT, Dependence.LINEAR}:
        return False
    if name in ("mul", "dot_general", "div"):
        return Dependence.CONSTANT in (kinds[1:] if name == "div" else kinds)
    return name in (*intervals.REARRANGING, "sub", "neg")


def _hides_switches(equation: PyTree, names: set[str] = _HIDING) -> bool:
    """Whether this, or anything in a loop that it runs, switches out of sight."""
    inner = (e for jaxpr in jex.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive.name in names or any(
        _hides_switches(e, _HIDING | _SWITCHING) for e in inner
    )


def _own_breakpoints(schedule: Schedule, t: Array) -> Array:
    return schedule(t)


@functools.lru_cache(maxsize=256)
def conditions_of(form: Skeleton, dtype: np.dtype) -> Conditions:
    """The conditions of every model of this form, but for those that its schedules name."""

    def rates(t: Array, arrays: list[Array], y: Array) -> Array:
        model = form.join(arrays)
        marked = {
            name: jax.jit(functools.partial(_own_breakpoints, schedule))(t)
            for name, schedule in dynamics.schedules(model).items()
            if type(schedule)._breakpoints is not Schedule._breakpoints
        }
        return dynamics.flow_rates(model._with(marked), t, y)

    count, size = len(form.shapes), structure.size(form.join(form.shapes))
    t, y = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (size,)))
    reader = _Reader(count)
    reader.read(jax.make_jaxpr(rates)(t, form.shapes, y), range(count + 2))

    linear, searched, hidden = [], [], reader.hidden
    for switch in dict.fromkeys(reader.switches):
        continuous = (op for op in reader.program([switch]).operations if op.is_continuous)
        if reader.dependence[switch.slot] == Dependence.LINEAR and not switch.whole:
            linear.append(switch)
        elif unknown := [op.name for op in continuous if op.name not in intervals.KNOWN]:
            hidden += unknown
        else:
            searched.append(switch)

    def arrays_under(slots: Iterable[int]) -> set[int]:
        used = (i for op in reader.program(map(TimeCondition, slots)).operations for i in op.inputs)
        return {slot - 1 for slot in (*slots, *used) if 0 < slot <= count}

    timing = arrays_under([s.slot for s in linear + searched]) - arrays_under(reader.compared)
    return Conditions(reader.program(linear), reader.program(searched), hidden, sorted(timing))
