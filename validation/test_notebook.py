"""The notebook for a hosted GPU runs, at a small size, on whatever device is here."""

import json
import shlex
from pathlib import Path

from jaxepi.bench import timing

NOTEBOOK = Path(__file__).parents[1] / "examples" / "gpu.ipynb"


def test_every_cell_runs(cli, capsys, monkeypatch):
    monkeypatch.setattr(timing, "_MOST_REPEATS", 1)
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    install, *codes = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert install.startswith("%pip install")
    namespace = {}
    for code in codes:
        if code.startswith("!jaxepi "):
            run = cli(*shlex.split(code.format(**namespace))[1:])
            assert (run.status, run.out.count(timing.BEST)) == (0, 3), run.err
        else:
            exec(code, namespace)
            namespace["members"] = 31
    assert "final size relation" in capsys.readouterr().out
