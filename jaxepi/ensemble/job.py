"""A sweep's request, checked: all that a worker needs but the members' values."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.core import inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import Bounds, check_range, checked_count, is_traced
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.member import Member, Usage
from jaxepi.ensemble.outputs import Output, as_outputs
from jaxepi.solve import system, tolerances
from jaxepi.solve.system import Run, Totals

ENGINES = ("lanes", "diffrax")


class Variable(NamedTuple):
    """One array of results, apart from its leading axis of members."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]


class Recipe(NamedTuple):
    """All that shapes the compiled program. Jobs with equal recipes share one compilation."""

    skeleton: Any
    constants: tuple[Any, ...]
    names: tuple[str, ...]
    wrt: tuple[str, ...]
    outputs: tuple[Output, ...]
    variables: tuple[Variable, ...]
    totals: Totals
    solves: bool
    path: bool
    peaks: bool
    max_steps: int
    bounds: tuple[Bounds, ...] = ()

    def model(self, arrays: Sequence[Any]) -> Model:
        leaves = (
            array if c is None else c for array, c in zip(arrays, self.constants, strict=True)
        )
        return jax.tree.unflatten(self.skeleton, leaves)


class Numbers(NamedTuple):
    """The arguments of the compiled program that every member shares."""

    arrays: list[Any]
    y0: Any
    ts: Any
    rtol: Any
    atol: Any


class Job(NamedTuple):
    """`held` has the values of inputs that are differentiated but not varied. They come last."""

    recipe: Recipe
    numbers: Numbers
    held: tuple[float, ...]
    engine: str

    @property
    def model(self) -> Model:
        return self.recipe.model(self.numbers.arrays)

    @property
    def dtype(self) -> np.dtype:
        return self.numbers.y0.dtype

    @property
    def member_bytes(self) -> int:
        """The size of one member's results."""
        return 1 + sum(math.prod(v.shape) for v in self.recipe.variables) * self.dtype.itemsize

    def bytes_of(self, design: Design) -> int:
        """The size of all the results, with the values that vary."""
        return design.size * (self.member_bytes + 8 * len(design.names))


def make_job(
    model: Model,
    init: inputs.Init,
    ts: Any,
    design: Design,
    outputs: Any,
    *,
    gradients: Any = (),
    rtol: Any = None,
    atol: Any = None,
    dtype: Any = None,
    engine: str = "lanes",
    max_steps: int = tolerances.MAX_STEPS,
) -> Job:
    model = inputs.with_arrays(model)
    y0, ts = inputs.initial_state(model, init), inputs.times(ts)
    if is_traced((model, y0, ts)):
        raise InputError(
            "sweep cannot run under jit, vmap or grad. For gradients, pass gradients=."
        )
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    dtype = _checked_dtype(dtype, y0.dtype)
    if isinstance(gradients, bool):
        gradients = design.names if gradients else ()
    wrt = tuple(dict.fromkeys([gradients] if isinstance(gradients, str) else gradients))
    held = {name: _one_value(model, y0, name) for name in wrt if name not in design.names}

    leaves, skeleton = jax.tree.flatten(model)
    arrays = [_cast(leaf, dtype) if eqx.is_array(leaf) else None for leaf in leaves]
    atol = tolerances.checked_atol(atol)
    rtol = tolerances.checked_rtol(rtol, 1e-6, dtype)
    numbers = Numbers(
        arrays, *(None if x is None else np.asarray(x, dtype) for x in (y0, ts, rtol, atol))
    )
    draft = Recipe(
        skeleton,
        tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
        (*design.names, *held),
        wrt,
        as_outputs(outputs),
        (),
        Totals(tuple(structure.flow_names(model)), tuple(model.compartments)),
        True,
        True,
        True,
        checked_count("max_steps", max_steps),
    )
    shapes = tuple(
        x if x is None else jax.ShapeDtypeStruct(x.shape, x.dtype)
        for x in [numbers.y0, numbers.ts, *arrays]
    )
    recipe = _surveyed(draft, shapes)
    for name, values in design._extremes().items():
        check_range(name, values, recipe.bounds[recipe.names.index(name)])
    return Job(recipe, numbers, tuple(held.values()), engine)


