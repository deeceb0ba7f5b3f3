"""A sweep's request, checked: all that a worker needs but the members' values."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxepi.core import inputs, paths, structure, switches
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.skeleton import Skeleton, split
from jaxepi.core.values import Bounds, check_range, checked_count, is_traced
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.member import Member, Usage
from jaxepi.ensemble.outputs import Output, Outputs, as_outputs, evaluate
from jaxepi.solve import system, tolerances
from jaxepi.solve.batched.tile import Engine
from jaxepi.solve.problem import output_times
from jaxepi.solve.system import Run, Totals

ENGINES: tuple[Engine, ...] = ("lanes", "diffrax")


class Variable(NamedTuple):
    """One array of results, apart from its leading axis of members."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]


class Recipe(NamedTuple):
    """All that shapes the compiled program. Jobs with equal recipes share one compilation.

    `names` are the inputs that each member sets, and `bounds` their ranges. The outputs read a
    solution if `solves`, its whole `path` or only its end, and its `peaks`. The solver
    carries `rows` numbers for each member.
    """

    skeleton: Skeleton
    names: tuple[str, ...]
    wrt: tuple[str, ...]
    outputs: tuple[Output, ...]
    variables: tuple[Variable, ...]
    totals: Totals
    solves: bool
    path: bool
    peaks: bool
    max_steps: int
    bounds: tuple[Bounds, ...]
    rows: int


class Numbers(NamedTuple):
    """The arguments of the compiled program that every member shares, kept on the host."""

    arrays: list[Array]
    y0: Float[Array, " state"]
    ts: Float[Array, " time"]
    rtol: Array
    atol: Array | None


class Job(NamedTuple):
    """`held` has the values of inputs that are differentiated but not varied. They come last."""

    recipe: Recipe
    numbers: Numbers
    held: tuple[float, ...]
    engine: Engine

    @property
    def model(self) -> Model:
        return self.recipe.skeleton.join(self.numbers.arrays)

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
    ts: ArrayLike,
    design: Design,
    outputs: Outputs,
    *,
    gradients: bool | Sequence[str] = (),
    rtol: float | None = None,
    atol: float | None = None,
    dtype: DTypeLike | None = None,
    engine: str = "lanes",
    max_steps: int = tolerances.MAX_STEPS,
) -> Job:
    model = inputs.with_arrays(model)
    y0, ts = inputs.gathered(model, init), output_times(ts)
    if is_traced((model, y0, ts)):
        raise InputError(
            "sweep cannot run under jit, vmap or grad. For gradients, pass gradients=."
        )
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    dtype = _checked_dtype(dtype, jax.dtypes.canonicalize_dtype(float))
    if isinstance(gradients, bool):
        gradients = design.names if gradients else ()
    wrt = tuple(dict.fromkeys([gradients] if isinstance(gradients, str) else gradients))
    held = {name: _one_value(model, y0, name) for name in wrt if name not in design.names}

    skeleton, arrays = split(jax.tree.map(functools.partial(_cast, dtype), model))
    errors = tolerances.checked_rtol(rtol, 1e-6, dtype), tolerances.checked_atol(atol)
    shared = jax.tree.map(lambda x: np.asarray(x, dtype), (y0, ts, *errors))
    numbers = Numbers(arrays, *shared)
    names, max_steps = (*design.names, *held), checked_count("max_steps", max_steps)
    recipe = _surveyed(skeleton, names, wrt, as_outputs(outputs), max_steps, len(ts), dtype)
    for name, values in design._extremes().items():
        check_range(name, values, recipe.bounds[recipe.names.index(name)])
    if recipe.solves:
        switches.check(model, ts)
    if any(output.name in ("r0", "stability") for output in recipe.outputs):
        _warn_if_frozen(model, y0, float(ts[0]), design)
    return Job(recipe, numbers, tuple(held.values()), engine)


def _warn_if_frozen(model: Model, y0: PyTree, t: float, design: Design) -> None:
    from jaxepi.analysis import frozen

    # Any member may switch on a term in time, as a swept amplitude of forcing does.
    values = dict.fromkeys(design.names, 1.0)
    if frozen.depends_on_time(inputs.assign(model, y0, values)[0]):
        warn(f"The outputs r0 and stability: {frozen.note(t)}")


def _checked_dtype(dtype: DTypeLike | None, default: np.dtype) -> np.dtype:
    try:
        chosen = np.dtype(default if dtype is None else dtype)
    except TypeError:
        chosen = None
    if chosen is None or chosen not in (np.float32, default):
        allowed = " or ".join(dict.fromkeys(["float32", default.name]))
        raise InputError(f"dtype is {dtype!r}, but must be {allowed}.")
    return chosen


def _cast(dtype: np.dtype, leaf: PyTree) -> PyTree:
    if not eqx.is_array(leaf):
        return leaf
    return np.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None)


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


def _one_value(model: Model, y0: PyTree, name: str) -> float:
    value = inputs.get(model, y0, name)
    if isinstance(value, Schedule) or np.ndim(value):
        example = inputs.scalars(model, name)[0]
        raise InputError(
            f"{name} holds several numbers. Take the gradient in one, such as {example}."
        )
    return float(value)


@functools.lru_cache(maxsize=64)
def _surveyed(
    skeleton: Skeleton,
    names: tuple[str, ...],
    wrt: tuple[str, ...],
    outputs: tuple[Output, ...],
    max_steps: int,
    times: int,
    dtype: np.dtype,
) -> Recipe:
    """Try the outputs on a member that has everything, to learn what they read and return."""
    usage, variables, bounds, totals = Usage(), [], [], []

    def trial(arrays: list[Array]) -> None:
        model = skeleton.join(arrays)
        bounds.extend(_bounds_of_one(model, name) for name in names)
        every, y0 = Totals.every(model), jnp.zeros(structure.size(model), dtype)
        ys = jnp.zeros((times, y0.size + every.size(model)), dtype)
        peak = system.watcher(model, True)(y0)  # type: ignore[misc]
        member = Member(model, y0, ys[:, 0], Run(ys, ys[0, 0], ys[0, 0], peak, peak), every, usage)
        lengths = {"time": times} | {axis: len(labels) for axis, labels in model.groups.items()}
        for name, (dims, result) in evaluate(outputs, member).items():
            dims = _axes_by_length(name, result.shape, lengths) if dims is None else dims
            variables.append(Variable(name, dims, result.shape))
        totals.append(tuple(name for name in every.flows if name in usage.flows))
        totals.append(tuple(name for name in every.integrals if name in usage.integrals))

    jax.eval_shape(trial, skeleton.shapes)
    if wrt:
        variables += [
            Variable(f"{v.name}_gradient", (*v.dims, "wrt"), (*v.shape, len(wrt)))
            for v in variables
        ]
    reads = Totals(*totals), usage.end, usage.path, usage.peaks
    model = skeleton.join(skeleton.shapes)
    rows = structure.size(model) + reads[0].size(model)
    return Recipe(
        skeleton, names, wrt, outputs, tuple(variables), *reads, max_steps, tuple(bounds), rows
    )


def _axes_by_length(name: str, shape: tuple[int, ...], lengths: dict[str, int]) -> tuple[str, ...]:
    """An axis takes the name of the times or of a grouping if only that one is as long."""
    axes = []
    for i, length in enumerate(shape):
        fitting = [axis for axis, n in lengths.items() if n == length and axis not in axes]
        axes.append(fitting[0] if len(fitting) == 1 else f"{name}_{i}")
    return tuple(axes)
