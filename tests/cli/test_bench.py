def test_both_sides_solve_the_same_problem(cli):
    found = cli("bench", "--members", 64, "--workloads", "A", "--json").json
    assert [row["method"] for row in found["rows"]] == ["jaxepi", "vmap(diffeqsolve)"]
    assert all(0 < row["error"] < 1e-6 for row in found["rows"])
    assert found["machine"]["cores"] >= 1
