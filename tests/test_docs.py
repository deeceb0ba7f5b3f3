"""The README and every docs page work as written. tests/pages.py says how each block is tried."""

import re

import pytest

import jaxepi as je
from tests import pages

SLOW = {"bifurcations.md", "control.md", "particle-filters.md", "surveillance.md", "sweeps.md"}


def each(chosen, slow=()):
    marked = [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in slow else ())
        for page in chosen
    ]
    return pytest.mark.parametrize("page", marked)


@each([page for page in pages.PAGES if pages.blocks_of(page)], SLOW)
def test_page_runs(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages.run(page, cli, slow=False)


@each(pages.PAGES)
def test_no_block_escapes(page):
    assert [block.refusal for block in pages.blocks_of(page) if block.refusal] == []


@each(pages.TUTORIALS)
def test_a_tutorial_holds_only_what_the_site_runs(page):
    kinds = {(block.language, *block.options) for block in pages.blocks_of(page)}
    assert kinds == {("python",), ("text",)}


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {je.__version__}\n" in (pages.ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {je.__version__}\n" in (pages.ROOT / "CHANGELOG.md").read_text("utf-8")


@each(pages.PAGES + pages.TUTORIALS)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "text",
    [
        "```py\nx = 1\n```",
        "```\nx = 1\n```",
        "- item\n  ~~~console\n  $ jaxepi demo\n  ~~~",
        "```text\njaxepi demo\n```",
        "```sh\ncd examples && jaxepi demo\n```",
        "```python skip\nx = 1\n```",
    ],
)
def test_a_block_that_would_escape_is_refused(text):
    (block,) = pages.blocks(text)
    assert block.refusal


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("1. item\n   ```python\n   1 / 0\n   ```", ZeroDivisionError),
        ("```python slow\nx = (\n```", SyntaxError),
        ("```toml\nbeta = \n```", ValueError),
        ("```sh\njaxepi models --no-such-flag\n```", AssertionError),
        ('```sh needs="SLURM"\nsbatch --wrap "jaxepi sweep sir --outt a"\n```', AssertionError),
    ],
)
def test_a_wrong_block_fails(text, error, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (page := tmp_path / "page.md").write_text(text)
    with pytest.raises(error):
        pages.run(page, cli, slow=False)
