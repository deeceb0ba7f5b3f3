import pandas as pd
import pytest

from tests.analysis.written import EXAMPLES


def test_json_and_files(cli, tmp_path):
    table, picture = tmp_path / "branches.csv", tmp_path / "branches.png"
    flags = "--vary", "beta=0.1:0.8", "--json", "--out", table, "--plot", picture
    fold, crossing = cli("bifurcate", EXAMPLES / "backward.toml", *flags).json["points"]
    assert (fold["type"], fold["value"]) == ("fold", pytest.approx(2 / 9))
    assert fold["state"] == pytest.approx({"S": 750, "I": 250})
    assert (crossing["type"], crossing["direction"]) == ("transcritical", "backward")
    assert list(pd.read_csv(table)) == ["branch", "step", "beta", "S", "I", "stability"]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_range_without_a_bifurcation_says_so(cli):
    assert "no bifurcations" in cli("bifurcate", "sis", "--vary", "beta=3:4").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give one --vary"),
        (["--vary", "beta=1:2", "--vary", "c=1:2"], "Give one --vary"),
        (["--vary", "beta=1:2:5"], "beta=0.1:2"),
        (["--vary", "beta=1:2", "--show", "X"], "Unknown compartment"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, words):
    run = cli("bifurcate", "sis", *arguments)
    assert run.status == 2
    assert words in run.err
