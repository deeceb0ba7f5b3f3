"""The flags that say which members `jaxepi sweep` runs."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments, options
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxepi.core.model import Model
    from jaxepi.ensemble.designs import Vary

MOST_ALONG_AXIS = 10**8
_DESIGNS = ("grid", "latin", "sobol")


@dataclasses.dataclass(frozen=True)
class DesignOptions:
    vary: Annotated[
        list[str] | None,
        option(
            "--vary", "NAME=LO:HI:N", "N even values of a parameter or starting value. Repeats."
        ),
    ] = None
    design: Annotated[
        str, option("--design", "|".join(_DESIGNS), "A grid, or points within --vary NAME=LO:HI.")
    ] = "grid"
    members: Annotated[
        int | None, option("--members", "N", "How many to draw, for --design or from --fit (1000).")
    ] = None
    table: Annotated[
        Path | None, option("--table", "FILE", "A table with one row a member, one column a name.")
    ] = None
    seed: options.Seed = 0

    def choose(self, model: Model) -> Vary:
        if self.table is not None:
            from jaxepi.core import inputs
            from jaxepi.data.columns import read_columns

            return read_columns(self.table, [*model.parameters, *inputs.compartment_names(model)])
        if self.design not in _DESIGNS:
            raise unknown_name("design", self.design, _DESIGNS)
        if self.design == "grid":
            return self._grid()
        from jaxepi.ensemble.sampling import LatinHypercube, Sobol

        ranges = arguments.ranges(self.vary, "--vary", f"beta=0.5:3 for --design {self.design}", 2)
        if self.members is None:
            raise InputError(f"--design {self.design} needs a size, as in --members 4096.")
        kind = Sobol if self.design == "sobol" else LatinHypercube
        return kind(ranges, self.members, seed=self.seed)

    def _grid(self) -> Vary:
        import numpy as np

        from jaxepi.core.values import UNBOUNDED, check_range
        from jaxepi.ensemble.designs import Grid

        if self.members is not None:
            raise InputError(
                "A grid's size comes from each --vary. Add --design sobol, or drop --members."
            )
        axes = {}
        for name, (*ends, n) in arguments.ranges(self.vary, "--vary", "beta=0.5:3:100", 3).items():
            check_range(f"An end of the range of {name}", ends, UNBOUNDED)
            if not (1 <= n <= MOST_ALONG_AXIS and n.is_integer()):
                raise InputError(
                    f"In --vary {name}=LO:HI:N, N counts the values, and is not a step. Give a "
                    f"whole number from 1 to {MOST_ALONG_AXIS:,}."
                )
            axes[name] = np.linspace(ends[0], ends[1], int(n))
        return Grid(axes)
