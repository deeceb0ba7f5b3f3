"""The times at which a model's rates jump or bend. Solvers land on each of them."""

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
