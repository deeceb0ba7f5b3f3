"""Sweeps at full size, and on a cluster that loses a worker."""

import os
import signal
import subprocess
import sys

import pytest
import xarray as xr

import jaxepi as je
from jaxepi.ensemble.storage.memory import InMemory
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
