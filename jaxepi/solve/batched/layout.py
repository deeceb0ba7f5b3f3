"""How the rows of a tile's state are shared among arrays, which decides how XLA fuses a step.

A CPU wants them stacked in one array, so that each loop is long and nothing is computed twice. An
accelerator wants an array for each compartment: with nothing sliced or stacked, the whole step
becomes one kernel that works in registers.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxepi.core import structure
from jaxepi.core.model import Model
from jaxepi.solve import system
from jaxepi.solve.batched.loop import flat
from jaxepi.solve.batched.tsit5 import Rows
from jaxepi.solve.system import Peaks, Totals


class RowLayout(NamedTuple):
    model: Model
    totals: Totals
    stacked: bool

    def split(self, y: Float[Array, "n lane"]) -> Rows:
        """From the flat state, followed by its totals."""
        if self.stacked:
            return [y]
        rest, groups = y[structure.size(self.model) :], structure.shape(self.model)[1:]
        rest = rest if self.totals.sums else rest.reshape(-1, *groups, y.shape[-1])
        return [*system.rows_of(self.model, y), *rest]

    def compartments(self, y: Rows) -> Rows:
        if self.stacked:
            return system.rows_of(self.model, y[0])
        return y[: len(structure.reported(self.model).compartments)]

    def joined(self, slopes: Rows) -> Rows:
        """From the slope of each compartment and of every total."""
        if self.stacked or self.totals.sums is not None:
            return self.split(self.totals.kept(flat(slopes), structure.size(self.model)))
        return slopes

    def watched(self, peaks: Peaks, y: Rows) -> Rows:
        if peaks is True and not (
            self.stacked or self.model.groups or structure.stages(self.model)
        ):
            return self.compartments(y)
        watch = system.watcher(self.model, peaks)
        return [watch(flat(y))] if watch else []
