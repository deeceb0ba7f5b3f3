"""Ways to run a workload. Each gives a function from values (name, member) to results in hand."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.bench.workloads import Workload
from jaxepi.core import dynamics, inputs
from jaxepi.ensemble.sweep import sweep

Method = Callable[[np.ndarray], np.ndarray]


def with_jaxepi(work: Workload) -> Method:
    outputs: Any = "trajectory" if work.keeps_path else "final"
    name = outputs
    if work.gradient_of is not None:
        outputs, name = {"size": lambda member: member.final[work.gradient_of]}, "size_gradient"
    options = {"gradients": work.gradient_of is not None, "dtype": work.dtype, **work.tolerances}

    def run(values: np.ndarray) -> np.ndarray:
        vary = dict(zip(work.ranges, values, strict=True))
        return sweep(work.model, work.init, work.ts, vary, outputs, progress=False, **options)[
            name
        ].to_numpy()

    return run


def _member(work: Workload, values: Any) -> Any:
    y0 = inputs.initial_state(work.model, work.init)
    return inputs.assign(work.model, y0, dict(zip(work.ranges, values, strict=True)))[0]


def _field(work: Workload) -> Callable[..., Any]:
    if (by_hand := work.by_hand) is not None:
        return lambda t, y, values: jnp.stack(by_hand(t, y, values))
    return lambda t, y, values: dynamics.derivative(_member(work, values), t, y)


def with_diffrax(work: Workload) -> Method:
    """`jit(vmap(diffeqsolve))` with Tsit5, and `grad` within the `vmap` for gradients."""
    y0 = np.asarray(inputs.initial_state(work.model, work.init), work.dtype)
    ts: Any = work.ts.astype(work.dtype)

    def solve(values: Any) -> Any:
        controller: Any = diffrax.PIDController(**work.tolerances)
        if (jumps := dynamics.breakpoints(_member(work, values))).size:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(_field(work)),
            diffrax.Tsit5(),
            ts[0],
            ts[-1],
            None,
            y0,
            values,
            saveat=diffrax.SaveAt(ts=ts) if work.keeps_path else diffrax.SaveAt(t1=True),
            stepsize_controller=controller,
            throw=False,
        )
        if work.gradient_of is not None:
            return solution.ys[0][inputs.entries(work.model, work.gradient_of)]
        return solution.ys if work.keeps_path else solution.ys[0]

    batched = jax.jit(jax.vmap(solve if work.gradient_of is None else jax.grad(solve)))
    return lambda values: np.asarray(batched(values.T.astype(work.dtype)))


def with_scipy(work: Workload, *, tight: bool = False) -> Method:
    """A loop over `odeint`. With `tight` it is the reference that errors are measured against."""
    from scipy.integrate import odeint

    y0 = np.asarray(inputs.initial_state(work.model, work.init))
    field = work.by_hand or jax.jit(_field(work))
    options: dict[str, Any] = {"rtol": 1e-12, "atol": 1e-15} if tight else work.tolerances

    def solve(values: np.ndarray) -> Any:
        jumps = [] if work.by_hand else np.asarray(dynamics.breakpoints(_member(work, values)))
        ts = np.union1d(work.ts, jumps)
        ys = odeint(field, y0, ts, (values,), tfirst=True, mxstep=10**5, **options)
        return ys[np.isin(ts, work.ts)] if work.keeps_path else ys[-1]

    def gradient(values: np.ndarray) -> Any:
        entry, steps = inputs.entries(work.model, str(work.gradient_of)), np.diag(1e-4 * values)
        return [(solve(values + h) - solve(values - h))[entry] / (2 * h.sum()) for h in steps]

    one = solve if work.gradient_of is None else gradient
    return lambda values: np.array([one(column) for column in values.T])
