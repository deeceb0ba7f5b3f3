"""Makes the reference: a page of docstrings for each row of api.md, and the commands' own help.

On every page, a public name in code, such as `je.fit`, becomes a link to its entry.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_API = Path(__file__).resolve().parents[1] / "api.md"
_CODE = re.compile(r"^```.*?^```|^#[^\n]*|\[[^\]\n]*\]\(|`(?P<name>[^`\n]+)`", re.S | re.M)


def _topics() -> dict[str, list[str]]:
    """The public names under each title."""
    rows = re.findall(r"^\| \[(.+?)\]\(.*?\) \|(.*)", _API.read_text(encoding="utf-8"), re.M)
    return {title: re.findall(r"`([\w.]+)`", names) for title, names in rows}


def _address(title: str) -> str:
    return f"reference/{title.lower().replace(' ', '-')}.md"


def _help_of_commands() -> str:
    import typer.main

    from jaxepi.cli.app import build

    group, parts = typer.main.get_command(build()), []
    root = group.make_context("jaxepi", [], resilient_parsing=True, terminal_width=90)
    for name, command in group.commands.items():
        context = command.make_context(name, [], parent=root, resilient_parsing=True)
        parts.append(f"\n## jaxepi {name}\n\n```text\n{command.get_help(context)}\n```\n")
    return "".join(parts)


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    section[1:1] = [{"Functions and classes": [_address(title) for title in _topics()]}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for title, names in _topics().items():
        entries = "".join(f"\n::: jaxepi.{name}\n" for name in names)
        files.append(File.generated(config, _address(title), content=f"# {title}\n{entries}"))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    public = {name for names in _topics().values() for name in names}
    prefix = "" if page.file.src_uri == "api.md" else "je."
    targets = {prefix + name: f"jaxepi.{name}" for name in public}

    def link(found: re.Match[str]) -> str:
        target = targets.get((found["name"] or "").partition("(")[0])
        return f"[{found[0]}][{target}]" if target else found[0]

    linked = _CODE.sub(link, markdown)
    return linked + _help_of_commands() if page.file.src_uri == "commands.md" else linked
