"""Runs the tutorials as the site is built, and puts in what they print and draw.

After a block of Python, a `text` block stands for what it prints, and an image for its figure. A
comment `<!-- check: EXPRESSION -->` holds the prose to the results. A warning fails the build.

The Markdown keeps the output of an earlier run, so that it reads well in the repository. Run this
file to renew that, for every tutorial or for any pages that are named. With `TUTORIALS=stored`, the
build runs nothing and shows what is kept.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import Files

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "docs" / "tutorials"
_STEP = re.compile(
    r"^(?P<source>```python\n(?P<code>.*?)^```\n)"
    r"(?P<printed>\n```text\n.*?^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?"
    r"|^<!-- check: (?P<claim>.*?) -->$",
    re.S | re.M,
)


def run(page: Path) -> tuple[str, dict[str, bytes]]:
    """The page with fresh output, and each of its pictures by name."""
    import matplotlib.pyplot as plt

    from jaxepi import JaxepiWarning

    plt.switch_backend("agg")
    namespace: dict[str, object] = {"__name__": "__main__"}
    pictures = {}

    def renew(step: re.Match[str]) -> str:
        if step["claim"]:
            if not eval(step["claim"], namespace):
                raise AssertionError(f"{page.name} says what is not so: {step['claim']}")
            return step[0]
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(step["code"], page.name, "exec"), namespace)
        if step["picture"]:
            if not plt.get_fignums():
                raise AssertionError(f"Nothing in {page.name} draws {step['picture']}")
            plt.gcf().savefig(drawn := io.BytesIO(), format="png", dpi=110, bbox_inches="tight")
            pictures[step["picture"]] = drawn.getvalue()
        plt.close("all")
        printed = re.sub(r"(?m) +$", "", stream.getvalue()).strip("\n")
        shown = f"\n```text\n{printed}\n```\n" if step["printed"] else ""
        return step["source"] + shown + (step["image"] or "")

    text = page.read_text(encoding="utf-8")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="error", category=JaxepiWarning),
    ):
        shutil.copytree(ROOT / "examples", "examples")
        return _STEP.sub(renew, text), pictures


def on_files(files: Files, config: MkDocsConfig) -> None:
    if os.environ.get("TUTORIALS") == "stored":
        return
    for page in sorted(FOLDER.glob("*.md")):
        text, pictures = run(page)
        for name, content in {page.name: text, **pictures}.items():
            files.src_uris[f"tutorials/{name}"].content_bytes = (
                content.encode() if isinstance(content, str) else content
            )


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(FOLDER.glob("*.md")):
        text, pictures = run(page)
        page.write_text(text, encoding="utf-8")
        for name, content in pictures.items():
            (page.parent / name).write_bytes(content)
