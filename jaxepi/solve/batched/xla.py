"""Hints that make XLA's CPU compiler fast on small arrays. No result depends on them.

The attributes used here are not documented features. If a release drops them, everything still
runs, and `jaxepi bench` shows the loss.
"""

import functools
from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, PyTree

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:

    def set_xla_metadata(x: PyTree = None, **_: object) -> PyTree:
        return x


# Not xla_cpu_copy_insertion_use_region_analysis, which gives wrong numbers on JAX 0.12, and not
# xla_cpu_enable_fast_min_max, which turns a rate of NaN into a number.
_OPTIONS = {
    "xla_backend_optimization_level": 3,
    "xla_cpu_prefer_vector_width": 512,
    # With these, LLVM shares a product among the rows of some lanes but not of others, so only
    # some round it in a fused multiply-add, and a member's last digit depends on its lane.
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    # A single kernel cannot call the library that would take over sums and matrix products.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Nor can it call the thread pool.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A program with no single kernel does gain from that library's matrix products.
_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}

# XLA runs these through libraries or its runtime, which a single kernel cannot call.
_NEEDS_RUNTIME = (
    *("callback", "cholesky", "conv_general", "custom_call", "debug", "eig", "ffi", "fft", "lu"),
    *("qr", "random", "scatter", "sort", "svd", "threefry", "top_k", "triangular_solve"),
)
# XLA's own bound is near 10,000.
_SMALL_CONSTANT_BYTES = 4096


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _known_options(library: bool = False) -> dict[str, PyTree]:
    """The options that this XLA accepts."""
    lowered, wanted = jax.jit(lambda: 0).lower(), _OPTIONS | (_LIBRARY if library else {})

    def accepted(options: dict[str, PyTree]) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if accepted({name: value})}


def jit(
    function: Callable[..., PyTree], *, cpu: bool, library: bool = False
) -> Callable[..., PyTree]:
    """`jax.jit` of `function(*arguments, cpu=...)`, with the hints if XLA can compile them.

    JAX allows compiler options only on the outermost `jit`, so call the result on plain arrays.
    `library` is for a function that does not use `as_one_kernel`.
    """
    plain = jax.jit(functools.partial(function, cpu=False))
    if not cpu:
        return plain
    options = _known_options(library)
    chosen = [jax.jit(functools.partial(function, cpu=True), compiler_options=options)]

    def call(*arguments: PyTree) -> PyTree:
        try:
            return chosen[0](*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not str(error).startswith(("UNIMPLEMENTED", "INTERNAL")):
                raise
            chosen[0] = plain
            return plain(*arguments)

    return call


def _self_contained(jaxpr: Jaxpr) -> bool:
    return all(
        not any(f"_{word}" in f"_{equation.primitive.name}" for word in _NEEDS_RUNTIME)
        and all(map(_self_contained, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _opaque(x: Array) -> Array:
    """XLA copies a constant into a kernel, leaving that input unused. A small one does no harm."""
    is_large = x.size * x.dtype.itemsize > _SMALL_CONSTANT_BYTES
    return jax.lax.optimization_barrier(x) if is_large else x


def as_one_kernel(function: Callable[..., PyTree], *arguments: PyTree, cpu: bool) -> PyTree:
    """Call `function` as one compiled kernel, in place of one dispatch for each operation.

    Put this outside `jvp` and `vmap`, and not inside another such call.
    """
    if not cpu:
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()

    def touching_all(inputs: list[Array]) -> PyTree:
        # XLA aborts the process on a kernel with an input that it finds no use for.
        return jax.core.eval_jaxpr(traced.jaxpr, inputs), [jnp.ravel(x)[:1] for x in inputs]

    inputs = [_opaque(x) for x in traced.consts]
    results = jax.jit(touching_all)(inputs)
    if _self_contained(traced.jaxpr):
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(results)[0])


def kept_apart(function: Callable[..., PyTree], *, cpu: bool) -> Callable[..., PyTree]:
    """`function`, closed to fusion. XLA would otherwise recompute its inputs for each output."""
    jitted = jax.jit(function)
    if not cpu:
        return jitted
    return lambda *arguments: set_xla_metadata(jitted(*arguments), inlineable="false")
