"""Turning what users pass into arrays, and checking it where it is not traced."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.core.errors import InputError

# A number, an array, or lists of them.
Numbers = ArrayLike | Sequence[ArrayLike | Sequence]
_Module = TypeVar("_Module")
Bounds = tuple[float, float]
NON_NEGATIVE: Bounds = (0.0, math.inf)
UNIT_INTERVAL: Bounds = (0.0, 1.0)
UNBOUNDED: Bounds = (-math.inf, math.inf)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, and so has no value to look at."""
    kinds = set(map(type, jax.tree_util.tree_leaves(tree)))
    return any(map(_is_tracer, kinds))


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def as_numbers(name: str, value: object) -> np.ndarray:
    """`value` as float64 on the host."""
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "iufO":
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        shown = repr(value)[:60]
        raise InputError(f"{name} must be a number or an array of numbers, not {shown}.") from None


def as_array(name: str, value: object) -> Array:
    """`value` as a JAX array of the default float type. Known values stay known under `jit`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    with jax.ensure_compile_time_eval():
        return jax.device_put(as_numbers(name, value))


def describe(bounds: Bounds) -> str:
    """The allowed range in words."""
    low, high = bounds
    if high == math.inf:
        return "finite" if low == -math.inf else f"at least {low:g}"
    return f"at most {high:g}" if low == -math.inf else f"between {low:g} and {high:g}"


def check_range(name: str, value: PyTree, bounds: Bounds) -> None:
    """Refuse a known value that is not finite or lies outside `bounds`."""
    if is_traced(value):
        return
    numbers = np.ravel(value)
    if numbers.size == 1 and math.isfinite(one := numbers.item()) and bounds[0] <= one <= bounds[1]:
        return
    if (wrong := numbers[~np.isfinite(numbers)]).size:
        raise InputError(f"{name} is {wrong[0]}. Give it a finite number.")
    if (wrong := numbers[(numbers < bounds[0]) | (numbers > bounds[1])]).size:
        remark = ""
        if bounds == UNIT_INTERVAL and wrong[0] > 1:
            remark = " It is a probability: write 30% as 0.3."
        elif bounds == NON_NEGATIVE:
            remark = " Rates and sizes cannot be negative."
        raise InputError(f"{name} is {wrong[0]:g}, but must be {describe(bounds)}.{remark}")


def with_fields(module: _Module, /, **fields: object) -> _Module:
    """A copy of an Equinox module with some fields set, and none of its checks run."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def one_number(name: str, value: object, bounds: Bounds = UNBOUNDED) -> float:
    """An argument that must be one finite number within `bounds`."""
    number = as_numbers(name, value)
    if number.ndim:
        raise InputError(f"{name} must be one number, not {value!r:.60}.")
    check_range(name, number, bounds)
    return float(number)


def checked_count(name: str, count: object, least: int = 1, most: float = math.inf) -> int:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {count!r}.")
    if count > most:
        raise InputError(f"{name} is {count:,}; the limit is {most:,}. Use a smaller number.")
    return int(count)


def checked_seed(seed: object) -> int:
    return checked_count("seed", seed, 0, 2**63 - 1)


def require_float64(task: str) -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(f"{task} needs 64-bit precision (float64). Leave JAX_ENABLE_X64 unset.")
