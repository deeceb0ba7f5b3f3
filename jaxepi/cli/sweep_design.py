"""The flags that say which members `jaxepi sweep` runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from jaxepi.cli import arguments
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError, unknown_name

MOST_ALONG_AXIS = 10**8
_DESIGNS = ("grid", "latin", "sobol")

Vary = Annotated[
    list[str] | None,
    option("--vary", "NAME=LO:HI:N", "N even values of a parameter or starting value. Repeats."),
]
Kind = Annotated[
    str,
    option(
        "--design", "|".join(_DESIGNS), "A grid, or --members points within each --vary NAME=LO:HI."
    ),
]
Members = Annotated[int | None, option("--members", "N", "How many members to draw.")]
TableFile = Annotated[
    Path | None, option("--table", "FILE", "A table with one row a member and one column a name.")
]


def from_ranges(vary: Sequence[str], design: str, members: int | None, seed: int) -> Any:
    if design not in _DESIGNS:
        raise unknown_name("design", design, _DESIGNS)
    if design != "grid":
        from jaxepi.ensemble.sampling import LatinHypercube, Sobol

        ranges = arguments.ranges(vary, "--vary", f"beta=0.5:3 for --design {design}", 2)
        if members is None:
            raise InputError(f"--design {design} needs a size, as in --members 4096.")
        return (Sobol if design == "sobol" else LatinHypercube)(ranges, members, seed=seed)
    if members is not None:
        raise InputError(
            "A grid's size comes from each --vary. Add --design sobol, or drop --members."
        )
    import numpy as np

    from jaxepi.core.values import UNBOUNDED, check_range
    from jaxepi.ensemble.designs import Grid

    axes = {}
    for name, (low, high, count) in arguments.ranges(vary, "--vary", "beta=0.5:3:100", 3).items():
        check_range(f"An end of the range of {name}", [low, high], UNBOUNDED)
        if not (1 <= count <= MOST_ALONG_AXIS and count.is_integer()):
            raise InputError(
                f"In --vary {name}=LO:HI:N, N counts the values, and is not a step. Give a whole "
                f"number from 1 to {MOST_ALONG_AXIS:,}."
            )
        axes[name] = np.linspace(low, high, int(count))
    return Grid(axes)


def from_table(path: Path, model: Any) -> Any:
    from jaxepi.data.columns import read_columns

    return read_columns(path, [*model.parameters, *model.compartments])
