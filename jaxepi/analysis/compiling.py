"""Compiling for programs that run for less time than they take to compile."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# No result depends on these. Each release of XLA gets the first set that it knows.
_PLAIN: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_CHOICES = (_PLAIN | {"xla_cpu_use_fusion_emitters": False}, _PLAIN)


@functools.cache
def _options() -> dict[str, Any]:
    lowered = jax.jit(lambda: 0).lower()
    for options in _CHOICES:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with a static first argument and little optimisation, for known arrays."""
    compiled = functools.cache(
        lambda: jax.jit(function, static_argnums=0, compiler_options=_options())
    )
    return lambda *arguments: compiled()(*arguments)
