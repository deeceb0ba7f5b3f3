"""A wrapper that has any Diffrax solver track peaks as it steps, in constant memory."""

from collections.abc import Callable

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi.solve.peaks import Peak, after_jump, higher


class AbstractSolverWrapper(diffrax.AbstractWrappedSolver):
    """Is `solver` in all but `init` and `step`."""

    solver: diffrax.AbstractSolver

    def __getattr__(self, name: str) -> PyTree:
        # Diffrax reads and sets options such as `root_finder` on the outermost solver.
        if name in ("scan_kind", "root_finder", "root_find_max_steps"):
            return getattr(self.solver, name)
        return object.__getattribute__(self, name)

    @property
    def term_structure(self) -> PyTree:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> PyTree:
        return self.solver.interpolation_cls

    @property
    def term_compatible_contr_kwargs(self) -> PyTree:
        return self.solver.term_compatible_contr_kwargs

    def order(self, terms: diffrax.AbstractTerm) -> PyTree:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> PyTree:
        return self.solver.error_order(terms)

    def func(self, terms: diffrax.AbstractTerm, t0: Array, y0: Array, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)


class PeakWatcher(AbstractSolverWrapper):
    """The peaks ride in the solver's state, which Diffrax rolls back when it rejects a step."""

    watched: Callable[[Array], Array]

    def init(
        self, terms: diffrax.AbstractTerm, t0: Array, t1: Array, y0: Array, args: PyTree
    ) -> PyTree:
        first = self.watched(y0)
        return self.solver.init(terms, t0, t1, y0, args), Peak(first, jnp.full_like(first, t0))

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
        inner, best = solver_state
        best = after_jump(best, self.watched(y0), t0)
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        zero, half, one = (jnp.asarray(u, y0.dtype) for u in (0, 0.5, 1))
        curve = self.solver.interpolation_cls(t0=zero, t1=one, **dense)
        shape = (y0, curve.evaluate(half), y1, curve.derivative(zero), curve.derivative(one))
        best = higher(best, t0, t1 - t0, *map(self.watched, shape))
        return y1, error, dense, (inner, best), result
