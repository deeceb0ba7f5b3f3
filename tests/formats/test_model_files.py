import hashlib
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import events, inputs, structure
from jaxepi.formats.document import from_document, to_document
from jaxepi.formats.files import fit_table
from jaxepi.models import CATALOGUE, SIR, scenario

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-1.toml"
TEXT = """\
format = 1
name = "sir"
infected = ["I"]

[compartments]   # in order, with starting values
S = 762
I = 1
R = 0

[parameters]
beta = 1.67
gamma = 0.44

[let]
N = "S + I + R"

[[flows]]
name = "infection"   # optional
from = "S"
to = "I"
rate = "beta * S * I / N"

[[flows]]
from = "I"
to = "R"
rate = "gamma * I"
"""
GROUP = "[[groups]]\nlabels = [1]\ncontacts = [[1]]\n"
Y = np.array([700.0, 50, 13])
SLOPE = [-1.67 * 700 * 50 / 763, 1.67 * 700 * 50 / 763 - 22, 22]


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        (tmp_path / "m.toml").write_bytes(text.encode(encoding))
        return je.load_model(tmp_path / "m.toml", **options)

    return from_text


def test_a_file_is_an_ordinary_model(load):
    model, init = load(TEXT)
    assert init == {"S": 762, "I": 1, "R": 0}
    assert (model.name, model.beta, model.replace(beta=2).beta) == ("sir", 1.67, 2)
    assert structure.flow_names(model) == ["infection", "I_to_R"]
    np.testing.assert_allclose(model.vector_field(0, Y), SLOPE)
    np.testing.assert_array_equal(model.vector_field(0, 0 * Y), 0)
    assert load(TEXT, infected=["I", "R"])[0].infected == ("I", "R")


def test_a_file_takes_the_same_operations_as_python(load):
    programs = [jax.make_jaxpr(type(m).vector_field)(m, 0.0, Y) for m in (load(TEXT)[0], SIR())]
    from_file, from_python = (sorted(e.primitive.name for e in p.eqns) for p in programs)
    assert from_file == from_python


