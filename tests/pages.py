"""Reads the fenced blocks of the README and the docs, and runs them as a reader would.

| fence                    | what is done with it                                             |
|--------------------------|------------------------------------------------------------------|
| python, sh               | run, top to bottom, in one namespace and folder for each page    |
| ... title="NAME"         | written to that file                                             |
| toml, json               | parsed                                                           |
| python slow, sh slow     | run by `make validate` only, so no other block may rely on it    |
| ... needs="a cluster"    | cannot run here: Python is compiled, and flags are looked up     |
| text                     | output or a formula, never code                                  |

The tutorials are run by `make docs` instead, which shows their output.
"""

import json
import re
import shlex
import shutil
import tomllib
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

from jaxepi import JaxepiWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
_FENCE = re.compile(r"^( *)(`{3,}|~{3,}) *(\w*)(.*?)\n(.*?)^ *\2", re.S | re.M)
_PARSERS = {"toml": tomllib.loads, "json": json.loads}
# CI itself installs the package and runs these targets.
_SETUP = ("make ", "pip install ")


class Block(NamedTuple):
    language: str
    options: dict[str, str]
    code: str

    @property
    def lines(self):
        lines = (line.strip() for line in self.code.replace("\\\n", " ").splitlines())
        return [line for line in lines if line and not line.startswith("#")]

    @property
    def refusal(self):
        """Why this block would escape the tests, if it would."""
        if unknown := set(self.options) - {"title", "slow", "needs"}:
            return f"unknown option {unknown.pop()}"
        if "title" in self.options or self.language in ("python", *_PARSERS):
            return None
        if self.language == "text":
            is_code = re.search(r"^(\$ |>>> |jaxepi \w|import \w|[\w, ]+ = je\.)", self.code, re.M)
            return "code fenced as text" if is_code else None
        if self.language != "sh":
            return f"fenced as {self.language!r}: use python, sh, toml, json or text"
        others = [line for line in self.lines if not line.startswith(("jaxepi ", *_SETUP))]
        return f"cannot run {others[0]!r}" if others and not self.options.get("needs") else None


def blocks(text):
    for indent, _, language, info, code in _FENCE.findall(text):
        options = dict(word.partition("=")[::2] for word in shlex.split(info))
        yield Block(language, options, re.sub(f"(?m)^{indent}", "", code))


def blocks_of(page):
    return list(blocks(page.read_text(encoding="utf-8")))


def run(page, cli, *, slow):
    """Go through a page in the current folder."""
    shutil.copytree(ROOT / "examples", "examples")
    warnings.simplefilter("default", JaxepiWarning)
    namespace = {"__name__": __name__}
    for block in blocks_of(page):
        is_run = "needs" not in block.options and (slow or "slow" not in block.options)
        if block.language in _PARSERS:
            _PARSERS[block.language](block.code)
        if "title" in block.options:
            Path(block.options["title"]).write_text(block.code, encoding="utf-8")
        elif block.language == "python":
            code = compile(block.code, page.name, "exec")
            if is_run:
                exec(code, namespace)
        elif block.language == "sh":
            for line in block.lines:
                if not is_run:
                    _look_up_flags(line, cli)
                elif line.startswith("jaxepi "):
                    found = cli(*shlex.split(line, comments=True)[1:])
                    assert found.status == 0, f"{line}\n{found.err}"
    plt.close("all")


def _look_up_flags(line, cli):
    for command, rest in re.findall(r"\bjaxepi ([a-z]+)(.*)", line):
        flags, shown = re.compile(r"--[\w-]+"), cli(command, "--help")
        assert shown.status == 0, line
        assert set(flags.findall(rest)) <= set(flags.findall(shown.out)), line
