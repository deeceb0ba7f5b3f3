"""XLA's CUDA compiler, which needs no driver, and NVIDIA's assembler after it.

JAX and Equinox read their settings when they are imported, so `compile_for` does the work in a
process of its own, which runs this file.
"""

import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxepi.bench.cuda import hlo
from jaxepi.bench.cuda.cards import CARDS, Card
from jaxepi.core.errors import InputError, JaxepiError

Figures = dict[str, float | None]
# Diffrax evaluates the six new stages of Tsit5 in a loop whose length the program does not state.
_DIFFRAX_STAGES = 6


def assembler() -> Path:
    """ptxas, from the package that the plugin for JAX also takes it from."""
    found = importlib.util.find_spec("jax_cuda12_plugin") and importlib.util.find_spec("nvidia")
    for folder in (found and found.submodule_search_locations) or ():
        if (path := Path(folder, "cuda_nvcc", "bin", "ptxas")).exists():
            return path
    raise InputError(
        "Compiling for a GPU needs XLA's CUDA compiler, which runs on Linux and comes with the "
        "'compile' extra. Install it from the jaxepi folder with: pip install '.[compile]'"
    )


def compile_for(
    card: str, name: str, keep: Path | None = None, *, with_peer: bool = True
) -> list[dict[str, Any]]:
    """A row of figures for each program of the call `name`. Their HLO is written to `keep`."""
    assembler()
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_FLAGS": ""}
    # Equinox raises its errors through a call back to Python, which needs a real device.
    settings["EQX_ON_ERROR"] = "nan"
    module = ["-P", "-m", "jaxepi.bench.cuda.compiler"]
    command = [sys.executable, *module, card, name, str(keep or ""), str(with_peer)]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if run.returncode:
        raise JaxepiError(f"{name} did not compile for the {card}:\n{run.stderr[-3000:]}")
    return json.loads(run.stdout)


def _assemble(folder: Path, card: Card, kernels: Sequence[str]) -> Figures:
    """The most registers that a thread of any of `kernels` takes, and the bytes they spill."""
    command = [assembler(), "-v", "-arch=sm_{}{}".format(*card.capability), "-o", folder / "cubin"]
    wanted, registers, spills = {re.sub(r"\W", "_", name) for name in kernels}, [], []
    for path in folder.glob("*.ptx"):
        if card.capability == (9, 0) and ".target sm_90a" in path.read_text():
            command[2] = "-arch=sm_90a"
        report = subprocess.run([*command, path], capture_output=True, text=True, check=True).stderr
        pattern = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
        for kernel, spilled, used in re.findall(pattern, report, re.S):
            if kernel in wanted:
                registers.append(int(used))
                spills.append(int(spilled))
    return {
        "registers": max(registers, default=None),
        "spill_bytes": sum(spills) if spills else None,
    }


def _main(key: str, name: str, keep: str = "", with_peer: str = "True") -> None:
    import jax
    import numpy as np
    from jax._src import xla_bridge

    from jaxepi.bench.cuda.programs import CALLS, Compilation, as_if_on

    card, call = CARDS[key], CALLS[name]()
    # The public jax.experimental.topologies looks for a live CUDA back end first.
    xla_bridge._discover_and_register_pjrt_plugins()
    describe: Any = xla_bridge._topology_factories["cuda"]
    topology = describe("", target_config=card.target_config(), topology="1x1x1")
    (device,) = topology._make_compile_only_devices()
    sharding = jax.sharding.SingleDeviceSharding(device)

    def measure(label: str, program: Compilation, lanes: int, stages: int | None = None) -> Figures:
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), np.asarray(x).dtype, sharding=sharding),
            program.arguments,
        )
        with tempfile.TemporaryDirectory() as dump, as_if_on(card):
            text = jax.jit(program.function).lower(*shapes).compile({"xla_dump_to": dump}).as_text()
            if keep:
                Path(keep, f"{label}.hlo").write_text(text or "")
            launches, width = hlo.solver_step(text or "", stages) or ([], None)
            assembled = _assemble(Path(dump), card, [launch.kernel for launch in launches])
        members = width and width // lanes
        moved = members and sum(launch.bytes for launch in launches) / members
        work = members and sum(launch.operations for launch in launches) / members
        return {
            "members": members,
            "kernels_per_step": len(launches) or None,
            "bytes_per_member_step": moved,
            "operations_per_member_step": work,
            **assembled,
            "bound_steps_per_second": moved
            and card.most_steps_a_second(work or 0, moved, call.dtype),
        }

    programs, rows = call.programs(card), []
    if not programs:
        sys.exit(f"{name} compiled nothing.")
    for i, program in enumerate(programs):
        label = name if len(programs) == 1 else f"{name}.{i + 1}"
        rows.append({"name": label, **measure(label, program, call.lanes), "diffrax": None})
    if call.peer and with_peer == "True":
        rows[-1]["diffrax"] = measure(f"{name}.diffrax", call.peer(), 1, _DIFFRAX_STAGES)
    print(json.dumps(rows))


if __name__ == "__main__":
    _main(*sys.argv[1:])
