"""What the model expects each series to show. `theta` holds the unknowns; lanes stay last."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxepi.core import inputs, paths, structure
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.inference.layout import ORIGIN, RTOL, Arrays, Layout
from jaxepi.inference.observation.quantities import Observable, Operand, flows_in
from jaxepi.inference.observation.reporting import weekday_factors
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.system import Run, Status, Totals

# Past this many explicit steps the implicit solver is the quicker.
MOST_STEPS = 16_384
_DEEP_ATOL = 1e-150

Theta = Float[Array, "unknown lane"]
Means = Float[Array, "row series lane"]


def member(layout: Layout, arrays: Arrays, theta: Float[Array, " unknown"]) -> tuple[Model, Array]:
    """The model and starting state of one lane."""
    values = {path: theta[i] for i, path in enumerate(layout.paths)}
    return inputs.assign(layout.skeleton.join(arrays.model), jnp.asarray(arrays.y0), values)


def solve(
    layout: Layout,
    arrays: Arrays,
    theta: Theta,
    ts: Float[Array, " time"] | Float[Array, "time lane"],
    flows: tuple[str, ...] = (),
    *,
    rtol: ArrayLike = RTOL,
    max_steps: int = MOST_STEPS,
    reverse: bool = False,
    cpu: bool = False,
) -> Run:
    """The state and the running totals of `flows` at `ts`, which lanes may share or not."""
    y0 = jnp.asarray(arrays.y0)

    def tile(theta: Theta, ts: Array) -> Run:
        return solve_tile(
            layout.skeleton.join(arrays.model),
            y0 if layout.paths else jnp.broadcast_to(y0[:, None], (len(y0), theta.shape[1])),
            ts,
            {path: theta[i] for i, path in enumerate(layout.paths)},
            rtol=rtol,
            atol=_DEEP_ATOL if layout.deep else None,
            totals=Totals(flows),
            max_steps=max_steps,
            engine="implicit" if layout.stiff else "lanes",
            reverse=reverse,
            cpu=cpu,
        )

    def alone(theta: Array, ts: Array) -> Run:
        run = jax.tree.map(lambda a: a[..., 0], tile(theta[:, None], jnp.pad(ts, (1, 0))))
        return run._replace(ys=run.ys[1:])

    return tile(theta, ts) if ts.ndim == 1 else jax.vmap(alone, -1, -1)(theta, ts)


def model_times(layout: Layout, theta: Theta, ts: Array) -> Array:
    """The data's times on each lane's clock, which stands at 0 until the model starts."""
    if not layout.free_origin:
        return ts
    elapsed = ts[:, None] - theta[layout.names.index(ORIGIN)][None]
    return jnp.where(elapsed > 0, elapsed, 0)


def parameter(
    layout: Layout, arrays: Arrays, theta: Theta, term: Operand, ts: Array
) -> Float[Array, "time lane"]:
    """A parameter or a reporting share, at each of `ts`."""

    def one(theta: Array, ts: Array) -> Array:
        if term.kind == "share":
            return jnp.broadcast_to(theta[layout.names.index(term.name)], ts.shape)
        value = paths.get(member(layout, arrays, theta)[0], term.name)
        return jnp.broadcast_to(value(ts) if isinstance(value, Schedule) else value, ts.shape)

    return jax.vmap(one, (-1, None if ts.ndim == 1 else -1), -1)(theta, ts)


def observed(
    layout: Layout,
    arrays: Arrays,
    theta: Theta,
    ts: Array,
    observables: Sequence[Observable],
    reads: Sequence[Int[ArrayLike, "2 ..."]],
    **options: PyTree,
) -> tuple[list[Array], Float[Array, " lane"]]:
    """Each observable where its `reads` point in `ts`, and each lane's steps, or inf if too many.

    The `options` are those of `solve`.
    """
    model, flows = layout.skeleton.join(arrays.model), flows_in(observables)
    run = solve(layout, arrays, theta, ts, flows, **options)
    size, groups = structure.size(model), math.prod(structure.shape(model)[1:])

    def value(term: Operand, closes: Array, opens: Array) -> Array:
        if term.kind in ("parameter", "share"):
            return parameter(layout, arrays, theta, term, ts)[closes]
        firsts = [size + groups * flows.index(flow) for flow in term.flows] or [0]
        rows = (run.ys[:, first + entry] for first in firsts for entry in term.entries)
        total = functools.reduce(operator.add, rows)
        return total[closes] - total[opens] if term.kind == "incidence" else total[closes]

    values = [
        one.formula.evaluate({term.name: value(term, *jnp.asarray(at)) for term in one.terms})
        for one, at in zip(observables, reads, strict=True)
    ]
    return values, jnp.where(run.status == Status.TOO_MANY_STEPS, jnp.inf, run.steps)


def delayed(
    layout: Layout, arrays: Arrays, theta: Theta, **options: PyTree
) -> tuple[Means, Float[Array, " lane"]]:
    """Each series after its delay, with running totals going on from their baseline; and steps."""
    ts = model_times(layout, theta, jnp.asarray(arrays.ts))
    observables = [one.observable for one in layout.series]
    lagged, steps = observed(layout, arrays, theta, ts, observables, arrays.reads, **options)
    delays = (one.reporting.delay for one in layout.series)
    columns = [
        (delay.weights()[:, None, None] * values).sum(axis=0) if delay else values[0]
        for delay, values in zip(delays, lagged, strict=True)
    ]
    mean = jnp.stack(columns, axis=1)
    if arrays.baseline is not None:
        baseline = arrays.baseline[..., None]
        mean = mean + jnp.where(jnp.isnan(baseline), 0, jnp.nan_to_num(baseline) - mean[:1])
    return mean, steps


def reported(layout: Layout, arrays: Arrays, theta: Theta, mean: Means) -> Means:
    """The `delayed` values, times each row's completeness and weekday factor."""
    if arrays.completeness is not None:
        mean = mean * arrays.completeness[..., None]
    if arrays.weekdays is None:
        return mean
    flat = jnp.ones((7, theta.shape[1]))
    weeks = [
        jnp.stack(weekday_factors([theta[layout.names.index(name)] for name in one.weekdays]))
        if one.weekdays
        else flat
        for one in layout.series
    ]
    return mean * jnp.stack(weeks, axis=1)[arrays.weekdays]