def _checked_dtype(dtype: Any, default: Any) -> np.dtype:
    try:
        chosen = np.dtype(default if dtype is None else dtype)
    except TypeError:
        chosen = None
    if chosen is None or chosen not in (np.float32, default):
        allowed = " or ".join(dict.fromkeys(["float32", np.dtype(default).name]))
        raise InputError(f"dtype is {dtype!r}, but must be {allowed}.")
    return chosen


def _cast(array: Any, dtype: np.dtype) -> np.ndarray:
    return np.asarray(array, dtype if eqx.is_inexact_array(array) else None)


def _bounds_of_one(model: Model, name: str) -> Bounds:
    """The range of a name that can take one number, be it for one group or for all."""
    if inputs.is_start(model, name):
        inputs.entries(model, name)
        return inputs.bounds(model, name)
    value = paths.get(model, name)
    by_group = structure.shape(model)[1:] if paths.split(name).field is None else ()
    if isinstance(value, Schedule) or value.shape not in ((), by_group):
        example = paths.scalars(model, name)[0]
        raise InputError(f"{name} holds several numbers. Vary one, such as {example}.")
    return inputs.bounds(model, name)


def _one_value(model: Model, y0: Any, name: str) -> float:
    value = inputs.get(model, y0, name)
    if isinstance(value, Schedule) or np.ndim(value):
        example = inputs.scalars(model, name)[0]
        raise InputError(
            f"{name} holds several numbers. Take the gradient in one, such as {example}."
        )
    return float(value)


@functools.lru_cache(maxsize=64)
def _surveyed(draft: Recipe, shapes: tuple[Any, ...]) -> Recipe:
    """Try the outputs on a member that has everything, to learn what they read and return."""
    usage, dims, lengths, bounds = Usage(), {}, {}, []

    def trial(y0: Any, ts: Any, *arrays: Any) -> dict[str, Any]:
        model = draft.model(arrays)
        bounds.extend(_bounds_of_one(model, name) for name in draft.names)
        ys = jnp.zeros((len(ts), y0.size + draft.totals.size(model)), y0.dtype)
        peak = system.watched(structure.shape(model), y0)
        member = Member(model, y0, ts, Run(ys, ys[0, 0], ys[0, 0], peak, peak), draft.totals, usage)
        lengths.update(
            {"time": len(ts), **{axis: len(labels) for axis, labels in model.groups.items()}}
        )
        results = {
            name: found
            for output in draft.outputs
            for name, found in output.evaluate(member).items()
        }
        dims.update({name: found[0] for name, found in results.items()})
        return {name: found[1] for name, found in results.items()}

    results = jax.eval_shape(trial, *shapes)
    variables = []
    for name, given in dims.items():
        shape = results[name].shape
        axes = _axes_by_length(name, shape, lengths) if given is None else given
        variables.append(Variable(name, axes, shape))
    if draft.wrt:
        variables += [
            Variable(f"{v.name}_gradient", (*v.dims, "wrt"), (*v.shape, len(draft.wrt)))
            for v in variables
        ]
    totals = Totals(
        tuple(name for name in draft.totals.flows if name in usage.flows),
        tuple(name for name in draft.totals.integrals if name in usage.integrals),
    )
    return draft._replace(
        variables=tuple(variables),
        totals=totals,
        solves=usage.end,
        path=usage.path,
        peaks=usage.peaks,
        bounds=tuple(bounds),
    )


def _axes_by_length(name: str, shape: tuple[int, ...], lengths: dict[str, int]) -> tuple[str, ...]:
    """An axis takes the name of the times or of a grouping if only that one is as long."""
    axes = []
    for i, length in enumerate(shape):
        fitting = [axis for axis, n in lengths.items() if n == length and axis not in axes]
        axes.append(fitting[0] if len(fitting) == 1 else f"{name}_{i}")
    return tuple(axes)
