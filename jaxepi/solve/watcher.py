"""A wrapper that has any Diffrax solver track peaks as it steps, in constant memory."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp

from jaxepi.solve.peaks import Peak, higher


class PeakWatcher(diffrax.AbstractWrappedSolver):
    """The peaks ride in the solver's state, which Diffrax rolls back when it rejects a step."""

    solver: Any
    watched: Callable[[Any], Any]

    def __getattr__(self, name: str) -> Any:
        # Diffrax reads and sets options such as `root_finder` on the outermost solver.
        if name in ("scan_kind", "root_finder", "root_find_max_steps"):
            return getattr(self.solver, name)
        return object.__getattribute__(self, name)

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:
        return self.solver.interpolation_cls

    @property
    def term_compatible_contr_kwargs(self) -> Any:
        return self.solver.term_compatible_contr_kwargs

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        first = self.watched(y0)
        return self.solver.init(terms, t0, t1, y0, args), Peak(first, jnp.full_like(first, t0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        inner, best = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        zero, half, one = (jnp.asarray(u, y0.dtype) for u in (0, 0.5, 1))
        curve = self.solver.interpolation_cls(t0=zero, t1=one, **dense)
        shape = (y0, curve.evaluate(half), y1, curve.derivative(zero), curve.derivative(one))
        best = higher(best, t0, t1 - t0, *map(self.watched, shape))
        return y1, error, dense, (inner, best), result
