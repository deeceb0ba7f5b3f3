"""What one turn of a solver's loop costs, counted in the text of XLA's optimised program (HLO).

A kernel is an instruction that the GPU launches: a fusion, a copy or a library call. Its bytes are
its operands and results, or the parts of them that it slices out or updates in place. Caches can
only lower that traffic. Operations are the elementwise arithmetic on floats, one each.
"""

import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\w*\[([\d,]*)\]")
_VIEWS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_SLICES = {"slice", "dynamic-slice", "gather"}
# Which operand holds the new values, for instructions that write into their first.
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}
_ARITHMETIC = {
    "add",
    "subtract",
    "multiply",
    "divide",
    "sqrt",
    "rsqrt",
    "power",
    "exponential",
    "log",
}
# No other dimension of the programs measured is as long as that of the members.
_FEWEST_MEMBERS = 1024


class Instruction(NamedTuple):
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self) -> list[tuple[str, list[int]]]:
        found = _ARRAY.findall(self.shape)
        return [(kind, [int(n) for n in dims.split(",") if n]) for kind, dims in found]

    @property
    def bytes(self) -> int:
        bits = ((int(re.sub(r"\D", "", kind) or 8), dims) for kind, dims in self.arrays)
        return sum(each * math.prod(dims) for each, dims in bits) // 8

    @property
    def called(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.attributes.partition("control-predecessors")[0])


Computation = dict[str, Instruction]


class Launch(NamedTuple):
    kernel: str
    bytes: int
    operations: int


class Step(NamedTuple):
    """The launches in one turn of the loop. `members` is None if it holds too few to tell."""

    launches: list[Launch]
    members: int | None


def parse(text: str) -> dict[str, Computation]:
    computations, current = {}, {}
    for line in text.splitlines():
        if head := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            current = computations[head[1]] = {}
        elif found := _INSTRUCTION.match(line):
            name, shape, opcode, operands, attributes = found.groups("")
            operands = [operands] if opcode == "parameter" else re.findall(r"%([\w.-]+)", operands)
            current[name] = Instruction(shape, opcode, operands, attributes)
    return computations


def solver_step(text: str, stages: int | None = None) -> Step | None:
    """The loop whose own kernels do the most arithmetic. Loops inside it count as taken once.

    For a solver that loops over its `stages`, it is the outermost loop, and the loop inside it
    that does the most arithmetic counts that many times.
    """
    program = parse(text)

    def parts(called: list[str]) -> tuple[list[Launch], list[Instruction]]:
        """The launches of some computations, and the loops within them."""
        launches, loops = [], []
        for name in called:
            for label, one in program[name].items():
                if one.opcode == "while":
                    loops.append(one)
                elif one.opcode in ("conditional", "call"):
                    longest = max((parts([x]) for x in one.called), key=lambda p: len(p[0]))
                    launches, loops = launches + longest[0], loops + longest[1]
                elif one.opcode not in _VIEWS and not one.opcode.endswith("-done"):
                    launches.append(_launch(label, program[name], program))
        return launches, loops

    def turn(loop: Instruction) -> list[Launch]:
        launches, inner = parts(loop.called)
        return launches + [launch for each in inner for launch in turn(each)]

    def work(launches: list[Launch]) -> tuple[int, int]:
        return sum(launch.operations for launch in launches), len(launches)

    loops = [one for each in program.values() for one in each.values() if one.opcode == "while"]
    if not loops:
        return None
    loop = max(loops, key=lambda one: work(turn(one) if stages else parts(one.called)[0]))
    launches = turn(loop)
    if stages:
        launches += (stages - 1) * max(map(turn, parts(loop.called)[1]), key=work, default=[])
    long = [n for _, dims in loop.arrays for n in dims if n >= _FEWEST_MEMBERS]
    return Step(launches, min(long, default=None))


def _launch(name: str, around: Computation, program: dict[str, Computation]) -> Launch:
    one = around[name]
    if one.opcode != "fusion":
        return Launch(name, one.bytes + sum(around[x].bytes for x in one.operands), 0)
    inside = program[one.called[0]]

    def read(value: str) -> int:
        total = 0
        for label, user in inside.items():
            if value not in user.operands or (
                user.opcode in _UPDATES and user.operands[0] == value
            ):
                continue
            if user.opcode == "bitcast":
                total += read(label)
            else:
                total += user.bytes if user.opcode in _SLICES else inside[value].bytes
        return min(total, inside[value].bytes)

    def written(value: Instruction) -> int:
        if value.opcode in ("tuple", "bitcast"):
            return sum(written(inside[x]) for x in value.operands)
        if value.opcode in _UPDATES:
            return inside[value.operands[_UPDATES[value.opcode]]].bytes
        return value.bytes

    reads = sum(read(label) for label, each in inside.items() if each.opcode == "parameter")
    arithmetic = (each.arrays[0] for each in inside.values() if each.opcode in _ARITHMETIC)
    operations = sum(math.prod(dims) for kind, dims in arithmetic if kind.startswith("f"))
    return Launch(name, reads + written([*inside.values()][-1]), operations)
