"""What can be checked of accelerators and clusters on one machine without either."""

import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxepi as je
from jaxepi.ensemble.designs import Paired
from jaxepi.ensemble.execution import chunk, local, sizing
from jaxepi.ensemble.job import make_job
from jaxepi.models import SEIRS
from tests.ensemble.workload import INIT, RANGES, SPAN, members

TWO_DEVICES = """
import jax, numpy as np, xarray as xr
jax.config.update("jax_num_cpu_devices", 2)
import jaxepi as je
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.designs import Paired
from jaxepi.ensemble.job import make_job
from jaxepi.ensemble.execution.program import Blocking, block_function
from tests.ensemble.workload import INIT, SPAN, members

model, vary, used, fill = je.models.SEIRS(), members(2001), set(), chunk.fill_chunk
chunk.fill_chunk = lambda job, device, *rest: used.add(device) or fill(job, device, *rest)
both = je.sweep(model, INIT, SPAN, vary, chunk_size=200)
assert used == set(jax.devices()) and len(used) == 2
xr.testing.assert_identical(both, je.sweep(model, INIT, SPAN, vary, devices=jax.devices()[1:]))

def for_cuda(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "xla_cpu" not in text and "callback" not in text

for_cuda(lambda beta: je.simulate(model.replace(beta=beta), INIT, SPAN)["I"], 0.5)
for_cuda(lambda beta: je.r0(model.replace(beta=beta), INIT), 0.5)
job = make_job(model, INIT, SPAN, Paired(vary), ["trajectory", "peak", "r0"], gradients=["beta"])
block = block_function(job.recipe, "lanes", Blocking(4096, 1, False))
for_cuda(lambda *given: block(*given, cpu=False), job.numbers, np.ones((4, 4096)), 1)
"""


@pytest.mark.slow
def test_two_devices_agree_with_one_and_programs_lower_for_cuda():
    # Equinox's runtime errors are host callbacks, which cannot be lowered for an absent device.
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    subprocess.run(
        [sys.executable, "-c", TWO_DEVICES],
        check=True,
        env=environment,
        cwd=Path(__file__).parents[2],
    )


def accelerator(gigabytes):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})


def test_blocks_follow_an_accelerators_memory_and_have_no_cpu_tuning():
    job = make_job(SEIRS(), INIT, np.arange(201), Paired(members(1)), ["trajectory"])
    specs = [sizing.DeviceSpec.of(accelerator(size)) for size in (2, 16)]
    small, large = (sizing.blocking(job, "lanes", spec, 10**8) for spec in specs)
    assert large.lanes == 8 * small.lanes
    assert 2**25 < small.size * job.member_bytes < 2**29
    assert (small.tiles, small.cpu) == (1, False)
    assert sizing.blocking(job, "lanes", specs[1], 1500).lanes == 2048
    devices = [accelerator(1) for _ in range(3)]
    assert {id(seat) for seat in local.Threads(devices).devices} == set(map(id, devices))


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """The CPU takes an accelerator's path. Gives the kind of results of each chunk."""
    monkeypatch.setattr(sizing.DeviceSpec, "of", lambda _: sizing.DeviceSpec(False, 2**30))
    monkeypatch.setattr(sizing, "_MOST_ON_ACCELERATOR", 1024)
    kinds, compute = [], chunk.compute

    def watched(*arguments):
        values, results, failures = compute(*arguments)
        kinds.append(isinstance(results["ok"], jax.Array))
        return values, results, failures

    monkeypatch.setattr(chunk, "compute", watched)
    return kinds


@pytest.mark.parametrize(
    "design",
    [
        je.Grid({name: np.linspace(*ends, 7) for name, ends in RANGES.items()}),
        je.LatinHypercube(RANGES, 3001),
        je.Sobol(RANGES, 70_000),
    ],
    ids=repr,
)
def test_a_device_makes_the_same_design_to_the_last_bit(design):
    found = design._on_device(design.size - 1024, design.size)
    assert isinstance(found, jax.Array)
    np.testing.assert_array_equal(found, design._between(design.size - 1024, design.size))


