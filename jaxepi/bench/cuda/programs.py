"""The programs that the public functions would hand to a GPU.

Each public function is really called, and told that the card is its device. The programs are taken
at the point where they would be compiled, so nothing here can drift from what users run.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jaxtyping import PyTree

import jaxepi as je
from jaxepi.bench import methods, workloads
from jaxepi.bench.cuda.cards import Card
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.execution.sizing import DeviceSpec
from jaxepi.solve.batched import xla


class Compilation(NamedTuple):
    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]


class Call(NamedTuple):
    """A use of jaxepi, and plain Diffrax on the same work. Each member takes so many `lanes`."""

    programs: Callable[[Card], list[Compilation]]
    peer: Callable[[], Compilation] | None = None
    dtype: str = "float64"
    lanes: int = 1


class _Taken(Exception):
    """Ends a call before the CPU is set to the work of a GPU."""


@contextlib.contextmanager
def as_if_on(card: Card) -> Iterator[None]:
    """Within this, jaxepi lays its work out for `card`, and the CPU runs it."""
    spec = DeviceSpec.of(card)
    with (
        mock.patch.object(xla, "on_cpu", return_value=False),
        mock.patch.object(DeviceSpec, "of", return_value=spec),
    ):
        yield


def _record(use: Callable[[], object], card: Card, *, whole: bool = False) -> list[Compilation]:
    """What `use` compiles, up to its first program with a loop, or in its `whole` run."""
    taken = []

    def jit(function: Callable[..., PyTree], **_: bool) -> Callable[..., PyTree]:
        plain, seen = jax.jit(functools.partial(function, cpu=False)), []

        def run(*arguments: PyTree) -> PyTree:
            if not seen:
                seen.append(True)
                taken.append(Compilation(plain, arguments))
            if not whole and " while[" in str(plain.trace(*arguments).jaxpr):
                raise _Taken
            return plain(*arguments)

        return run

    # A pilot is the same program with fewer lanes.
    no_pilot = mock.patch.object(chunk, "PILOTS_IN_BLOCK", np.inf)
    with as_if_on(card), no_pilot, mock.patch.object(xla, "jit", jit), contextlib.suppress(_Taken):
        use()
    return taken


def _sweep(work: workloads.Workload, outputs: str | None = None) -> Call:
    members = 2**16 if work.keeps_path or work.model.groups else 2**20

    def peer() -> Compilation:
        return Compilation(
            methods.diffrax_program(work), (work.draw(members).T.astype(work.dtype),)
        )

    def use() -> object:
        if outputs is None:
            return methods.with_jaxepi(work)(work.draw(members))
        vary = dict(zip(work.ranges, work.draw(2**16), strict=True))
        return je.sweep(work.model, work.init, work.ts, vary, outputs, progress=False)

    lanes = len(work.ranges) if work.gradient_of else 1
    return Call(functools.partial(_record, use), None if outputs else peer, work.dtype, lanes)


def _fits() -> object:
    school, rng = je.models.boarding_school(), np.random.default_rng(0)
    regions = {i: school.assign(infected=rng.poisson(school["infected"])) for i in range(64)}
    init, observe = {"S": 762, "I": 1}, {"I": "infected"}
    return je.fit(je.models.SIR(), init, regions, observe=observe, free=["beta", "gamma"])


def _filter(card: Card) -> list[Compilation]:
    from jaxepi.forecasting.forecaster import filter_program

    with as_if_on(card):
        return [Compilation(*filter_program())]


def _paths(model: je.Model, init: dict[str, int], stochastic: str, dt: float | None = None) -> Call:
    many = functools.partial(je.sweep, replicates=2**18, max_events=np.inf, progress=False)
    use = functools.partial(many, model, init, [0, 200], stochastic=stochastic, dt=dt)
    return Call(functools.partial(_record, use))


def _particles(card: Card) -> list[Compilation]:
    """One pass of a filter over 42 weeks of cases, of the size of Consett's measles."""
    from jaxepi.inference.observation import likelihoods, observations, series
    from jaxepi.inference.stochastic import filtering, passes, program
    from jaxepi.solve.stochastic.methods import as_method

    model, init = je.models.SIR(3.8, 2), {"S": 22_362, "I": 1, "R": 15_637}
    reported = series.reportings({"0.06 * incidence(recovery)": "cases"})
    observed = series.parse(model, reported, likelihoods.named("negative_binomial"))
    cases = je.Cases(np.arange(1.0, 43), np.ones((42, 1)), ("cases",))
    table = observations.observations_of(cases, observed, rules={})
    with as_if_on(card):
        posterior = filtering.posterior_at(model, init, observed, table, {"dispersion": 10})
        made = passes.Filter(posterior, as_method("binomial", 1 / 7), particles=2**18, seed=0)
    given = posterior.layout, made.method, made.sizes
    arguments = made.arguments(0, made.held(posterior.unknowns.guess))
    return [Compilation(functools.partial(program.one_pass, *given, cpu=False), arguments)]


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
    "fits": lambda: Call(functools.partial(_record, _fits, whole=True)),
    "filter": lambda: Call(_filter),
    "binomial": lambda: _paths(
        je.models.SEIRS(), {"S": 99_990, "I": 10}, stochastic="binomial", dt=0.25
    ),
    "exact": lambda: _paths(je.models.SIR(), {"S": 999, "I": 1}, stochastic="exact"),
    "particles": lambda: Call(_particles),
}
