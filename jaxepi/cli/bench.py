"""`jaxepi bench`."""

from typing import Annotated

from jaxepi.cli import arguments, options, output
from jaxepi.core.errors import InputError, unknown_name

MOST_MEMBERS = 2**22


def command(
    members: Annotated[int, options.option("--members", "N", "The size of each sweep.")] = 16_384,
    workloads: Annotated[
        list[str] | None,
        options.option("--workloads", "A,B,C", "A: final states. B: daily states. C: gradients."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Time sweeps on this machine's devices, beside Diffrax at its best and in one plain call.

    \b
    Examples:
      jaxepi bench
      jaxepi bench --workloads A --members 1000000 --json
    """
    if not 1 <= members <= MOST_MEMBERS:
        raise InputError(f"--members must be from 1 to {MOST_MEMBERS:,}.")
    from jaxepi.bench import timing
    from jaxepi.bench.workloads import core_workloads

    known = core_workloads()
    chosen = [name.upper() for name in arguments.names(workloads)] or list(known)
    for name in chosen:
        if name not in known:
            raise unknown_name("workload", name, known)
    rows = []
    for name in chosen:
        output.note(f"Timing {known[name].name}")
        rows += timing.compare(known[name], members, timing.diffrax_peers(known[name]))
    if as_json:
        output.print_json({"machine": timing.machine(), "rows": rows})
        return
    print(", ".join(f"{key}: {value}" for key, value in timing.machine().items()), end="\n\n")
    output.print_table(timing.HEADER, map(timing.rounded, rows))
