"""Fits Markdown that is written for the repository to the site.

The README and its neighbours become pages. A link to a script in examples/ leads to a page with its
source, and a link to a module of the package to a page with its docstring.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
_FROM_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
_LINK = re.compile(r"^```.*?^```|(?<=\]\()(?!https?:)(?P<target>[^)#\s]+)", re.S | re.M)
_FOR_TESTS = re.compile(r'(?m)^( *```\w+) (?:slow|needs=".*")$')


def _targets(markdown: str, folder: str) -> dict[str, str]:
    """Each link as it is written, and as a path from the repository's root."""
    written = filter(None, (found["target"] for found in _LINK.finditer(markdown)))
    return {target: posixpath.normpath(posixpath.join(folder, target)) for target in written}


def _folder(file: File) -> str:
    is_from_root = file.src_uri in _FROM_ROOT.values()
    return "" if is_from_root else posixpath.dirname(f"docs/{file.src_uri}")


def _address(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path in _FROM_ROOT:
        return _FROM_ROOT[path]
    return f"source/{path.replace('/__init__', '')}" + ("" if path.endswith(".ipynb") else ".md")


def _page(path: str) -> str:
    text = (ROOT / path).read_text(encoding="utf-8")
    if path.endswith(".ipynb"):
        return text
    if path.startswith("jaxepi/"):
        title, _, body = str(ast.get_docstring(ast.parse(text))).partition("\n")
        return f"# {title.partition(':')[0].rstrip('.')}\n{body}\n"
    return f"# {path}\n\n````{Path(path).suffix[1:]}\n{text}````\n"


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name, address in _FROM_ROOT.items():
        files.append(File.generated(config, address, abs_src_path=str(ROOT / name)))
    pages = files.documentation_pages()
    linked = {path for f in pages for path in _targets(f.content_string, _folder(f)).values()}
    for path in sorted(linked - set(_FROM_ROOT)):
        if not path.startswith("docs/"):
            files.append(File.generated(config, _address(path), content=_page(path)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here, targets = posixpath.dirname(page.file.src_uri), _targets(markdown, _folder(page.file))

    def relink(found: re.Match[str]) -> str:
        target = found["target"]
        return posixpath.relpath(_address(targets[target]), here or ".") if target else found[0]

    markdown = _FOR_TESTS.sub(r"\1", _LINK.sub(relink, markdown))
    return markdown.replace("```\n\n```text\n", "```\n\n```{.text .output}\n")
