"""Runs the code of the README and of every docs page, top to bottom, as a reader would."""

import re
import shlex
import shutil
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxepi import JaxepiWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(python|sh|toml)(?: title="([^"]+)")?\n(.*?)^```', re.S | re.M)


def steps(page):
    """Python blocks, `jaxepi` commands, and files that a block names with title="..."."""
    for language, title, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            yield "file", (title, code)
        elif language == "python":
            yield "python", code
        elif language == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            yield from (("command", line) for line in lines if line.startswith("jaxepi "))


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=lambda page: page.name)
def test_page_runs(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("default", JaxepiWarning)
    namespace = {"__name__": __name__}
    for kind, content in steps(page):
        if kind == "file":
            Path(content[0]).write_text(content[1], encoding="utf-8")
        elif kind == "python":
            exec(compile(content, page.name, "exec"), namespace)
        else:
            run = cli(*shlex.split(content, comments=True)[1:])
            assert run.status == 0, f"{content}\n{run.err}"
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
