"""The times at which a model's rates jump or bend.

Solvers land on each of them. How they are found depends on what is in the rate.

- A comparison, `min`, `max` or `abs` that is linear in `t`; `jnp.interp`: in closed form.
- Any other, and `mod`, `floor` or a table indexed by time: by bisection, passing a stretch only
  when interval arithmetic shows that nothing switches in it.
- A smooth pulse of a term linear in `t`, such as `exp(-((t - 50) / w)^2)`: the solvers land where
  that term is zero.
- A condition inside a JAX loop, or on an operation with no bounds, such as `arctan2`: not found,
  with a warning.
- Two curves that all but coincide: by 16,384 samples, with a warning (outside `jit`; in a sweep,
  for the model as given).
"""

from jaxepi.core.switches.times import (
    between,
    breakpoints,
    check,
    has_switches,
    margin,
    next_switch,
    separated,
)

__all__ = ["between", "breakpoints", "check", "has_switches", "margin", "next_switch", "separated"]
