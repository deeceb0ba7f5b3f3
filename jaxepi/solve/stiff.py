"""What to do when a model proves stiff: solve it again by an implicit method.

Stiffness is not predicted. An explicit method that runs out of steps has shown it, and most
models never pay for the implicit method's compilation.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike, Int

from jaxepi.core.errors import SolveError
from jaxepi.core.values import is_traced, with_fields
from jaxepi.solve import diagnostics, eager
from jaxepi.solve.problem import InitialValueProblem
from jaxepi.solve.system import NO_TOTALS, Peaks, Run, Status, Totals


def retry_stiff(
    attempt: Callable[[bool, Int[np.ndarray, " member"]], ArrayLike], members: ArrayLike
) -> Int[np.ndarray, " member"]:
    """Solve `members` explicitly, then implicitly those that ran out of steps. Gives each status.

    `attempt(implicit, members)` keeps its own results, and returns the `Status` of each member.
    """
    members = np.asarray(members)
    status = np.array(attempt(False, members), ndmin=1)
    if (stiff := status == Status.TOO_MANY_STEPS).any():
        status[stiff] = attempt(True, members[stiff])
    return status


def solve_checked(
    problem: InitialValueProblem,
    totals: Totals = NO_TOTALS,
    peaks: Peaks = False,
    *,
    retry: bool = True,
) -> tuple[InitialValueProblem, Run]:
    """One solve, and the problem as it was solved in the end. A failure raises, unless traced."""
    run = eager.solve(problem, totals, peaks)
    if is_traced(run) or np.asarray(run.status) == Status.SOLVED:
        return problem, run
    from jaxepi.solve import single

    def attempt(implicit: bool, _: np.ndarray) -> ArrayLike:
        nonlocal problem, run
        if implicit and retry:
            settings = with_fields(problem.settings, solver=single.IMPLICIT)
            problem = with_fields(problem, settings=settings)
            run = single.solve(problem, totals, peaks)
        return run.status

    if (status := retry_stiff(attempt, np.zeros(1, int))[0]) != Status.SOLVED:
        raise SolveError(diagnostics.failure(problem, status))
    return problem, run