def test_a_formula_cannot_be_set(load):
    with pytest.raises(je.InputError, match="N is a formula"):
        load(TEXT)[0].replace(N=5)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("beta", "β").replace("gamma =", "\u00b5 =").replace("gamma *", "\u03bc *"),
        TEXT.replace("beta", "lambda").replace("gamma * I", "(gamma^2 * I**2)^0.5"),
        TEXT.replace("0.44", '"11/25"').replace('["I"]', '"I"'),
        TEXT.replace('N = "S + I + R"', 'N = "S + rest"\nrest = """I\n  + R"""'),
        "\ufeff" + TEXT.replace("\n", "\r\n").replace(" = ", "\u00a0=\t"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("gamma", "recuperacio\u0301n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_files_as_people_write_them(load, text, encoding):
    np.testing.assert_allclose(load(text, encoding)[0].vector_field(0, Y), SLOPE)


def test_a_legacy_code_page(load):
    with pytest.warns(je.JaxepiWarning, match="Windows-1252"):
        model, _ = load(TEXT.replace('"sir"', '"población"'), "cp1252")
    assert model.name == "población"


@pytest.mark.parametrize(
    ("old", "new", "line", "advice"),
    [
        ("gamma * I", "gama * I", 26, "Did you mean 'gamma'"),
        ("gamma * I", "gamma I", 26, r"Write \* to multiply"),
        ("gamma * I", "__import__('os').getcwd()", 26, "Unknown function"),
        ('"gamma * I"', "gamma * I", 26, "in quotes"),
        ('"gamma * I"', "“gamma * I”", 26, "straight quotes"),
        ('to = "R"', 'to = "r"', 25, "Did you mean 'R'"),
        ('to = "R"', 'too = "R"', 25, "Did you mean 'to'"),
        ('to = "R"', 'to = "I"', 23, "moves nothing"),
        ('to = "R"', 'to = "R"\ninfection = true', 26, "Add it to `infected`"),
        ('rate = "gamma * I"', "", 23, "no rate"),
        ("0.44", "-0.44", 12, "min = -inf"),
        ("0.44", "0,44", 12, "decimals with a point"),
        ("0.44", ".44", 12, "both sides"),
        ("0.44", "nan", 12, "finite"),
        ("0.44", "true", 12, "must be a number"),
        ("0.44", "[1, 2]", 12, r"no \[\[groups\]\]"),
        ("0.44", '"beta / 2"', 12, r"belong in \[let\]"),
        ("0.44", "{ value = 2, max = 1 }", 12, "between 0 and 1"),
        ("0.44", '{ schedule = "step" }', 12, "Did you mean 'steps'"),
        ("0.44", '{ schedule = "steps", times = [1], values = [1] }', 12, "needs 2 values"),
        ("0.44", "[" * 999 + "]" * 999, 12, "nest more than 16"),
        ("gamma = ", "a." * 999 + "a = ", 12, "nest more than 16"),
        ("gamma = ", "beta = ", 12, "each key once"),
        ("gamma = ", "S = ", 12, r"in \[compartments\] already"),
        ("gamma = ", "t = ", 12, "is the time"),
        ("I = 1", "I = -1", 7, "at least 0"),
        ("I = 1", "I = [1, 2]", 7, "one number"),
        ("S + I + R", "S + N", 15, "N uses N"),
        ('N = "S + I + R"', "", 21, r"under \[let\]"),
        ('["I"]', '["J"]', 3, "Unknown compartment"),
        ("[parameters]", "[parameter]", 10, "Did you mean 'parameters'"),
        ("format = 1", "```toml\nformat = 1", 1, "Remove the lines"),
        ("format = 1", 'format = "1"', 1, "no quotes"),
        ("format = 1", "format = 3\nnovelty = 1", 1, "Upgrade jaxepi"),
        ("[let]", GROUP + 'infector = ["N"]\n[let]', 17, "N is a formula"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_an_error_shows_the_line_and_the_remedy(load, old, new, line, advice):
    text = TEXT.replace(old, new)
    with pytest.raises(je.InputError, match=advice) as caught:
        load(text)
    assert f"line {line}:\n    {text.splitlines()[line - 1][:100]}" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (TEXT.replace("format = 1", ""), "put `format = 1`"),
        ("format = 1", r"\[compartments\] table"),
        (TEXT + "#" * 2_000_000, "over 2 MB"),
        (TEXT + '[[flows]]\nto = "S"\nrate = 1\n' * 1000, "limit is 1,000"),
        ("PK\x03\x04\x14\x00\x06 and more of an archive", "not a text file"),
    ],
    ids=range(5),
)
def test_files_that_are_refused_whole(load, text, advice):
    with pytest.raises(je.InputError, match=advice):
        load(text)


@pytest.mark.slow
def test_the_solvers_land_on_a_switch_written_with_if(load):
    text = TEXT.replace("gamma * I", "if(t < gamma, 0, if(t - 0.01 < gamma, 100, 0)) * I")
    model, init = load(text.replace("1.67", "0").replace("0.44", "500"))
    assert je.simulate(model, init, [0, 1000])["I"][-1] == pytest.approx(np.exp(-1))
    swept = je.sweep(model, init, [0, 1000], {"gamma": [1, 999.995]})
    np.testing.assert_allclose(swept["final"][:, 1], np.exp([-1, -0.5]), rtol=1e-5)


def same_model(model, init, other, other_init):
    y0 = inputs.initial_state(model, init)
    np.testing.assert_array_equal(inputs.initial_state(other, other_init), y0)
    assert (other.infected, other.environment, other.groups) == (
        model.infected,
        model.environment,
        model.groups,
    )
    assert structure.flows_of(other) == structure.flows_of(model)
    assert [other._bounds(p) for p in other.parameters] == [
        model._bounds(p) for p in model.parameters
    ]
    y = np.random.default_rng(0).uniform(1, 9, y0.size)
    # Without jit, scalar operations compile once for all models.
    field = eqx.filter_jit(type(model).vector_field) if model.groups else type(model).vector_field
    slopes = [[field(m, np.asarray(t), y) for t in (0.0, 4.0, 12.0)] for m in (model, other)]
    np.testing.assert_allclose(*slopes, rtol=1e-13)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue_round_trips(name, tmp_path):
    case = scenario(name)
    je.save_model(case.model, case.init, tmp_path / "m.toml")
    same_model(case.model, case.init, *je.load_model(tmp_path / "m.toml"))
    with pytest.raises(je.InputError, match="exists"):
        je.save_model(case.model, case.init, tmp_path / "m.toml")


def test_format_1_opens_whole_and_round_trips(tmp_path):
    class Everything(je.Model):
        beta: float = 0.0
        gamma: float = 0.0
        kappa: float = 0.0
        shed: float = 0.0
        decay: float = 0.0
        wane: float = 0.0
        cover: float = je.parameter(0.25, bounds=(0, 1))
        shift: float = je.parameter(-0.5, bounds=(-np.inf, np.inf))
        compartments = ("S", "I", "R", "W")
        infected = ("I", "W")
        environment = ("W",)

        def flows(self, t, y):
            risk = self.beta * y.I / y.total + self.kappa * y.W / (1 + y.W)
            return [
                je.Flow("infection", "S", "I", (1 - self.cover) * y.S * risk),
                je.Flow("I_to_R", "I", "R", self.gamma * y.I),
                je.Flow("R_to_S", "R", "S", self.wane * jnp.exp(self.shift) * y.R),
                je.Flow("into_W", None, "W", self.shed * y.I),
                je.Flow("out_of_W", "W", None, self.decay * y.W),
            ]

    base = Everything(
        je.Steps([10], [0.3, 0.1]),
        [0.1, 0.2],
        je.Seasonal(0.01, 0.5, 20, 5),
        je.Linear([0, 10], [1, 2]),
        je.Smooth([0, 10], [0.5, 0.25]),
        je.Decay(0.1, 0.2, 0.01, 2),
    )
    model = je.connect(
        je.stratify(base, [[3, 1], [0.5, 2]], labels=["young", "old"], name="age"),
        [[0, 0.01], [0.02, 0]],
        labels=["Quito", "Loja"],
        name="town",
        transit=0.1,
        exit_screening=0.2,
        entry_screening=[0.3, 0.4],
        quarantine_recovery=0.1,
        quarantine_death=0.01,
    )
    init = {"S": [[900, 500], [300, 200]], "I": [1, 0], "Q": 2}
    same_model(model, init, *je.load_model(FIXTURE))
    je.save_model(model, init, tmp_path / "m.toml")
    same_model(model, init, *je.load_model(tmp_path / "m.toml"))
    strict = json.loads(json.dumps(to_document(model, init), allow_nan=False))
    assert to_document(*from_document(strict)) == strict
    assert strict["format"] == 1


def test_format_1_is_written_as_the_first_release_wrote_it(tmp_path):
    """A stored sweep resumes only if this text is the same."""
    je.save_model(*je.load_model(FIXTURE), tmp_path / "m.toml")
    digest = hashlib.sha256((tmp_path / "m.toml").read_text(encoding="utf-8").encode())
    assert digest.hexdigest().startswith("db7be7bd8cdb6b34")


@pytest.mark.parametrize(
    ("old", "new", "feature"),
    [
        ("gamma * I", "mod(t, 7) * I", r"mod\(\)"),
        ("S + I + R", "floor(S)", r"floor\(\)"),
        ("0.44", '{ schedule = "steps", times = [1], values = [1, 2], period = 7 }', "period"),
        ("0.44", '{ schedule = "random_walk", initial = 1 }', "random walk"),
        ("[let]", GROUP + 'infectee = "beta"\n[let]', "infectee"),
        ("[let]", GROUP + 'infector = ["beta"]\n[let]', "infector"),
        ("[let]", "[fit]\n[let]", "fit"),
    ],
    ids=range(7),
)
def test_what_is_new_asks_for_format_2(load, old, new, feature):
    with pytest.warns(je.JaxepiWarning, match=f"{feature}.*Put `format = 2`"):
        model, init = load(TEXT.replace(old, new))
    assert to_document(model, init)["format"] == (1 if feature == "fit" else 2)


def test_format_2_opens_whole_and_round_trips(tmp_path):
    path = FIXTURE.with_name("model-2.toml")
    model, init = je.load_model(path)
    s, v, i = y = np.array([[900.0, 500], [90, 50], [10, 30]])
    # Day 465.5 is in the second campaign and on a weekday, and the walk has come to rest.
    force = np.array([[3, 1], [0.5, 2]]) @ (0.2 * np.array([2, 1]) * i / y.sum(axis=0))
    cases, through, doses = force * s, np.array([0, 0.7]) * force * v, 0.1 * 2 * s
    expected = [0.1 * i - cases - doses, doses - through, cases + through - 0.1 * i]
    np.testing.assert_allclose(eqx.filter_jit(model.vector_field)(465.5, y), expected)
    assert (fit_table(path), fit_table(FIXTURE)) == ({"free": ["beta"]}, {})
    je.save_model(model, init, tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text().startswith("format = 2\n")
    assert eqx.tree_equal(je.load_model(tmp_path / "m.toml")[0], model)


def test_format_2_holds_stages_ageing_and_events():
    model, init = je.load_model(FIXTURE.with_name("model-2-events.toml"))
    assert model.compartments == ("S", "I_1", "I_2", "I_3", "R", "closed")
    assert model.ageing.tolist() == [1 / 15, 0]
    y = inputs.initial_state(model, init)
    after, _ = eqx.filter_jit(events.apply_pulses)(model, 100.0, y, np.ones(2, bool))
    np.testing.assert_allclose(after, [180, 500, 3, 3, 0, 0, 0, 0, 720, 0, 0, 0])
    assert events.next_times(model, 101.0)[0] == 465
    assert events.gaps(model, 0.0, y).tolist() == pytest.approx([2 / 1402 - 0.05])


def test_text_survives_saving(load, tmp_path):
    name = 'a "quoted" \\ β\nname\x7f'
    model, init = load(
        TEXT.replace('"sir"', json.dumps(name)).replace("\x7f", r"\u007f").replace("beta", "β")
    )
    je.save_model(model, init, tmp_path / "again.toml")
    again, _ = je.load_model(tmp_path / "again.toml")
    assert (again.name, list(again.parameters)) == (name, ["β", "gamma"])
