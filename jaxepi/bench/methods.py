"""Ways to run a workload. Each gives a function from values (name, member) to results in hand."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi.bench.workloads import Vector, Workload
from jaxepi.core import dynamics, inputs, switches
from jaxepi.core.host.machine import cores
from jaxepi.core.model import Model
from jaxepi.ensemble.sweep import sweep

Method = Callable[[Float[np.ndarray, "name member"]], Float[np.ndarray, "member ..."]]

# About the size at which Diffrax is fastest on a CPU. Larger batches are slower for each member.
_BATCH = 512


def with_jaxepi(work: Workload) -> Method:
    """`sweep`, as a user calls it."""
    outputs = name = "trajectory" if work.keeps_path else "final"
    if work.gradient_of is not None:
        outputs, name = {"size": lambda member: member.final[work.gradient_of]}, "size_gradient"
    options = {"gradients": work.gradient_of is not None, "dtype": work.dtype, **work.tolerances}

    def run(values: np.ndarray) -> np.ndarray:
        vary = dict(zip(work.ranges, values, strict=True))
        found = sweep(work.model, work.init, work.ts, vary, outputs, progress=False, **options)
        return found[name].to_numpy()

    return run


def diffrax_program(work: Workload, *, reverse: bool = False) -> jax.stages.Wrapped:
    """`jit(vmap(diffeqsolve))`, of values (member, name), with any gradient within the `vmap`."""
    adjoint = diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode()
    solve, gradient = _diffrax_solve(work, adjoint), jax.grad if reverse else jax.jacfwd
    return jax.jit(jax.vmap(gradient(solve) if work.gradient_of else solve))


def with_plain_diffrax(work: Workload) -> Method:
    """One call for all the members, with gradients in reverse mode, as is usually written."""
    batched = diffrax_program(work, reverse=True)
    return lambda values: np.asarray(batched(values.T.astype(work.dtype)))


def with_best_diffrax(work: Workload, batch: int = _BATCH, *, reverse: bool = False) -> Method:
    """Diffrax at its best: small batches from one thread a core, and gradients in forward mode.

    A large model wants a smaller `batch`, and many parameters `reverse` mode. An accelerator is
    given all the members at once.
    """
    batched = diffrax_program(work, reverse=reverse)

    @functools.cache
    def compiled(size: int) -> jax.stages.Compiled:
        return batched.lower(np.zeros((size, len(work.ranges)), work.dtype)).compile()

    def run(values: np.ndarray) -> np.ndarray:
        members = size = values.shape[1]
        if jax.default_backend() == "cpu":
            size = math.ceil(members / (cores() * math.ceil(members / (cores() * batch))))
        program = compiled(size)
        # The last batch is filled up with copies, so that one program serves them all.
        rows = np.pad(values.T.astype(work.dtype), ((0, -members % size), (0, 0)), "edge")
        results = np.empty((len(rows), *program.out_info.shape[1:]), program.out_info.dtype)

        def fill(start: int) -> None:
            results[start : start + size] = program(rows[start : start + size])

        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(fill, range(0, members, size)))
        return results[:members]

    return run


def with_scipy(work: Workload) -> Method:
    """A loop over `odeint`, with central differences for gradients."""
    from scipy.integrate import odeint

    y0 = np.asarray(inputs.initial_state(work.model, work.init))
    options = {"tfirst": True, "mxstep": 10**5, **work.tolerances}
    field = jax.jit(lambda t, y, values: dynamics.derivative(_member(work, values), t, y))

    def solve(values: np.ndarray) -> np.ndarray:
        if work.by_hand:
            ys = odeint(work.by_hand, y0, work.ts, (values,), **options)
        else:
            model = _member(work, values)
            ts = np.union1d(work.ts, switches.between(model, work.ts[0], work.ts[-1]))
            ys = odeint(lambda t, y: field(t, y, values), y0, ts, **options)
            ys = ys[np.isin(ts, work.ts)]
        return ys if work.keeps_path else ys[-1]

    def gradient(values: np.ndarray) -> list[np.ndarray]:
        entry, steps = inputs.entries(work.model, str(work.gradient_of)), np.diag(1e-4 * values)
        return [(solve(values + h) - solve(values - h))[entry] / (2 * h.sum()) for h in steps]

    one = gradient if work.gradient_of else solve
    return lambda values: np.array([one(column) for column in values.T])


def _member(work: Workload, values: Vector) -> Model:
    y0 = inputs.initial_state(work.model, work.init)
    return inputs.assign(work.model, y0, dict(zip(work.ranges, values, strict=True)))[0]


def _diffrax_solve(work: Workload, adjoint: diffrax.AbstractAdjoint) -> Callable[[Array], Array]:
    """One member by Tsit5 or Kvaerno5, without the checks for errors that slow a batch down."""
    y0 = np.asarray(inputs.initial_state(work.model, work.init), work.dtype)
    ts = jnp.asarray(work.ts, work.dtype)

    def field(t: ArrayLike, y: Array, args: PyTree) -> Array:
        if work.by_hand:
            return jnp.stack(work.by_hand(t, y, args))
        return dynamics.derivative(args, jnp.asarray(t), y)

    def solve(values: Array) -> Array:
        model = _member(work, values)
        controller = diffrax.PIDController(**work.tolerances)
        if (jumps := switches.breakpoints(model)).size:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Kvaerno5() if work.stiff else diffrax.Tsit5(),
            ts[0],
            ts[-1],
            None,
            y0,
            values if work.by_hand else model,
            saveat=diffrax.SaveAt(ts=ts) if work.keeps_path else diffrax.SaveAt(t1=True),
            stepsize_controller=controller,
            adjoint=adjoint,
            throw=False,
        ).ys
        assert ys is not None
        if work.gradient_of:
            return ys[0][inputs.entries(work.model, work.gradient_of)]
        return ys if work.keeps_path else ys[0]

    return solve
