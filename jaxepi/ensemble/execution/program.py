"""The compiled program that turns one block of members into their outputs."""

import contextlib
import functools
import math
from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.core import inputs
from jaxepi.core.host.programs import kept
from jaxepi.ensemble.job import Numbers, Recipe
from jaxepi.ensemble.member import Member, Usage
from jaxepi.ensemble.outputs import evaluate
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.tile import Engine, solve_tile
from jaxepi.solve.system import Run, Status

_LOOKUP = Lock()
# A pass backwards may go through Diffrax, where it costs about as much as this many directions.
_DIRECTIONS_A_PASS = 48


class Blocking(NamedTuple):
    """A block is `tiles` tiles of `lanes` members. Its size is fixed, so it compiles once."""

    lanes: int
    tiles: int
    cpu: bool

    @property
    def size(self) -> int:
        return self.lanes * self.tiles


class Block(NamedTuple):
    results: dict[str, Array]
    status: Array
    steps: Array


def takes_reverse_mode(recipe: Recipe) -> bool:
    """Whether a pass back from each entry of the outputs costs less than one for each input."""
    entries = sum(math.prod(v.shape) for v in recipe.variables) // (1 + len(recipe.wrt))
    return (
        recipe.solves and not recipe.peaks and 0 < _DIRECTIONS_A_PASS * entries <= len(recipe.wrt)
    )


def _outputs(recipe: Recipe, numbers: Numbers, values: Array, solved: PyTree) -> dict[str, Array]:
    def of_one(column: Array, solved: PyTree) -> dict[str, Array]:
        own = {name: column[i] for i, name in enumerate(recipe.names)}
        model, y0 = inputs.assign(recipe.skeleton.join(numbers.arrays), numbers.y0, own)
        run = Run(solved[0], column[0], column[0], *solved[1:])
        found = evaluate(recipe.outputs, Member(model, y0, numbers.ts, run, recipe.totals, Usage()))
        return {name: result.astype(column.dtype) for name, (_, result) in found.items()}

    return jax.vmap(of_one, in_axes=-1)(values, solved)


def _moved_axis(arrays: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), arrays)


def _directions_as_lanes(solve: Callable[..., PyTree], values: Array, moved: np.ndarray) -> PyTree:
    """The solution, its slopes and its counts, from a lane for each member and direction.

    The solution is computed again for each direction, but a GPU's step stays one kernel.
    """
    tangent = jnp.repeat(jnp.asarray(moved.T), values.shape[1], axis=1)
    found = jax.jvp(solve, (jnp.tile(values, len(moved)),), (tangent,), has_aux=True)
    solved, slopes, counts = jax.tree.map(lambda x: jnp.stack(jnp.split(x, len(moved), -1)), found)
    solved, counts = jax.tree.map(lambda x: x[0], (solved, counts))
    return solved, slopes, counts


