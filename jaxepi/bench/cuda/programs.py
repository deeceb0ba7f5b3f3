"""The programs that the public functions would hand to a GPU.

Each public function is really called, and told that the card is its device. The programs are taken
at the point where they would be compiled, so nothing here can drift from what users run.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jaxtyping import PyTree

import jaxepi as je
from jaxepi.bench import methods, workloads
from jaxepi.bench.cuda.cards import Card
from jaxepi.ensemble.execution.sizing import DeviceSpec
from jaxepi.solve.batched import xla


class Program(NamedTuple):
    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]


class Call(NamedTuple):
    """A use of jaxepi, and plain Diffrax on the same work. A `whole` one is run to its end."""

    run: Callable[[], object]
    peer: Callable[[], Program] | None = None
    dtype: str = "float64"
    whole: bool = False


class _Taken(Exception):
    """Ends a call before the CPU is set to the work of a GPU."""


def programs_of(call: Call, card: Card) -> list[Program]:
    """What `call` compiles, up to its first program with a loop."""
    taken, spec = [], DeviceSpec.of(card)

    def jit(function: Callable[..., PyTree], *, cpu: bool) -> Callable[..., PyTree]:
        # It is traced again when it is compiled for the card.
        function = mock.patch.multiple(xla, on_cpu=lambda: False)(function)
        plain, seen = jax.jit(functools.partial(function, cpu=False)), []

        def run(*arguments: PyTree) -> PyTree:
            if not seen:
                seen.append(True)
                taken.append(Program(plain, arguments))
            if not call.whole and " while[" in str(plain.trace(*arguments).jaxpr):
                raise _Taken
            return plain(*arguments)

        return run

    with (
        mock.patch.multiple(xla, jit=jit, on_cpu=lambda: False),
        mock.patch.object(DeviceSpec, "of", return_value=spec),
        contextlib.suppress(_Taken),
    ):
        call.run()
    return taken


def _sweep(work: workloads.Workload, outputs: str | None = None) -> Call:
    members = 2**16 if work.keeps_path or work.model.groups else 2**20

    def peer() -> Program:
        return Program(methods.diffrax_program(work), (work.draw(members).T.astype(work.dtype),))

    if outputs is None:
        return Call(lambda: methods.with_jaxepi(work)(work.draw(members)), peer, work.dtype)
    vary = dict(zip(work.ranges, work.draw(2**16), strict=True))
    return Call(lambda: je.sweep(work.model, work.init, work.ts, vary, outputs, progress=False))


def _fits() -> object:
    school, rng = je.models.boarding_school(), np.random.default_rng(0)
    regions = {i: school.assign(infected=rng.poisson(school["infected"])) for i in range(64)}
    init, observe = {"S": 762, "I": 1}, {"I": "infected"}
    return je.fit(je.models.SIR(), init, regions, observe=observe, free=["beta", "gamma"])


def _core(key: str) -> workloads.Workload:
    return workloads.core_workloads()[key]


# Each is made when it is asked for, as making a model starts JAX's back end.
CALLS: dict[str, Callable[[], Call]] = {
    "final": lambda: _sweep(_core("A")),
    "daily": lambda: _sweep(_core("B")),
    "gradients": lambda: _sweep(_core("C")),
    "peaks": lambda: _sweep(_core("A"), "peak"),
    "float32": lambda: _sweep(dataclasses.replace(_core("A"), dtype="float32")),
    "file": lambda: _sweep(workloads.hospital()),
    "groups": lambda: _sweep(workloads.in_ages()),
    "r0": lambda: _sweep(_core("A"), "r0"),
    "fits": lambda: Call(_fits, whole=True),
}
