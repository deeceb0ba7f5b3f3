"""What a sweep can report about each member."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.core import events, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.symbolic.expression import is_name
from jaxepi.ensemble.member import Member
from jaxepi.solve.system import Run

# An output's values with the names of their axes. Those of a user's function are found by length.
Labelled = tuple[tuple[str, ...] | None, Array]
OwnOutput = Callable[[Member], ArrayLike]
Outputs = str | Mapping[str, OwnOutput] | Sequence[str | Mapping[str, OwnOutput]]


def _state(member: Member, values: Array, *leading: str) -> Labelled:
    return _by_compartment(member, structure.summed(member.model, values), *leading)


def _by_compartment(member: Member, values: Array, *leading: str) -> Labelled:
    """For values in which any stages are summed already."""
    model = structure.reported(member.model)
    shaped = values[..., : structure.size(model)].reshape(
        *values.shape[:-1], *structure.shape(model)
    )
    return (*leading, "compartment", *model.groups), shaped


def _cumulative(member: Member) -> Labelled:
    counts = [member._end()[member._counted(flow)] for flow in structure.flow_names(member.model)]
    return ("flow", *member.model.groups), jnp.stack(counts)


def _integral(member: Member) -> Labelled:
    names = structure.reported(member.model).compartments
    return _by_compartment(member, jnp.stack(list(map(member.integral, names))).ravel())


def _for_analysis(member: Member, *, with_events: bool = False) -> tuple[Model, Array, Array]:
    """The model, start and time in full precision, which eigenvalues need."""
    from jaxepi.analysis.reproduction.next_generation import check_infected

    if not isinstance(member._run, Run):
        raise InputError(
            "r0, periodic_r0 and stability belong to the equations, and not to a random path. Ask "
            "for them in a sweep of the same members that is not stochastic."
        )
    if not with_events:
        events.refuse(member.model, "R0")
    check_infected(member.model)
    given = (member.model, member._y0, member._ts[0])
    return jax.tree.map(lambda x: x.astype(float) if eqx.is_inexact_array(x) else x, given)


def _r0(member: Member) -> Labelled:
    from jaxepi.analysis.reproduction.next_generation import reproduction

    return (), reproduction(*_for_analysis(member)).value


def _periodic_r0(member: Member) -> Labelled:
    from jaxepi.analysis.periodic.reproduction import periodic_reproduction

    return (), periodic_reproduction(*_for_analysis(member, with_events=True)[:2]).value


def _stability(member: Member) -> dict[str, Labelled]:
    from jaxepi.analysis.stability.stability_map import stability_outputs

    found = stability_outputs(*_for_analysis(member))
    return {name: _state(member, v) if v.ndim else ((), v) for name, v in found.items()}


BUILT_IN: dict[str, Callable[[Member], Labelled | dict[str, Labelled]]] = {
    "final": lambda member: _state(member, member._end()),
    "peak": lambda member: _by_compartment(member, member._peaks().value),
    "peak_time": lambda member: _by_compartment(member, member._peaks().time),
    "trajectory": lambda member: _state(member, member._path(), "time"),
    "cumulative": _cumulative,
    "integral": _integral,
    "r0": _r0,
    "periodic_r0": _periodic_r0,
    "stability": _stability,
}
# These came later, so a user's own output may have one of their names.
_OF_OUTBREAKS: dict[str, Callable[[Member], Labelled]] = {
    "final_size": lambda member: ((), member.final_size),
    "extinction_time": lambda member: ((), member.extinction_time),
    "extinct": lambda member: ((), jnp.isfinite(member.extinction_time)),
}
_TAKEN = (*BUILT_IN, "ok", "done", "member", "time", "compartment", "flow", "wrt", "quantile")
BUILT_IN |= _OF_OUTBREAKS


class Output(NamedTuple):
    """A built-in output by name, or a user's own function."""

    name: str
    function: OwnOutput | None = None


def evaluate(outputs: Iterable[Output], member: Member) -> dict[str, Labelled]:
    """Each array that the outputs give for one member, by name."""
    found = {}
    for name, function in outputs:
        result = (function or BUILT_IN[name])(member)
        if function is None:
            found |= result if isinstance(result, dict) else {name: result}
            continue
        try:
            found[name] = None, jnp.asarray(result, member._y0.dtype)
        except (TypeError, ValueError):
            raise InputError(
                f"The output {name!r} must return a number or an array, not {result!r:.60}."
            ) from None
    return found


def as_outputs(outputs: Outputs) -> tuple[Output, ...]:
    """From a name, a mapping of names to functions, or a list of either."""
    found = {}
    for item in outputs if isinstance(outputs, list | tuple | set) else [outputs]:
        if isinstance(item, str):
            if item not in BUILT_IN:
                raise unknown_name("output", item, BUILT_IN)
            found[item] = Output(item)
            continue
        if not isinstance(item, Mapping) or not all(map(callable, item.values())):
            raise InputError(
                "An output is a name, or a function with a name of its own, as in "
                'outputs=["final", {"attack": lambda m: m.final["R"] / 763}].'
            )
        for name, function in item.items():
            if not isinstance(name, str) or not is_name(name) or name in _TAKEN or name in found:
                raise InputError(f"{name!r} is taken or is not a plain name. Rename that output.")
            found[name] = Output(name, function)
    if not found:
        raise InputError(f"Ask for at least one output: {', '.join(BUILT_IN)}.")
    return tuple(found.values())
