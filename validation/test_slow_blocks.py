"""The docs pages that have blocks marked slow, run whole."""

import pytest

from tests import pages

SLOW = [p for p in pages.PAGES if any("slow" in block.options for block in pages.blocks_of(p))]


@pytest.mark.parametrize("page", SLOW, ids=lambda page: page.name)
def test_page_runs(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages.run(page, cli, slow=True)