def with_slopes(
    function: Callable[[Theta], tuple[Array, PyTree]], theta: Theta, count: int
) -> tuple[Array, Array, PyTree]:
    """`function(theta)`, its slopes in the first `count` unknowns, and its second result.

    The slopes come from forward mode, and lie along a new first axis.
    """

    def along(direction: Array) -> tuple[Array, Array, PyTree]:
        tangent = jnp.broadcast_to(direction[:, None], theta.shape)
        return jax.jvp(function, (theta,), (tangent,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(count, len(theta), dtype=theta.dtype))


def linearised(
    layout: Layout, arrays: Arrays, theta: Theta, *, cpu: bool = False, **options: PyTree
) -> tuple[Means, Float[Array, "moving row series lane"], Float[Array, " lane"]]:
    """The expected reports, their slopes in the unknowns that move them, and the solver's steps."""
    solved = functools.partial(delayed, layout, arrays, cpu=cpu, **options)
    mean, slopes, steps = xla.as_one_kernel(with_slopes, solved, theta, layout.solved, cpu=cpu)
    if arrays.completeness is None and arrays.weekdays is None:
        return mean, slopes, steps

    # Weekdays only scale what is solved, so the solver carries no tangents for them.
    def along(direction: Array, slope: Array) -> tuple[Array, Array]:
        tangents = (jnp.broadcast_to(direction[:, None], theta.shape), slope)
        return jax.jvp(functools.partial(reported, layout, arrays), (theta, mean), tangents)

    slopes = jnp.pad(slopes, ((0, len(layout.weekdays)), (0, 0), (0, 0), (0, 0)))
    return *jax.vmap(along, out_axes=(None, 0))(jnp.eye(layout.moving, len(theta)), slopes), steps


def expected(layout: Layout, arrays: Arrays, theta: Theta, **options: PyTree) -> Means:
    """The expected reports. The `options` are those of `solve`."""
    return reported(layout, arrays, theta, delayed(layout, arrays, theta, **options)[0])


def expected_at(
    layout: Layout, arrays: Arrays, u: Float[Array, "lane unknown"], *, cpu: bool
) -> Float[Array, "lane row series"]:
    """A program for `compiled`: the expected reports at the coordinates `u`."""
    solved = functools.partial(expected, layout, arrays, cpu=cpu)
    return jnp.moveaxis(xla.as_one_kernel(solved, arrays.transform.natural(u).T, cpu=cpu), -1, 0)
