"""The compiled program that turns one block of members into their outputs."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.core import inputs
from jaxepi.core.model import Model
from jaxepi.ensemble.job import Numbers, Recipe
from jaxepi.ensemble.member import Member, Usage
from jaxepi.solve import single
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.system import Run, Status

IMPLICIT = "implicit"


class Blocking(NamedTuple):
    """A block is `tiles` tiles of `lanes` members. Its size is fixed, so it compiles once."""

    lanes: int
    tiles: int
    cpu: bool

    @property
    def size(self) -> int:
        return self.lanes * self.tiles


class Block(NamedTuple):
    results: dict[str, Any]
    status: Any
    steps: Any


def _own_inputs(recipe: Recipe, numbers: Numbers, column: Array) -> tuple[Model, Array]:
    values = {name: column[i] for i, name in enumerate(recipe.names)}
    return inputs.assign(recipe.model(numbers.arrays), numbers.y0, values)


def _solve(recipe: Recipe, engine: str, cpu: bool, numbers: Numbers, values: Array) -> Run:
    """The members of one tile, with lanes last."""
    ts = numbers.ts if recipe.path else numbers.ts[jnp.array([0, -1])]
    if engine == "lanes":
        return solve_tile(
            recipe.model(numbers.arrays),
            numbers.y0,
            ts,
            {name: values[i] for i, name in enumerate(recipe.names)},
            rtol=numbers.rtol,
            atol=numbers.atol,
            totals=recipe.totals,
            peaks=recipe.peaks,
            max_steps=recipe.max_steps,
            cpu=cpu,
        )
    solver = single.IMPLICIT if engine == IMPLICIT else single.EXPLICIT
    settings = single.Settings(
        solver, numbers.rtol, numbers.atol, recipe.max_steps, diffrax.ForwardMode()
    )

    def solve_one(column: Array) -> Run:
        problem = single.Problem(*_own_inputs(recipe, numbers, column), ts, settings)
        return single.solve(problem, recipe.totals, recipe.peaks)

    return jax.vmap(solve_one, in_axes=-1, out_axes=-1)(values)


def _outputs(recipe: Recipe, numbers: Numbers, values: Array, floats: Any) -> dict[str, Array]:
    def of_one(column: Array, floats: Any) -> dict[str, Array]:
        run = Run(floats[0], column[0], column[0], *floats[1:])
        member = Member(
            *_own_inputs(recipe, numbers, column), numbers.ts, run, recipe.totals, Usage()
        )
        found = (pair for output in recipe.outputs for pair in output.evaluate(member).items())
        return {name: result.astype(column.dtype) for name, (_, result) in found}

    return jax.vmap(of_one, in_axes=-1)(values, floats)


# A GPU would otherwise multiply float32 matrices with ten bits of mantissa.
@jax.default_matmul_precision("highest")
def _tile(recipe: Recipe, engine: str, numbers: Numbers, values: Array, cpu: bool) -> Block:
    lanes = values.shape[1]
    moved = jnp.eye(len(values), dtype=values.dtype)[
        jnp.array([recipe.names.index(n) for n in recipe.wrt], int)
    ]

    def direction(row: Array) -> Array:
        return jnp.broadcast_to(row[:, None], values.shape)

    def solve(values: Array) -> tuple[Any, Any]:
        if not recipe.solves:
            return (None, None, None), (jnp.full(lanes, Status.SOLVED), jnp.zeros(lanes))
        run = _solve(recipe, engine, cpu, numbers, values)
        return (run.ys, run.peak, run.peak_time), (run.status, run.steps)

    def solve_with_slopes(values: Array) -> tuple[Any, Any, Any]:
        if not recipe.wrt:
            floats, counts = solve(values)
            return floats, None, counts
        along = jax.vmap(
            lambda row: jax.jvp(solve, (values,), (direction(row),), has_aux=True),
            out_axes=(None, 0, None),
        )
        return along(moved)

    # With groups there is enough work in each operation, and matrix products run better apart.
    fused = cpu and recipe.solves and not recipe.model(numbers.arrays).groups
    floats, slopes, counts = xla.as_one_kernel(solve_with_slopes, values, cpu=fused)
    outputs = functools.partial(_outputs, recipe, numbers)
    if not recipe.wrt:
        return Block(outputs(values, floats), *counts)
    along = jax.vmap(
        lambda row, slope: jax.jvp(outputs, (values, floats), (direction(row), slope)),
        out_axes=(None, -1),
    )
    results, gradients = along(moved, slopes)
    return Block(results | {f"{name}_gradient": g for name, g in gradients.items()}, *counts)


def block_function(recipe: Recipe, engine: str, blocking: Blocking) -> Callable[..., Block]:
    """A function of the shared numbers, the values (name, member) and how many tiles are in use."""

    def block(numbers: Numbers, values: Array, tiles: Array, *, cpu: bool) -> Block:
        tile = jax.jit(functools.partial(_tile, recipe, engine, cpu=cpu))
        if blocking.tiles == 1:
            return tile(numbers, values)

        def fill(i: Array, block: Block) -> Block:
            start = i * blocking.lanes
            part = tile(numbers, lax.dynamic_slice_in_dim(values, start, blocking.lanes, axis=1))
            return jax.tree.map(
                lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, start, 0),
                block,
                part,
            )

        shapes = jax.eval_shape(tile, numbers, values[:, : blocking.lanes])
        empty = jax.tree.map(lambda s: jnp.zeros((blocking.size, *s.shape[1:]), s.dtype), shapes)
        return lax.fori_loop(0, tiles, fill, empty)

    return block


class Program:
    """Callable from any thread. The first call compiles, and the others wait for it."""

    def __init__(self, recipe: Recipe, engine: str, blocking: Blocking) -> None:
        hints = blocking.cpu and engine == "lanes"
        self._function = xla.jit(block_function(recipe, engine, blocking), cpu=hints)
        self._first_call: threading.Lock | None = threading.Lock()

    def __call__(self, *arguments: Any) -> Block:
        if (lock := self._first_call) is None:
            return self._function(*arguments)
        with lock:
            block = self._function(*arguments)
        self._first_call = None
        return block


_programs = functools.lru_cache(maxsize=32)(Program)
_lookup = threading.Lock()


def program(recipe: Recipe, engine: str, blocking: Blocking) -> Program:
    with _lookup:
        return _programs(recipe, engine, blocking)
