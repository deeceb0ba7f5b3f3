"""One script in examples/ is run here, and the others in validation/."""

import pkgutil
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(name, folder, monkeypatch):
    script, figure = str(EXAMPLES / f"{name}.py"), folder / "figure.png"
    monkeypatch.setattr(sys, "argv", [script, str(figure)])
    found = runpy.run_path(script, run_name="__main__")
    plt.close("all")
    assert figure.stat().st_size > 50_000
    return found


@pytest.mark.slow
def test_huapaya_prints_what_the_work_printed(tmp_path, monkeypatch, capsys):
    run_example("huapaya", tmp_path, monkeypatch)
    printed = ["R0 0.6152", "peak 16710 on day 33", "R0 5.9626", "peak 53078 on day 11"]
    out = capsys.readouterr().out
    assert [text for text in printed if text not in out] == []


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_every_name_that_a_script_uses_exists(script):
    names = set(re.findall(r"\bje\.([\w.]*\w)", script.read_text(encoding="utf-8")))
    assert names
    for name in names:
        pkgutil.resolve_name(f"jaxepi:{name}")
