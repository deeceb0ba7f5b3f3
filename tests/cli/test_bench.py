import sys

import pytest

from jaxepi.bench import timing


def test_every_side_solves_the_same_problem(cli, monkeypatch):
    monkeypatch.setattr(timing, "_MOST_REPEATS", 1)
    found = cli("bench", "--members", 31, "--workloads", "A", "--json").json
    ours, best, plain = rows = found["rows"]
    assert [row["method"] for row in rows] == ["jaxepi", "Diffrax at its best", "vmap(diffeqsolve)"]
    assert all(0 < row["error"] < 1e-6 and row["members"] == 31 for row in rows)
    assert best["ratio"] == best["microseconds"] / ours["microseconds"]
    assert set(plain) == {
        *("workload", "members", "method", "microseconds"),
        *("ratio", "error", "first_call_seconds"),
    }
    assert found["machine"]["cores"] >= 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--compile-for a10", "Did you mean 'a100'"),
        ("--compile-for A100 --workloads finals", "Did you mean 'final'"),
        ("--compile-for a100 --members 5", "--members has no meaning"),
        ("--compile-for a100 --workloads A", "pip install '.[compile]'"),
        ("--workloads D", "Unknown workload"),
        ("--members 0", "from 1 to"),
    ],
)
def test_bad_input_exits_with_a_message(cli, monkeypatch, words, message):
    monkeypatch.setitem(sys.modules, "jax_cuda12_plugin", None)
    run = cli("bench", *words.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err
