"""Derivatives of an implicit Runge-Kutta step that never raise.

Optimistix differentiates each stage with a linear solve that raises if its answer is not finite,
whatever `throw` says. One trial step that is about to be rejected would end a whole batch.
"""

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.core import skeleton
from jaxepi.solve.watcher import AbstractSolverWrapper


def _linear_solve(linear: PyTree, right: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(right.shape, right.dtype)), right)


class StageDerivatives(AbstractSolverWrapper):
    r"""A diagonally implicit solver, differentiated by the implicit function theorem.

    `solver` finds the stages, and each takes its derivatives from its own equation,
    $k_i = h f(t + c_i h, y + \sum_{j \le i} a_{ij} k_j)$.
    """

    def init(
        self, terms: diffrax.AbstractTerm, t0: Array, t1: Array, y0: Array, args: PyTree
    ) -> PyTree:
        return self.solver.init(*skeleton.stop_gradient((terms, t0, t1, y0, args)))

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Array,
        t1: Array,
        y0: Array,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Array,
    ) -> PyTree:
        given = skeleton.stop_gradient((terms, t0, t1, y0, args, solver_state, made_jump))
        y1, error, dense, state, result = self.solver.step(*given)
        # A failed step is given no length, or reverse mode would multiply its NaN by zero.
        ok = jnp.all(jnp.isfinite(y1 if error is None else y1 + error))
        t1, found = jnp.where(ok, t1, t0), jnp.where(ok, dense["k"], 0)
        method: PyTree = self.solver
        tableau, count = method.tableau, len(found)
        lower = jnp.stack([jnp.pad(a, (0, count - len(a))) for a in (y0[:0], *tableau.a_lower)])
        shares = jnp.append(tableau.c1, tableau.c).astype(t1.dtype)
        times = jnp.where(shares == 1, t1, t0 + shares * (t1 - t0))

        def stage(stages: Array, row: PyTree) -> tuple[Array, None]:
            i, t, weights, diagonal, root = row
            known = y0 + jnp.dot(weights, stages, precision="highest")

            def residual(k: Array) -> Array:
                return k - terms.vf_prod(t, known + diagonal * k, args, terms.contr(t0, t1))

            k = lax.custom_root(residual, root, lambda _, given: given, _linear_solve)
            return stages.at[i].set(k), None

        lower, diagonal, weights = (
            jnp.asarray(part, y0.dtype) for part in (lower, tableau.a_diagonal, tableau.b_sol)
        )
        rows = (jnp.arange(count), times, lower, diagonal, found)
        stages, _ = lax.scan(stage, jnp.zeros_like(found), rows)
        end = y0 + jnp.dot(weights, stages, precision="highest")
        y1 = y1 + (end - lax.stop_gradient(end))
        return y1, error, {"y0": y0, "y1": y1, "k": stages}, state, result
