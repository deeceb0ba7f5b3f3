"""`jaxepi bench`."""

from collections.abc import Collection
from typing import Annotated

from jaxepi.cli import arguments, options, output
from jaxepi.core.errors import InputError, unknown_name

MOST_MEMBERS = 2**22
_PROGRAM_OF = {"A": "final", "B": "daily", "C": "gradients"}
_FIGURES = {
    "kernels a step": "kernels_per_step",
    "bytes a member and step": "bytes_per_member_step",
    "registers": "registers",
    "bytes spilled": "spill_bytes",
    "bound, steps a second": "bound_steps_per_second",
}


def command(
    members: Annotated[
        int | None, options.option("--members", "N", "The size of each sweep (16384).")
    ] = None,
    workloads: Annotated[
        list[str] | None,
        options.option(
            "--workloads",
            "A,B,C",
            "A: final states. B: daily states. C: gradients. With --compile-for, any of the "
            "programs that it lists.",
        ),
    ] = None,
    compile_for: Annotated[
        str | None,
        options.option(
            "--compile-for",
            "CARD",
            "Time nothing: compile for an a100, h100 or rtx4090, which need not be there, and "
            "count the kernels.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Time sweeps on this machine's devices, beside Diffrax at its best and in one plain call.

    \b
    Examples:
      jaxepi bench
      jaxepi bench --workloads A --members 1000000 --json
      jaxepi bench --compile-for a100 --workloads final,groups
    """
    names = arguments.names(workloads)
    if compile_for is None:
        _time(names, 16_384 if members is None else members, as_json)
    elif members is None:
        _compile(names, compile_for.lower(), as_json)
    else:
        raise InputError("--members has no meaning with --compile-for. Leave it out.")


def _chosen(kind: str, names: list[str], known: Collection[str]) -> list[str]:
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)
    return names or list(known)


def _time(names: list[str], members: int, as_json: bool) -> None:
    if not 1 <= members <= MOST_MEMBERS:
        raise InputError(f"--members must be from 1 to {MOST_MEMBERS:,}.")
    from jaxepi.bench import timing
    from jaxepi.bench.workloads import core_workloads

    known, rows = core_workloads(), []
    for name in _chosen("workload", [name.upper() for name in names], known):
        output.note(f"Timing {known[name].name}")
        rows += timing.compare(known[name], members, timing.diffrax_peers(known[name]))
    if as_json:
        output.print_json({"machine": timing.machine(), "rows": rows})
        return
    print(", ".join(f"{key}: {value}" for key, value in timing.machine().items()), end="\n\n")
    output.print_table(timing.HEADER, map(timing.rounded, rows))


def _compile(names: list[str], card: str, as_json: bool) -> None:
    from jaxepi.bench import timing
    from jaxepi.bench.cuda import cards, compiler, programs

    _chosen("card", [card], cards.CARDS)
    names = _chosen("program", [_PROGRAM_OF.get(n.upper(), n) for n in names], programs.CALLS)
    rows = []
    for name in names:
        output.note(f"Compiling {name}")
        rows += compiler.compile_for(card, name)
    if as_json:
        output.print_json({"card": cards.CARDS[card].name, "programs": rows})
        return
    print(f"Compiled for the {cards.CARDS[card].name}. Nothing was run.\n")
    lines = [
        [row["name"], method, *timing.rounded({key: side[key] for key in _FIGURES.values()})]
        for row in rows
        for method, side in (("jaxepi", row), (timing.PLAIN, row["diffrax"]))
        if side
    ]
    output.print_table(["program", "method", *_FIGURES], lines)
    print("\nThe bound is what the card's data sheet allows these bytes and this arithmetic, over")
    print("all members. It is not a time, and a real run is slower.")
