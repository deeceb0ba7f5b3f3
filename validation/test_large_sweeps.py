"""Sweeps at full size, and on a cluster that loses a worker."""

import os
import signal
import subprocess
import sys

import pytest
import xarray as xr

import jaxepi as je
from jaxepi.ensemble.storage.memory import InMemory
from tests.ensemble.test_devices import check_slow_members
from tests.ensemble.workload import INIT, RANGES, SPAN


def test_the_demo_solves_a_million_members(cli, tmp_path):
    found = cli("demo", "--out", tmp_path, "--json").json
    assert (found["members"], found["failed"]) == (1_000_000, 0)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_cluster_that_loses_a_worker(monkeypatch):
    distributed = pytest.importorskip("distributed")
    model, design = je.models.SEIRS(), je.Sobol(RANGES, 60_000)
    expected = je.sweep(model, INIT, SPAN, design)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, kept, keep = min(client.run(os.getpid).values()), [], InMemory.keep

        def keep_and_kill(*arguments):
            kept.append(keep(*arguments))
            if len(kept) == 5:
                os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr(InMemory, "keep", keep_and_kill)
        found = je.sweep(model, INIT, SPAN, design, client=client, chunk_size=1000)
        xr.testing.assert_identical(found, expected)
        assert len(kept) == 60
        assert victim not in client.run(os.getpid).values()


def test_the_callers_traffic_does_not_grow_with_the_output(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    from distributed.comm import tcp

    moved, encode, decode = [], tcp.to_frames, tcp.from_frames

    async def to_frames(*arguments, **options):
        frames = await encode(*arguments, **options)
        moved.extend(memoryview(frame).nbytes for frame in frames)
        return frames

    async def from_frames(frames, *arguments, **options):
        moved.extend(memoryview(frame).nbytes for frame in frames)
        return await decode(frames, *arguments, **options)

    monkeypatch.setattr(tcp, "to_frames", to_frames)
    monkeypatch.setattr(tcp, "from_frames", from_frames)
    # The scheduler lives in this process, so its traffic with the worker is counted too.
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):

        def traffic(members, out):
            moved.clear()
            design, days = je.LatinHypercube(RANGES, members), range(201)
            there = {"client": client, "out": out and tmp_path / out, "chunk_size": members // 4}
            found = je.sweep(je.models.SEIRS(), INIT, days, design, "trajectory", **there)
            return sum(moved), found

        traffic(64, "warm.zarr")
        (small, _), (large, stored) = traffic(1000, "a.zarr"), traffic(16_000, "b.zarr")
        returned, in_memory = traffic(16_000, None)
    print(f"1,000 members: {small:,} B; 16,000: {large:,} B; returned to memory: {returned:,} B")
    xr.testing.assert_equal(stored.drop_vars("done").load(), in_memory)
    assert returned > in_memory["trajectory"].nbytes
    assert large < returned / 200
    # Heartbeats come with time. The output grew by 96 MB.
    assert large - small < 200_000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
@pytest.mark.parametrize(
    ("kilobytes", "status", "message"),
    [(600_000, 1, "Out of memory"), (4_000_000, 2, "would take 4.1 GB")],
)
def test_the_command_under_ulimit(kilobytes, status, message):
    sweep = "sweep sir --vary beta=1:2:10000 --vary gamma=0.1:1:10000"
    line = f'ulimit -v {kilobytes}; exec "$0" -m jaxepi {sweep}'
    done = subprocess.run(["sh", "-c", line, sys.executable], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (status, 1)
    assert message in done.stderr


def test_a_few_slow_members_do_not_hold_the_rest_of_an_accelerators_block(monkeypatch):
    check_slow_members("accelerator", monkeypatch)
