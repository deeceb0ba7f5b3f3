"""Compiling for programs that run for less time than they take to compile."""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

import jax

_R = TypeVar("_R")


@functools.cache
def _options(level: int) -> dict:
    lowered = jax.jit(lambda: 0).lower()
    plain: dict = {
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    # No result depends on these. Each release of XLA gets the first set that it knows.
    choices: list[dict] = [plain | {"xla_cpu_use_fusion_emitters": False}, plain]
    for options in choices:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            lowered.compile(options)
            return options
    return {}


def quick_jit(function: Callable[..., _R], level: int = 0) -> Callable[..., _R]:
    """`jax.jit` with a static first argument and XLA's optimisation `level`, for known arrays."""
    compiled = functools.cache(
        lambda: jax.jit(function, static_argnums=0, compiler_options=_options(level))
    )
    return lambda *arguments: compiled()(*arguments)
