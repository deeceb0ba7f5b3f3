import runpy
from pathlib import Path

import matplotlib.pyplot as plt


def test_example(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "forecast.py"))
    forecast, scores = script["main"](tmp_path / "fan.png")
    plt.close("all")
    assert forecast.paths.shape == (2000, 4, 1, 6)
    assert scores.relative_wis_log < 0.9
    assert 0.85 < scores.coverage[95] < 1
    assert (tmp_path / "fan.png").stat().st_size > 50_000
