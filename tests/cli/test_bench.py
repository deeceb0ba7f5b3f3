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
