import re
from html.parser import HTMLParser

import pytest

from tests.analysis import written
from tests.analysis.written import EXAMPLES
from tests.reference import COMPUTED


def test_json_has_the_fixed_keys(cli):
    found, expected = cli("analyze", "gadvay-vital", "--json").json, COMPUTED["gadvay-vital"]
    assert found["r0"] == pytest.approx(expected["r0"])
    for one, other in zip(found["equilibria"], expected["equilibria"], strict=True):
        assert one["state"] == pytest.approx(other["state"])
        assert one["eigenvalues"] == [pytest.approx(pair) for pair in other["eigenvalues"]]
        assert one["stability"] == other["stability"]
    assert found["thresholds"]["beta"]["value"] == pytest.approx(0.4421 + 0.0625)
    assert found["major_outbreak"]["chance"] == {"I": pytest.approx(1 - 1 / expected["r0"])}


def test_the_terminal_says_it_is_a_search_and_names_a_continuum(cli):
    run = cli("analyze", "sir", "--set", "beta=1", "--set", "gamma=0.25", "--time-limit", 0)
    assert run.status == 0
    for words in ("R0 is 4:", "numerical search", "continuum", "not proofs", "epidemic ends after"):
        assert words in run.out
    assert "starts a major outbreak with a chance of 75%" in run.out


def test_the_json_of_a_lockdown_keeps_r0_and_says_when_it_holds(cli, tmp_path):
    flows = "S > I: if(t < 9, 1.17, 0.5)*S*I/(S + I)", "I > S: I"
    (model := tmp_path / "model.toml").write_text(written.text("I", {"S": 9, "I": 1}, {}, *flows))
    run = cli("analyze", model, "--json", "--time-limit", 0)
    assert (run.json["r0"], run.json["periodic_r0"]) == (pytest.approx(1.17), None)
    assert all("held at their values at t = 0" in text for text in (run.json["notes"][0], run.err))
    assert cli("analyze", model, "--time-limit", 0, "--at", 0).err == ""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]


def test_the_report_needs_no_network_and_keeps_text_as_text(cli, tmp_path):
    text = (EXAMPLES / "backward.toml").read_text(encoding="utf-8")
    text = text.replace('"sis_treatment"', '"<script>$a</script>"').replace("treatment", "<b>x$")
    (model := tmp_path / "model.toml").write_text(text, encoding="utf-8")
    report = tmp_path / "report.html"
    assert cli("analyze", model, "--report", report, "--time-limit", 60).status == 0
    page = Page(text := report.read_text(encoding="utf-8"))
    assert page.tags.count("img") == 5
    assert "mfrac" in page.tags
    assert not {"script", "link", "b"} & set(page.tags)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not re.search(r"https?:|url\(", text)
    assert "backward" in text
    again = cli("analyze", model, "--report", report)
    assert (again.status, report.read_text(encoding="utf-8")) == (2, text)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--time-limit", "-1"], "time limit"),
        (["--report", "report.pdf"], "Use .html"),
        (["--vary", "bta=0:1"], "Did you mean"),
        (["--until", "0"], "positive"),
        (["--at", "nan"], "finite"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, words):
    run = cli("analyze", "sir", *arguments)
    assert (run.status, run.out) == (2, "")
    assert words in run.err
