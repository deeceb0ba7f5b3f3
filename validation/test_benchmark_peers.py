"""The benchmark compares like with like: every side agrees with SciPy at a tight tolerance."""

from dataclasses import replace

import pytest

from jaxepi.bench import timing
from jaxepi.bench.methods import with_scipy
from jaxepi.bench.workloads import core_workloads


@pytest.mark.parametrize(("key", "error"), [("B", 1e-6), ("C", 1e-4)])
def test_paths_and_gradients(key, error, monkeypatch):
    monkeypatch.setattr(timing, "_MOST_REPEATS", 1)
    work = core_workloads()[key]
    rows = timing.compare(work, 31, timing.diffrax_peers(work))
    assert [0 < row["error"] < error for row in rows] == [True] * 3


def test_numba():
    pytest.importorskip("numba")
    from benchmarks.numba_peer import final_states

    work = core_workloads()["A"]
    values = work.draw(8)
    assert final_states(values) == pytest.approx(
        with_scipy(replace(work, tight=True))(values), abs=1e-6
    )
