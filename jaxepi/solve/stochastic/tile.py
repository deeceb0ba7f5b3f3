"""Random paths of one model, side by side. Simulations, sweeps and particle filters come here."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree, UInt32

from jaxepi.core import inputs, structure
from jaxepi.core.model import Model
from jaxepi.solve.batched import xla
from jaxepi.solve.stochastic import jumps, loop
from jaxepi.solve.stochastic.binomial import Binomial
from jaxepi.solve.stochastic.chain import MarkovChain, PathLanes, failing, over_groups
from jaxepi.solve.stochastic.gillespie import Direct, Integrated
from jaxepi.solve.stochastic.methods import Method, PathStatus
from jaxepi.solve.system import NO_TOTALS, Peaks, Totals, void_unless

# On a CPU, lanes run in strips whose arrays stay in the cache.
_WIDEST_STRIP, _NARROWEST_STRIP, _RATES_IN_STRIP = 128, 8, 2**14
# With more flows, one kernel takes twice as long to compile, and gains little.
_MOST_FUSED = 20
# Most outbreaks that die out have done so within this many events.
_TRIAL_EVENTS = 32


class Paths(NamedTuple):
    """As `system.Run`. `status` is a `PathStatus`, and `steps` counts events or binomial steps."""

    ys: Float[Array, "time n lane"]
    status: Array
    steps: Array
    peak: PyTree = None
    peak_time: PyTree = None
    extinction: PyTree = None


def strip_width(model: Model) -> int:
    """How many lanes a CPU runs together. A tile is best a multiple of this."""
    rates = len(structure.flows_of(model)) * math.prod(structure.shape(model)[1:])
    fitting = 1 << max((_RATES_IN_STRIP // rates).bit_length() - 1, 0)
    return max(min(fitting, _WIDEST_STRIP), _NARROWEST_STRIP)


def sample_tile(
    model: Model,
    y0: Float[Array, " state"] | Float[Array, "state lane"],
    ts: Float[Array, " time"],
    values: Mapping[str, Float[Array, " lane"]],
    streams: UInt32[Array, "2 lane"],
    method: Method,
    *,
    totals: Totals = NO_TOTALS,
    peaks: Peaks = False,
    extinction: bool = False,
    path: bool = True,
    count: ArrayLike | None = None,
    cpu: bool = False,
) -> Paths:
    """One random path in each lane. Every result has lanes last, and NaN where a path failed.

    A path depends on its own stream and values alone. Call `checks.check` first, on the host.

    - `y0`: the starting counts, shared or for each lane. Results take its type.
    - `values`: each lane's parameters and starting values, by path.
    - `extinction`: give the time from which nobody is infected, or infinity if someone is at the
      end. The environment does not count, as it never reaches zero.
    - `path`: keep the state at all of `ts`, and not only at the first and the last.
    - `count`: how many lanes are in use, which may be traced. The others hold anything.
    - `cpu`: use the compiler's hints. Do not call this within `xla.as_one_kernel`.
    """
    width, dtype = streams.shape[-1], y0.dtype
    is_direct = method.name == "exact" and jumps.is_steady(model)
    model, y0, ts, values = jax.tree.map(_in_float64, (model, y0, jnp.asarray(ts), dict(values)))
    ts = ts[jnp.array([0, -1])] if is_direct and not path else ts
    starts = y0 if y0.ndim == 2 else jnp.broadcast_to(y0[:, None], (len(y0), width))
    if own := {name: v for name, v in values.items() if inputs.is_start(model, name)}:
        starts = jax.vmap(lambda *x: inputs.assign(model, *x)[1], -1, -1)(starts, own)
    lanes = starts, {name: v for name, v in values.items() if name not in own}, streams

    def sample(most_events: Array, lanes: PyTree) -> Paths:
        starts, values, streams = lanes
        chain = MarkovChain(model, values, streams, totals, peaks, cpu=cpu)
        if method.name == "binomial":
            stepper = Binomial(chain, method, ts[0])
        elif is_direct:
            stepper = Direct(chain, most_events)
        else:
            stepper = Integrated(chain, most_events, ts[-1] - ts[0])
        first = chain.start(ts[0], starts, extinction=extinction)
        last, ys = loop.run(chain, stepper, first, ts, path=path)
        return _finished(chain, last, ys, dtype)

    most_events = jnp.int32(method.events_of_one_path)
    if not (cpu or xla.on_cpu()):
        return sample(most_events, lanes)
    # Exact paths wait for the longest of their strip, so theirs is narrower.
    narrow = min(strip_width(model), 64) if method.name == "exact" else strip_width(model)
    count, padding = width if count is None else jnp.minimum(count, width), -width % narrow
    lanes = jax.tree.map(lambda x: _padded(x, padding), lanes)
    strip = jax.jit(sample)
    shapes = strip.eval_shape(most_events, jax.tree.map(lambda x: x[..., :narrow], lanes))

    def blank() -> Paths:
        return jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], width + padding), x.dtype), shapes)

    def in_strips(most_events: Array, lanes: PyTree) -> Paths:
        def fill(i: Array, found: Paths) -> Paths:
            where = {"start_index": i * narrow, "axis": -1, "allow_negative_indices": False}
            cut = functools.partial(lax.dynamic_slice_in_dim, slice_size=narrow, **where)
            put = functools.partial(lax.dynamic_update_slice_in_dim, **where)
            return jax.tree.map(put, found, strip(most_events, jax.tree.map(cut, lanes)))

        strips, fused = -(-count // narrow), cpu and len(structure.flows_of(model)) <= _MOST_FUSED
        return xla.as_one_kernel(lambda: lax.fori_loop(0, strips, fill, blank()), cpu=fused)

    if not is_direct or width < 4 * narrow:
        return jax.tree.map(lambda x: x[..., :width], in_strips(most_events, lanes))

    # A strip waits for its longest path. So a short trial finds the paths that end early, and the
    # run itself has them in strips of their own. As a loop of two turns, it compiles once.
    lane = jnp.arange(width + padding, dtype=jnp.int32)

    def turn(last: tuple[Array, Paths], most_events: Array) -> tuple[tuple[Array, Paths], None]:
        order, place = _partition((last[1].status != PathStatus.SOLVED) & (lane < count))
        return (place, in_strips(most_events, _taken(lanes, order))), None

    (place, found), _ = lax.scan(turn, (lane, blank()), jnp.stack([_TRIAL_EVENTS, most_events]))
    return _taken(found, place[:width])


def _padded(lanes: Array, more: int) -> Array:
    return jnp.concatenate([lanes, jnp.repeat(lanes[..., -1:], more, axis=-1)], axis=-1)


def _taken(arrays: PyTree, lanes: Array) -> PyTree:
    return jax.tree.map(lambda x: x.take(lanes, axis=-1, mode="clip"), arrays)


def _in_float64(leaf: PyTree) -> PyTree:
    is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(leaf, jnp.float64) if is_float else leaf


def _partition(is_long: Array) -> tuple[Array, Array]:
    """The order that has the long paths first, and each path's place in it."""
    longs, lane = jnp.cumsum(is_long, dtype=jnp.int32), jnp.arange(len(is_long), dtype=jnp.int32)
    place = jnp.where(is_long, longs - 1, longs[-1] + lane - longs)
    return lane.at[place].set(lane, unique_indices=True), place


def _finished(chain: MarkovChain, last: PathLanes, ys: Array, dtype: jnp.dtype) -> Paths:
    last = chain.with_counts_checked(last)
    last = failing(last, ~jnp.isfinite(chain.flat(last)).all(axis=0), PathStatus.NOT_FINITE)
    people, limit = structure.people(chain.model)[:, None], 2.0 ** (jnp.finfo(dtype).nmant + 1)
    # Results add up stages and groups, so it is the sums that must fit.
    inexact = jnp.any(jnp.where(people, ys[:, : len(people)], 0).sum(axis=1) > limit, axis=0)
    smooth = {chain.flows[i].name for i in chain.continuous}
    for row in (row for name, row in last.moved.items() if name not in smooth):
        inexact |= over_groups(row) > limit
    status = failing(last, inexact, PathStatus.TOO_LARGE).status
    extinction = last.last_infected
    if extinction is not None:
        extinction = jnp.where(chain.any_infected(last.rows), jnp.inf, extinction)
    ys, *others = jax.tree.map(
        lambda x: void_unless(status == PathStatus.SOLVED, x).astype(dtype),
        (ys, *(last.peak or (None, None)), extinction),
    )
    return Paths(ys, status.astype(jnp.int32), last.count, *others)
