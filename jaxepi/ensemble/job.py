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
from jaxepi.core.schedules import Schedule, Steps
from jaxepi.core.skeleton import Skeleton, split
from jaxepi.core.values import Bounds, check_range, checked_count, is_traced
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.member import Member, Usage
from jaxepi.ensemble.outputs import Output, Outputs, as_outputs, evaluate
from jaxepi.solve import system, tolerances
from jaxepi.solve.batched.tile import Engine
from jaxepi.solve.options import MOST_STREAMS, Chance, refuse_for_paths
from jaxepi.solve.problem import output_times
from jaxepi.solve.stochastic.checks import check
from jaxepi.solve.stochastic.tile import Paths
from jaxepi.solve.system import Run, Totals

# The members whose values are looked at before a stochastic sweep starts.
_MOST_CHECKED = 256
ENGINES: tuple[Engine, ...] = ("lanes", "diffrax")


class Variable(NamedTuple):
    """One array of results, apart from its leading axis of members."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]


class Recipe(NamedTuple):
    """All that shapes the compiled program. Jobs with equal recipes share one compilation.

    `names` are the inputs that each member sets, and `bounds` their ranges. The outputs read a
    solution if `solves`, its whole `path` or only its end, its `peaks`, and a random path's time of
    `extinction`. The solver carries `rows` numbers for each member, whose results have
    `entries` in all.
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
    extinction: bool
    max_steps: int
    bounds: tuple[Bounds, ...]
    rows: int
    entries: int


class Numbers(NamedTuple):
    """The arguments of the compiled program that every member shares, kept on the host."""

    arrays: list[Array]
    y0: Float[Array, " state"]
    ts: Float[Array, " time"]
    rtol: Array
    atol: Array | None


class Job(NamedTuple):
    """`held` has the values of inputs that are differentiated but not varied. They come last.

    With `chance`, each member is drawn many times, and all that is said of a member's results is
    said of one replicate's.
    """

    model: Model
    recipe: Recipe
    numbers: Numbers
    held: tuple[float, ...]
    engine: Engine
    chance: Chance | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.numbers.y0.dtype

    @property
    def unit(self) -> str:
        """What messages count."""
        return "members" if self.chance is None else "replicates"

    @property
    def member_bytes(self) -> int:
        """The size of one member's results."""
        return 1 + self.recipe.entries * self.numbers.y0.itemsize

    def bytes_of(self, design: Design) -> int:
        """The size of all the results, with the values that vary."""
        members = design._members
        return design.size * self.member_bytes + members.size * 8 * len(members.names)

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Which members have finite values within bounds, and schedules with times in order."""
        low, high = np.array(self.recipe.bounds).reshape(-1, 2, 1).swapaxes(0, 1)
        within = np.isfinite(values) & (low <= values) & (values <= high)
        allowed, times = np.asarray(within.all(axis=0)), {}
        for name, row in zip(self.recipe.names, values, strict=True):
            if "times" in name and (path := paths.split(name)).field == "times":
                if path.name not in times:
                    listed = self.model.parameters[path.name].times
                    times[path.name] = np.tile(listed[:, None], len(row))
                times[path.name][int(path.index or 0)] = row
        for parameter, rows in times.items():
            gaps = np.diff(rows, axis=0)
            may_tie = isinstance(self.model.parameters[parameter], Steps)
            allowed &= np.all(gaps >= 0 if may_tie else gaps > 0, axis=0)
        return allowed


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
    chance: Chance | None = None,
) -> Job:
    model, design = inputs.with_arrays(model), design._members
    y0, ts = inputs.gathered(model, init), output_times(ts)
    skeleton, arrays = split(model)
    if is_traced((arrays, y0, ts)):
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
    if not (design.names or held or chance):  # the solver learns its lanes from their values
        held = {structure.state_names(model)[0]: float(y0[0])}

    if any(jnp.issubdtype(x, jnp.inexact) for x in {x.dtype for x in arrays} - {dtype}):
        skeleton, arrays = split(jax.tree.map(functools.partial(_cast, dtype), model))
    errors = tolerances.checked_rtol(rtol, 1e-6, dtype), tolerances.checked_atol(atol)
    shared: list[PyTree] = [list(map(np.asarray, arrays))]
    shared += (None if x is None else np.asarray(x, dtype) for x in (y0, ts, *errors))
    numbers = Numbers(*shared)
    names, max_steps = (*design.names, *held), checked_count("max_steps", max_steps)
    if chance is not None:
        refuse_for_paths(
            gradients=wrt or None,
            rtol=rtol,
            atol=atol,
            max_steps=None if max_steps == tolerances.MAX_STEPS else max_steps,
            engine=None if engine == "lanes" else engine,
        )
    wanted = as_outputs(outputs)
    recipe = _surveyed(skeleton, names, wrt, wanted, max_steps, len(ts), dtype, bool(chance))
    for name, values in design._extremes().items():
        check_range(name, values, recipe.bounds[recipe.names.index(name)])
    if recipe.solves or chance:
        switches.check(model, ts)
    if any(output.name in ("r0", "stability") for output in recipe.outputs):
        _warn_if_frozen(model, y0, float(ts[0]), design)
    job = Job(skeleton.join(numbers.arrays), recipe, numbers, tuple(held.values()), engine, chance)
    if chance is not None:
        _check_paths(job, chance, model, y0, design)
    return job


def _check_paths(job: Job, chance: Chance, model: Model, y0: PyTree, design: Design) -> None:
    checked_count("The number of members", design.size, 0, MOST_STREAMS)
    if "replicate" in (*model.groups, *(output.name for output in job.recipe.outputs)):
        raise InputError("'replicate' is an axis of the results. Rename that output or grouping.")
    sample = design._sample(_MOST_CHECKED)
    values = sample._between(0, sample.size)
    if (values := values[:, job.allows(values)]).shape[1]:
        varied = dict(zip(design.names, values, strict=True))
        check(model, y0, job.numbers.ts, chance.method, varied, design.size * chance.replicates)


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
    return np.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf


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
    stochastic: bool,
) -> Recipe:
    """Try the outputs on a member that has everything, to learn what they read and return."""
    usage, variables, bounds, totals = Usage(), [], [], []

    def trial(arrays: list[Array]) -> None:
        model = skeleton.join(arrays)
        bounds.extend(_bounds_of_one(model, name) for name in names)
        every, y0 = Totals.every(model), jnp.zeros(structure.size(model), dtype)
        ys = jnp.zeros((times, y0.size + every.size(model)), dtype)
        peak = system.watcher(model, True)(y0)  # type: ignore[misc]
        run = Run(ys, ys[0, 0], ys[0, 0], peak, peak)
        if stochastic:
            run = Paths(*run, ys[0, 0])
        member = Member(model, y0, ys[:, 0], run, every, usage)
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
    reads = Totals(*totals), usage.end, usage.path, usage.peaks, usage.extinction
    model = skeleton.join(skeleton.shapes)
    rows = structure.size(model) + reads[0].size(model)
    sizes = rows, sum(math.prod(v.shape) for v in variables)
    return Recipe(
        skeleton, names, wrt, outputs, tuple(variables), *reads, max_steps, tuple(bounds), *sizes
    )


def _axes_by_length(name: str, shape: tuple[int, ...], lengths: dict[str, int]) -> tuple[str, ...]:
    """An axis takes the name of the times or of a grouping if only that one is as long."""
    axes = []
    for i, length in enumerate(shape):
        fitting = [axis for axis, n in lengths.items() if n == length and axis not in axes]
        axes.append(fitting[0] if len(fitting) == 1 else f"{name}_{i}")
    return tuple(axes)
