import json
import re
from pathlib import Path

import libsbml
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.symbolic.expression import parse
from jaxepi.core.symbolic.printing import as_text
from jaxepi.formats.document import from_document, to_document
from jaxepi.models import CATALOGUE

SCHEDULES = [
    je.Steps([10, 20.5], [0.5, 0.1, 1 / 3]),
    je.Steps(np.arange(1, 100) / 3, np.arange(100) / 7),
    je.Steps([6, 8], [0.5, 0.1, 0.3], period=10),
    je.Steps([8, 12], [0.5, 0.1, 0.5], period=9.5),
    je.Steps([-2, 1], [0.5, 0.1, 0.5], period=9.5),
    je.Linear([5, 10, 30], [0.5, 0.1, 0.3]),
    je.Smooth([5, 10, 20, 30], [0.5, 0.3, 0.1, 0.3]),
    je.Seasonal(0.5, 0.2, 30, -4),
    je.Decay(0.5, 0.1, 0.2, 12),
]


def assert_valid(path):
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    problems = map(document.getError, range(document.getNumErrors()))
    # Models have no units, and libSBML remarks on that.
    about_units = (libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, libsbml.LIBSBML_CAT_MODELING_PRACTICE)
    serious = [p for p in problems if not (p.isWarning() and p.getCategory() in about_units)]
    assert [problem.getMessage() for problem in serious] == []


def plain(model, init):
    """The document, without the brackets that change nothing."""
    document = to_document(model, init)
    for flow in document["flows"]:
        flow["rate"] = as_text(parse(flow["rate"]).tree)
    return document


def assert_round_trip(model, init, path):
    je.save_model(model, init, path)
    assert_valid(path)
    assert plain(*je.load_model(path)) == plain(model, init)


def without_annotation(path):
    path.write_text(re.sub("<annotation>.*</annotation>", "", path.read_text(), flags=re.DOTALL))
    return je.load_model(path)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue_comes_back_exactly(name, tmp_path):
    case = je.models.scenario(name)
    assert_round_trip(case.model, case.init, tmp_path / "model.xml")


@pytest.mark.parametrize("schedule", SCHEDULES, ids=lambda schedule: type(schedule).__name__)
def test_schedules_come_back_and_their_rules_say_the_same(schedule, tmp_path):
    model, path = je.models.SIR(beta=schedule), tmp_path / "model.xml"
    assert_round_trip(model, {"S": 9, "I": 1}, path)
    ruled, y = without_annotation(path)[0], np.array([9.0, 1, 0])
    assert "beta" not in ruled.parameters
    for t in (0.0, 7.0, 10.0, 17.3, 26.0, 99.0):
        np.testing.assert_allclose(ruled.vector_field(t, y), model.vector_field(t, y), rtol=1e-12)


def test_edits_made_elsewhere_beat_the_annotation(tmp_path):
    path = tmp_path / "model.xml"
    je.save_model(je.models.SIR(beta=je.Steps([10], [0.5, 0.125])), {"S": 9, "I": 1}, path)
    path.write_text(path.read_text().replace("0.125", "0.25"))
    assert je.load_model(path)[0].beta.values.tolist() == [0.5, 0.25]
    path.write_text(path.read_text().replace("<lt />", "<gt />"))
    assert je.load_model(path)[0].vector_field(0.0, [9, 1, 0])[0] == pytest.approx(-0.25 * 0.9)


def test_awkward_names_and_every_function(tmp_path):
    rate = "min(β, beta, 1e-30) * sqrt(É) + if(t >= 2, log(time), -abs(É)^2) / max(exp(1), tan(2))"
    document = {
        "format": 2,
        "name": '2 <towns> & "more"\x07',
        "infected": ["É"],
        "environment": ["population"],
        "compartments": {"population": 1 / 3, "É": 1e-300},
        "parameters": {"β": {"value": -1, "min": "-inf", "max": 3}, "beta": 0.1, "time": 2},
        "let": {"感染": "sin(t) - cos(β) - tanh(floor(beta)) * mod(t - 1, 2 * beta)"},
        "flows": [
            {"name": "beta", "to": "É", "rate": rate, "infection": True},
            {"name": "beta", "from": "population", "to": "É", "rate": "感染", "infection": False},
            {"name": "", "from": "É", "rate": "1"},
        ],
    }
    assert_round_trip(*from_document(document), tmp_path / "model.xml")


def test_an_imported_model_can_be_saved_in_either_format(example, tmp_path):
    model, init = je.load_model(example, infected=["I"])
    assert_valid(example)
    assert_round_trip(model, init, tmp_path / "again.xml")
    je.save_model(model, init, tmp_path / "again.toml")
    assert plain(*je.load_model(tmp_path / "again.toml")) == plain(model, init)


def test_groups_are_refused(tmp_path):
    model = je.stratify(je.models.SIR(), labels=["a", "b"], contacts=np.eye(2), name="age")
    with pytest.raises(je.InputError, match=r"groups \(age\)"):
        je.save_model(model, {"S": 1}, tmp_path / "model.xml")
    assert list(tmp_path.iterdir()) == []


def test_a_random_walk_is_refused(tmp_path):
    with pytest.raises(je.InputError, match=r"random walk\. Save the model as \.toml"):
        je.save_model(je.models.SIR(beta=RandomWalk(0.3)), {"S": 1}, tmp_path / "model.xml")


def test_the_second_format_is_written_only_where_it_is_needed(tmp_path):
    model, init = je.load_model(Path(__file__).with_name("format_2.xml"))
    assert [float(model.beta(t)) for t in (99, 100.5, 101, 465.5)] == [0, 0.1, 0, 0.1]
    for version, saved in ((2, model), (1, model.replace(beta=je.Steps([1], [2, 3])))):
        je.save_model(saved, init, path := tmp_path / f"{version}.xml")
        assert f'"format": {version}' in path.read_text()


def test_the_first_format_of_the_annotation_still_opens():
    model, init = je.load_model(Path(__file__).with_name("format_1.xml"))
    document = to_document(model, init)
    assert (model.name, model.infected, model.environment) == ("water", ("I", "W"), ("W",))
    steps = {"schedule": "steps", "times": [10], "values": [0.5, 0.1], "max": 2}
    assert document["parameters"] == {"β": steps}
    assert [(flow["name"], flow.get("infection")) for flow in document["flows"]] == [
        ("by water", None),
        ("shedding", True),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"format": 3, "new": 1}), "Upgrade jaxepi"),
        ('{"format": 1, "schedules": {"b": {"schedule": "steps", "period": "p"}}}', "format 2"),
        (json.dumps({"format": 1, "infected": [1]}), "wrong kind"),
        ("[" * 100_000, "cannot be read"),
    ],
    ids=["newer", "understated", "mistyped", "deep"],
)
def test_a_faulty_annotation(example, tmp_path, text, message):
    note = f'<annotation><j:model xmlns:j="urn:jaxepi:sbml">{text}</j:model></annotation>'
    path = tmp_path / "model.xml"
    path.write_text(example.read_text().replace("<listOfComp", f"{note}<listOfComp"))
    with pytest.raises(je.InputError, match=message):
        je.load_model(path)
