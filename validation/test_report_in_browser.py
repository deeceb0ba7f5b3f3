"""The HTML report and the SVG diagram, as Chromium shows them."""

import itertools
import os
import shutil

import pytest

import jaxepi as je
from tests.report import drawn

_QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
_QUIET += ["--disable-background-networking", "--disable-component-update"]
_TITLE = "<script>document.title = 'run'</script> & " + "long" * 30


@pytest.fixture(scope="module")
def browser():
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (program := next(filter(None, programs), None)) is None:
        pytest.skip("there is no chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    # Chromium's sandbox cannot start as root. Everyone else keeps it.
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=_QUIET, chromium_sandbox=not is_root
        )


@pytest.fixture(scope="module")
def folder(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    drawn.wards(folder)
    path = folder / "wards.toml"
    path.write_text(f'name = "{_TITLE}"\n{path.read_text()}')
    model, init = je.load_model(path)
    je.analyze(model, init).save(folder / "report.html")
    je.save_diagram(model, folder / "wards.svg")
    je.save_diagram(drawn.structured(), folder / "structured.svg")
    return folder


def opened(browser, path, width):
    """The page, which must have complained of nothing and asked for nothing but itself."""
    page, complaints, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert not complaints
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    return page


def boxes(page, selector):
    script = "all => all.map(one => one.getBoundingClientRect().toJSON())"
    return page.eval_on_selector_all(selector, script)


@pytest.mark.parametrize("width", [360, 1280])
def test_the_report(browser, folder, width):
    page = opened(browser, folder / "report.html", width)
    assert page.title() == page.inner_text("h1") == f"Analysis of {_TITLE}"
    assert page.evaluate("document.documentElement.scrollWidth") <= width

    # The diagram, the time series, the elasticities, the phase portrait and the bifurcations.
    decoded = page.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth > 0)")
    assert decoded == [True] * 5
    assert all(box["width"] > 300 and box["height"] > 100 for box in boxes(page, "img"))

    formulas = page.locator("math").all_text_contents()
    assert sum("′=" in text for text in formulas) == 7
    assert any(text.startswith("R0=") and "β" in text for text in formulas)
    # Typeset, and not run together as text: each numerator is over its denominator.
    above, below = boxes(page, "mfrac > :first-child"), boxes(page, "mfrac > :last-child")
    assert above
    assert sum(box["bottom"] for box in above) < sum(box["top"] for box in below)

    targets = page.eval_on_selector_all("nav a", "all => all.map(one => one.hash)")
    assert len(targets) > 5
    assert all(page.locator(target).count() == 1 for target in targets)


@pytest.mark.parametrize("name", ["wards", "structured"])
def test_no_text_of_a_diagram_meets_another_in_the_browsers_fonts(browser, folder, name):
    page = opened(browser, folder / f"{name}.svg", 1280)
    (frame,), texts = boxes(page, "svg"), boxes(page, "text")
    assert len(texts) > 12
    assert all(frame["left"] <= text["left"] < text["right"] <= frame["right"] for text in texts)
    for a, b in itertools.combinations(texts, 2):
        across = min(a["right"], b["right"]) - max(a["left"], b["left"])
        down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
        # The browser's boxes include the font's leading.
        assert across <= 0 or down < 0.25 * min(a["height"], b["height"])
