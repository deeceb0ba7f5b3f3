import pandas as pd
import pytest

from tests.reference import COMPUTED

TABLE_2 = COMPUTED["gadvay-table-2"]
FLAGS = [
    "--set",
    "beta=1.3",
    "--set",
    "gamma=0.5592",
    "--init",
    "S=499",
    "--init",
    "I=1",
    "--until",
    15,
]


@pytest.mark.parametrize("arguments", [["sir", *FLAGS], ["gadvay-table-2"]])
def test_json(cli, arguments):
    found = cli("simulate", *arguments, "--json").json
    assert found["final"] == pytest.approx(TABLE_2["final"], rel=1e-6)
    assert found["peaks"]["I"] | {"integral": found["integrals"]["I"]} == pytest.approx(
        TABLE_2["peaks"]["I"], rel=1e-5
    )
    assert found["cumulative"]["recovery"] == pytest.approx(TABLE_2["final"]["R"])


def test_init_replaces_a_catalogue_state_whole_and_a_files_in_part(cli, tmp_path):
    from jaxepi.cli.arguments import ModelOptions

    assert cli("models", "sir", "--out", tmp_path / "m.toml").status == 0
    assert ModelOptions("sir", init=["S=10"]).choose().init == {"S": 10}
    assert ModelOptions(str(tmp_path / "m.toml"), init=["S=10"]).choose().init == {
        "S": 10,
        "I": 1,
        "R": 0,
    }
    assert "--until 100" in cli("simulate", tmp_path / "m.toml").err


def test_text_table_and_figure(cli, tmp_path):
    files = ["--out", tmp_path / "a.csv", "--plot", tmp_path / "a.svg", "--every", 0.03]
    run = cli("simulate", "sir", *FLAGS, *files)
    assert "beta=1.3, gamma=0.5592" in run.out
    assert "103.912" in run.out
    table = pd.read_csv(tmp_path / "a.csv", index_col="time")
    assert table.loc[15].to_dict() == pytest.approx(TABLE_2["final"], rel=1e-6)
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert cli("simulate", "sir", *FLAGS, "--out", tmp_path / "a.tsv").status == 0
    assert (tmp_path / "a.tsv").read_text().startswith("time\tS\tI\tR\n")
    assert cli("simulate", "sir", *files).status == 2
    assert cli("simulate", "sir", *FLAGS, *files, "--overwrite").status == 0


def test_a_failed_solve_exits_with_1_and_prints_no_result(cli, tmp_path):
    text = 'format = 1\n[compartments]\nX = 1\n[[flows]]\nto = "X"\nrate = "log(-X)"\n'
    (tmp_path / "m.toml").write_text(text)
    run = cli("simulate", tmp_path / "m.toml", "--until", 2, "--json")
    assert (run.status, run.out) == (1, "")
    assert "'into_X' is not finite" in run.err


def test_random_paths(cli, tmp_path):
    line = "simulate sir --set beta=2 --set gamma=1 --init S=19 --init I=1 --until 100 --every 50"
    line += f" --stochastic exact --replicates 2000 --most-cases 0 --out {tmp_path / 'paths.csv'}"
    found, table = cli(*line.split(), "--json").json, pd.read_csv(tmp_path / "paths.csv")
    assert list(table) == ["replicate", "time", "S", "I", "R"]
    ends = table[table["time"] == 100]
    assert found["final"]["R"] == pytest.approx(ends["R"].mean())
    assert found["final_size"]["mean"] == pytest.approx(19 - ends["S"].mean())
    alone = found["extinction"]
    assert alone["chance"] == found["final_size"]["distribution"]["chances"][0]
    assert alone["lower"] < 1 / (1 + 2 * 19 / 20) < alone["upper"]
    assert "after at most 0 infections, is 0.3" in cli(*line.split(), "--overwrite").out
    assert "Add stochastic" in cli("simulate", "sir", "--replicates", 5).err
