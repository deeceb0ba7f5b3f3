"""Each work's script runs, draws its figure, and prints what the work printed."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

PRINTED = {
    "huapaya": ["R0 0.6152", "peak 16710 on day 33", "R0 5.9626", "peak 53078 on day 11"],
    "madrigal": ["forward transcritical at beta = 2.000000", "stable at I1 = 1.94"],
    "gadvay": ["beta/N 0.0022, gamma 0.442", "endemic S 229.36, I 66.1"],
    "gonzalez": ["S 0.6154, I 0.2137, R 0.1709", "1/R0 = 0.71918"],
    "olarte": ["g = 0.7893", "g = 0.8689"],
}


@pytest.mark.parametrize("work", PRINTED)
def test_script(work, tmp_path, monkeypatch, capsys):
    script = Path(__file__).parents[1] / "examples" / f"{work}.py"
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "figure.png")])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    out = capsys.readouterr().out
    assert [text for text in PRINTED[work] if text not in out] == []
    assert (tmp_path / "figure.png").stat().st_size > 50_000