@pytest.mark.slow
def test_an_accelerator_keeps_its_chunks_and_gives_the_same_numbers(request, tmp_path):
    design, vary = je.LatinHypercube(RANGES, 5120), members(3072)
    vary["beta"][5], vary["sigma"][2000] = -1, 1e6

    def everything(out):
        with pytest.warns(je.JaxepiWarning, match="1 of 3,072"):
            listed = je.sweep(SEIRS(), INIT, SPAN, vary)
        stored = je.sweep(SEIRS(), INIT, SPAN, design, out=tmp_path / out)
        return listed, stored, je.quantile_bands(SEIRS(), INIT, SPAN, design, "final")

    expected = everything("host.zarr")
    stayed = request.getfixturevalue("as_on_an_accelerator")
    for found, on_host in zip(everything("device.zarr"), expected, strict=True):
        xr.testing.assert_allclose(found, on_host, rtol=1e-9)
    # Only the chunks with the invalid and with the stiff member were finished from the host.
    assert (len(stayed), stayed.count(False)) == (3 + 5 + 4 + 5, 2)


def test_a_few_slow_members_do_not_hold_the_rest(monkeypatch):
    check_slow_members("cpu", monkeypatch)


def check_slow_members(device, monkeypatch):
    vary, paid, program = members(16_384), [], chunk.program
    slow = np.random.default_rng(1).choice(16_384, 164, replace=False)
    vary = {name: values.mean() + 0.1 * (values - values.mean()) for name, values in vary.items()}
    vary["sigma"][slow] = 30

    def counted(recipe, engine, shape):
        def run(numbers, values, tiles, budget):
            block = program(recipe, engine, shape)(numbers, values, tiles, budget)
            paid.append(np.reshape(block.steps, (-1, shape.lanes))[:tiles])
            return block

        return run

    monkeypatch.setattr(chunk, "program", counted)
    if device == "accelerator":
        monkeypatch.setattr(sizing.DeviceSpec, "of", lambda _: sizing.DeviceSpec(False, 2**30))
        monkeypatch.setattr(sizing, "_LEAST_ON_ACCELERATOR", 64)
    plain = je.sweep(SEIRS(), INIT, SPAN, vary, chunk_size=1024)  # too small to have a pilot
    steps = np.concatenate(paid)
    assert 17 < steps.max() / np.median(steps) < 25
    paid.clear()
    found = je.sweep(SEIRS(), INIT, SPAN, vary, chunk_size=16_384)
    xr.testing.assert_identical(found, plain)
    assert sum(tiles.shape[1] * tiles.max(axis=1).sum() for tiles in paid) < 1.5 * steps.sum()


@pytest.mark.slow
def test_a_cluster_runs_classes_that_it_cannot_import(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):

        class Ramp(je.Schedule):
            slope: float
            offset: float = 1.0

            def _at(self, t):
                return self.offset + self.slope * t

        class Parent(je.Model):
            recovery: float
            compartments = ("I", "R")

        class FromANotebook(Parent):
            fast: float = 9.0
            power: int = eqx.field(default=1, static=True)

            def flows(self, t, y):
                # Sorting has no written form, so the class itself must travel.
                rate = self.recovery * jnp.sort(jnp.stack([self.fast, 1.0]))[0]
                return [je.Flow("recovery", "I", "R", rate * y.I**self.power)]

        model, own = FromANotebook(Ramp(5.0)), {"left": lambda member: member.final["I"]}
        vary = {"I": [1, 3], "recovery.slope": [2, 4]}
        found = je.sweep(model, {}, [0, 1], vary, own, client=client, chunk_size=1)
        np.testing.assert_allclose(found["left"], [1, 3] * np.exp([-2, -3]), rtol=1e-5)
        there = {"client": cluster.scheduler_address, "out": tmp_path / "a.zarr"}
        xr.testing.assert_equal(
            je.sweep(model, {}, [0, 1], vary, own, **there)["left"], found["left"]
        )

        lock = threading.Lock()
        with pytest.raises(je.InputError, match="module that every worker can import"):
            je.sweep(model, {}, [0, 1], vary, {"x": lambda m: lock and 1.0}, client=client)
