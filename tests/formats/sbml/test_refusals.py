import codecs
import re
import sys

import pytest

import jaxepi as je
from jaxepi.formats.document import to_document


def doubling(made):
    made.function("f0", "lambda(x, x + x)")
    for i in range(1, 30):
        made.function(f"f{i}", f"lambda(x, f{i - 1}(f{i - 1}(x)))")
    made.rule("k", "f29(X)")


def idle_calls(made):
    made.function("f0", "lambda(x, x)")
    for i in range(1, 40):
        made.function(f"f{i}", f"lambda(x, f{i - 1}(f{i - 1}(x)))")
    made.rule("k", "f39(X)")


def computed_stoichiometry(made):
    made.model.getReaction(0).getProduct(0).setId("n")
    made.initial("n", "2")


REFUSED = {
    "event e0: Delays": lambda m: m.event("time > 1", delay="2", k="1"),
    "trigger depends on X": lambda m: m.event("X > 5", k="1"),
    "trigger depends on k": lambda m: m.event("time > k", k="k + 7"),
    "value for k depends on X": lambda m: m.event("time > 1", k="X"),
    "priority depends on X": lambda m: m.event("time > 1", priority="X", k="1"),
    "changes the compartment v": lambda m: (
        m.compartment("v", 1, Constant=False).rule("k", "v").event("time > 1", v="2")
    ),
    "species by way of k": lambda m: m.event("time > 1", X="k", k="2"),
    "species by way of X": lambda m: m.event("time > 1", X="2 * X").event("time > 1", X="X + 1"),
    "form of trigger": lambda m: m.event("sin(time) > 0", k="1"),
    "algebraic rule": lambda m: m.fill(m.model.createAlgebraicRule(), "k - 1"),
    "Constraints": lambda m: m.fill(m.model.createConstraint(), "X > 0"),
    "reaction r1: Fast": lambda m: m.reaction("X ->", "1", Fast=True),
    "no kinetic law": lambda m: m.model.getReaction(0).unsetKineticLaw(),
    "'delay'": lambda m: m.rule("k", "delay(X, 1)"),
    "'factorial'": lambda m: m.rule("k", "factorial(time)"),
    "infinity": lambda m: m.rule("k", "INF"),
    "Unknown id 'x'. Did you mean 'X'": lambda m: m.rule("k", "x"),
    "Unknown function 'g'": lambda m: m.rule("k", "g(X)"),
    "function f needs": lambda m: m.function("f", "lambda(a, b, a)").rule("k", "f(X)"),
    "may not call itself": lambda m: m.function("f", "lambda(a, f(a))").rule("k", "f(X)"),
    "20,000 parts": doubling,
    "nest more than 200": lambda m: m.rule("k", "exp(" * 300 + "X" + ")" * 300),
    "computed stoichiometry": computed_stoichiometry,
    "defined by one another": lambda m: m.parameters(a=1).rule("a", "k").initial("k", "a"),
    "two rules": lambda m: m.rule("k", "1").slope("k", "1"),
    "id k is defined twice": lambda m: m.parameters(k=2),
    "a is marked as constant": lambda m: m.parameters(constant=True, a=1).rule("a", "2"),
    "a reaction cannot change it": lambda m: m.slope("X", "1"),
    "a has no value": lambda m: m.parameters(a=None).rule("k", "a"),
    "Y has no value": lambda m: m.species("Y"),
    "v has no value or size": lambda m: m.compartment("v", None).species("Y", 1, Compartment="v"),
    "starting value of Y is -1": lambda m: m.species("Y", -1),
    "whose size changes": lambda m: (
        m.compartment("v", 1, Constant=False).slope("v", "1").species("Y", 1, Compartment="v")
    ),
    "1,001 parameters": lambda m: m.parameters(**{f"p{i}": 1 for i in range(1000)}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_named(probe, message):
    made = probe("k", (3, 1)).parameters(k=1)
    REFUSED[message](made)
    with pytest.raises(je.InputError, match=re.escape(message)):
        made.load()


def test_calls_that_multiply_and_leave_a_small_formula_are_stopped(probe, monkeypatch):
    monkeypatch.setattr("jaxepi.formats.sbml.mathml.MOST_PARTS_IN_ALL", 3000)
    idle_calls(made := probe("k").parameters(k=1))
    with pytest.raises(je.InputError, match="limit of 3,000 parts"):
        made.load()


def test_rate_of_is_named(probe):
    with pytest.raises(je.InputError, match="rateOf"):
        probe("rateOf(X)").load()


def package(name, required):
    space = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return f'<sbml xmlns:{name}="{space}" {name}:required="{required}" '


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml ', "DOCTYPE and entity"),
        ("<sbml ", package("novel", "true"), "package 'novel'"),
        ("<sbml ", package("comp", "false"), "package 'comp'"),
        ("<sbml ", "<html ", "<html>, not SBML"),
        ('level="3"', 'level="1"', "Level 1"),
        ('version="2">', 'version="9">', "not valid SBML"),
        ("</sbml>", "", "not valid XML"),
        ("<plus/>", "<sum/>", "sum"),
        ("<plus/>", "<plus/>" + "<cn>1</cn>" * 20_000, "20,000 parts"),
        ("symbols/time", "symbols/tide", "not valid SBML"),
        ('value="0.5"', 'value="0,5"', "Line 14 is not valid SBML"),
        ("<listOfRules>", "<listOfSurprises/><listOfRules>", "listOfSurprises"),
        ("</sbml>", "</sbml>" + " " * 10_000_000, "over 10 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_faulty_files(example, tmp_path, old, new, message):
    path = tmp_path / "faulty.xml"
    path.write_text(example.read_text().replace(old, new))
    with pytest.raises(je.InputError, match=re.escape(message)):
        je.load_model(path)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-2").encode("iso-8859-2"),
        lambda text: text.partition("\n")[2].encode(),
        lambda text: f"\n  {text}".encode(),
        lambda text: text.replace("<sbml ", package("novel", "false")).encode(),
    ],
)
def test_files_as_they_are_saved(example, tmp_path, saved):
    path = tmp_path / "saved.SBML"
    path.write_bytes(saved(example.read_text().replace("<model ", '<model name="Łódź" ')))
    expected = to_document(*je.load_model(example)) | {"name": "Łódź"}
    assert to_document(*je.load_model(path)) == expected


LAYOUT = '<p:listOfLayouts><p:layout p:id="a"/></p:listOfLayouts></model>'


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("layout", "</model>", LAYOUT), ("render", "", ""), ("fbc", "<species ", '<species p:x="0" ')],
)
def test_level_two_with_a_package_that_changes_nothing(probe, name, old, new):
    made = probe("3 * X", (2, 4))
    expected = to_document(*made.load())
    text = made.path.read_text().replace(old, new)
    made.path.write_text(
        text.replace(
            "<sbml ", package(name, "false").replace(f"{name}:", "p:").replace(f":{name}=", ":p=")
        )
    )
    assert to_document(*je.load_model(made.path)) == expected
    if old:
        space = "http://www.sbml.org/sbml/level3/version1/comp/version1"
        made.path.write_text(text.replace("<sbml ", f'<sbml xmlns:p="{space}" '))
        with pytest.raises(je.InputError, match="package 'comp'"):
            je.load_model(made.path)


def test_a_missing_extra_says_how_to_install_it(example, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(je.InputError, match=r"pip install .*\[sbml\]"):
        je.load_model(example)
    with pytest.raises(je.InputError, match=r"pip install .*\[sbml\]"):
        je.save_model(je.models.SIR(), {"S": 1}, tmp_path / "sir.xml")


def test_a_misspelt_infected_compartment(cli, example):
    run = cli("models", example, "--infected", "i")
    assert run.status == 2
    assert "Did you mean 'I'" in run.err