# A GPU would otherwise multiply float32 matrices with ten bits of mantissa.
@jax.default_matmul_precision("highest")
def _tile(
    recipe: Recipe, engine: Engine, numbers: Numbers, values: Array, budget: Array, cpu: bool
) -> Block:
    """The outputs of the members in `values` (name, lane), with their gradients."""
    model = recipe.skeleton.join(numbers.arrays)
    moved = np.eye(len(values), dtype=values.dtype)[[recipe.names.index(n) for n in recipe.wrt]]
    reverse = takes_reverse_mode(recipe)
    # With groups there is enough work in each operation, and matrix products run better apart.
    fused = cpu and recipe.solves and not model.groups
    by_member = not recipe.wrt and any("time" in variable.dims for variable in recipe.variables)

    def direction(row: Array) -> Array:
        return jnp.broadcast_to(row[:, None], values.shape)

    def solve(values: Array) -> tuple[PyTree, tuple[Array, Array]]:
        if not recipe.solves:
            return (None, None, None), (jnp.full(values.shape[1], Status.SOLVED), 0 * values[0])
        run = solve_tile(
            model,
            numbers.y0,
            numbers.ts if recipe.path else numbers.ts[jnp.array([0, -1])],
            {name: values[i] for i, name in enumerate(recipe.names)},
            rtol=numbers.rtol,
            atol=numbers.atol,
            totals=recipe.totals,
            peaks=recipe.peaks,
            max_steps=recipe.max_steps,
            budget=budget,
            engine=engine,
            reverse=reverse,
            by_member=by_member,
            cpu=cpu,
        )
        return (run.ys, run.peak, run.peak_time), (run.status, run.steps)

    outputs = functools.partial(_outputs, recipe, numbers)
    if by_member:
        # Transposes cancel only on the same side of the kernel's edge.
        found = xla.as_one_kernel(lambda: _moved_axis(solve(values), -1, 0), cpu=fused)
        solved, counts = _moved_axis(found, 0, -1)
        return Block(outputs(values, solved), *counts)
    if not recipe.wrt:
        solved, counts = xla.as_one_kernel(solve, values, cpu=fused)
        return Block(outputs(values, solved), *counts)
    if reverse:

        def summed(values: Array) -> tuple[dict[str, Array], Block]:
            """Members are independent, so the gradient of their sum holds that of each."""
            solved, counts = solve(values)
            results = outputs(values, solved)
            return {name: x.sum(axis=0) for name, x in results.items()}, Block(results, *counts)

        slopes, block = jax.jacrev(summed, has_aux=True)(values)
        for name, slope in slopes.items():
            block.results[f"{name}_gradient"] = jnp.moveaxis(slope, -1, 0)[..., moved.argmax(1)]
        return block
    with_slopes = jax.vmap(
        lambda row: jax.jvp(solve, (values,), (direction(row),), has_aux=True),
        out_axes=(None, 0, None),
    )
    if engine == "lanes" and not xla.on_cpu():
        solved, slopes, counts = _directions_as_lanes(solve, values, moved)
    else:
        solved, slopes, counts = xla.as_one_kernel(with_slopes, moved, cpu=fused)
    results, gradients = jax.vmap(
        lambda row, slope: jax.jvp(outputs, (values, solved), (direction(row), slope)),
        out_axes=(None, -1),
    )(moved, slopes)
    return Block(results | {f"{name}_gradient": g for name, g in gradients.items()}, *counts)


def block_function(recipe: Recipe, engine: Engine, blocking: Blocking) -> Callable[..., Block]:
    """A function of the shared numbers, the values (name, member) and how many tiles are in use."""

    def block(
        numbers: Numbers, values: Array, tiles: Array, budget: ArrayLike = np.inf, *, cpu: bool
    ) -> Block:
        tile = jax.jit(functools.partial(_tile, recipe, engine, cpu=cpu))
        if blocking.tiles == 1:
            return tile(numbers, values, budget)

        def fill(i: Array, block: Block) -> Block:
            start = i * blocking.lanes
            own = lax.dynamic_slice_in_dim(values, start, blocking.lanes, axis=1)
            # Apart from the update, the transpose to members first takes XLA's fast routine.
            part = lax.optimization_barrier(tile(numbers, own, budget))
            return jax.tree.map(
                lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, start, 0),
                block,
                part,
            )

        shapes = jax.eval_shape(tile, numbers, values[:, : blocking.lanes], budget)
        empty = jax.tree.map(lambda s: jnp.zeros((blocking.size, *s.shape[1:]), s.dtype), shapes)
        return lax.fori_loop(0, tiles, fill, empty)

    return block


@functools.lru_cache(maxsize=32)
def _program(recipe: Recipe, engine: Engine, blocking: Blocking) -> Callable[..., Block]:
    hints = blocking.cpu and engine == "lanes" and not takes_reverse_mode(recipe)

    def block(*arguments: PyTree, cpu: bool) -> Block:
        traced = functools.partial(block_function(recipe, engine, blocking), cpu=cpu)
        return kept(traced, (recipe, engine, blocking, cpu))(*arguments)

    library = bool(recipe.skeleton.join(recipe.skeleton.shapes).groups)
    function, first_call = xla.jit(block, cpu=hints, library=library), [Lock()]

    def call(*arguments: PyTree) -> Block:
        with first_call[0]:
            block = function(*arguments)
        first_call[0] = contextlib.nullcontext()  # type: ignore[assignment]
        return block

    return call


def program(recipe: Recipe, engine: Engine, blocking: Blocking) -> Callable[..., Block]:
    """`block_function`, for any thread. The first call compiles, and the others wait for it."""
    with _LOOKUP:
        return _program(recipe, engine, blocking)
