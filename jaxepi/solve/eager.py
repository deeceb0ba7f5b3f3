"""One solve on known numbers, outside `jit`, `vmap` and `grad`: a tile with one lane.

Such a solve is over in microseconds, so what counts is the cost of the call and of compiling.
The tuned path has a tenth of the first and half of the second.
"""

import functools
from collections.abc import Callable

import jax
import jax.core
import numpy as np
from jaxtyping import Array

from jaxepi.core import events, skeleton
from jaxepi.core.host.programs import kept
from jaxepi.core.values import is_traced
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.problem import InitialValueProblem
from jaxepi.solve.system import NO_TOTALS, Peaks, Run, Status, Totals


@functools.lru_cache(maxsize=128)
def _program(
    form: skeleton.Skeleton, totals: Totals, peaks: Peaks, max_steps: int
) -> Callable[[np.ndarray], Run]:
    def one_lane(numbers: Array, cpu: bool) -> Run:
        model, y0, ts, rtol, atol = form.from_vector(numbers)
        options = {"totals": totals, "peaks": peaks, "max_steps": max_steps, "cpu": cpu}
        solve = functools.partial(solve_tile, model, rtol=rtol, atol=atol, **options)
        run = xla.as_one_kernel(solve, y0[:, None], ts, {}, cpu=cpu)
        return jax.tree.map(lambda lanes: lanes[..., 0], run)

    def program(numbers: Array, *, cpu: bool) -> Run:
        key = form, totals, peaks, max_steps, cpu
        return kept(functools.partial(one_lane, cpu=cpu), key)(numbers)

    # Groups need matrix products, which are slow within a single kernel.
    return xla.jit(program, cpu=not form.join(form.shapes)[0].groups)


def solve(problem: InitialValueProblem, totals: Totals = NO_TOTALS, peaks: Peaks = False) -> Run:
    """`single.solve`, by the tuned path if no solver is named. Diffrax decides on any failure."""
    settings = problem.settings
    is_default = settings.solver is None and settings.adjoint is None
    if is_default and xla.on_cpu() and not events.triggers(problem.model):
        form, arrays = skeleton.split(
            (problem.model, problem.y0, problem.ts, settings.rtol, settings.atol)
        )
        dtype = arrays[-1].dtype
        if not is_traced(arrays) and all(array.dtype == dtype for array in arrays):
            # Known numbers are solved at once, even while a function round this is being traced.
            with jax.core.eval_context():
                run = _program(form, totals, peaks, settings.max_steps)(skeleton.as_vector(arrays))
            if np.asarray(run.status) == Status.SOLVED:
                return run

    from jaxepi.solve import single

    return single.solve(problem, totals, peaks)
