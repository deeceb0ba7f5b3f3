import itertools
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.path import Path

import jaxepi as je
from jaxepi.core.symbolic.expression import parse
from jaxepi.report.diagram import figure, svg, tex, tikz
from jaxepi.report.diagram.scene import scene_of
from jaxepi.report.diagram.typesetting import Typesetter
from tests.report import drawn


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    models = {"wards": drawn.wards(tmp_path_factory.mktemp("models"))[0]}
    models |= {"structured": drawn.structured(), "water": je.models.CATALOGUE["sirp"]()}
    return {name: scene_of(model) for name, model in models.items()}


def shafts(ax):
    """Each arrow as Matplotlib draws it, in pixels."""
    paths = (
        p.get_transform().transform_path(p.get_path()) for p in ax.patches if type(p) is PathPatch
    )
    return [Path(path.to_polygons(closed_only=False)[0]) for path in paths]


def labels(scene):
    return {
        arrow[:2]: " ".join("".join(run.text for run in text.line) for text in label).replace(
            "\u2009", ""
        )
        for arrow, _, label in scene.arrows
    }


@pytest.mark.parametrize("name", ["wards", "structured", "water"])
def test_nothing_in_a_diagram_lies_on_anything_else(scenes, name):
    ax = figure.draw(scene := scenes[name], None)
    ax.figure.draw_without_rendering()
    texts = [text.get_window_extent() for text in ax.texts]
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, FancyBboxPatch)]
    assert len(boxes) == len(scene.compartments)
    assert len(arrows := shafts(ax)) == len(scene.arrows)
    names, rest = texts[: len(scene.names)], texts[len(scene.names) :]
    assert all(any(box.count_contains(text.corners()) == 4 for box in boxes) for text in names)
    assert all(ax.figure.bbox.count_contains(text.corners()) == 4 for text in texts)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(rest + boxes, 2))
    for box in rest + [box.padded(-2) for box in boxes]:
        assert not any(arrow.intersects_bbox(box, filled=False) for arrow in arrows)
    # Each of these can be drawn with no crossing.
    assert not any(a.intersects_path(b, filled=False) for a, b in itertools.combinations(arrows, 2))


def test_people_move_to_the_right_in_layers(scenes):
    at = {one.name: box.centre for one, box in scenes["wards"].compartments}
    assert at["S"].real < at["E"].real < at["I_severe"].real <= at["H"].real
    assert at["E"].real < at["R"].real
    assert len({place.imag for place in at.values()}) > 1


def test_arrows_carry_their_rates_and_a_long_one_is_written_underneath(scenes):
    found = labels(scenes["wards"])
    assert len(found) == len({flow[:2] for flow in drawn.WARDS})
    assert (found[None, "S"], found["R", "S"], found["H", None]) == ("Λ", "ωRR", "(δ+μ)H")
    assert found["I_severe", "H"] == "f1"
    key = ["".join(run.text for run in text.line) for text in scenes["wards"].key]
    assert key[0].startswith("f1=η")
    assert key[-2].startswith("N=S+V")
    assert key[-1].startswith("force=β(")


def test_pulses_stages_groups_and_triggers(scenes):
    scene = scenes["structured"]
    assert [one.name for one, _ in scene.compartments] == list("SEIR")
    assert [arrow[:2] for arrow, *_ in scene.arrows if arrow.is_pulse] == [("S", "R")]
    assert labels(scene)["S", "R"] == "0.3S"
    words = " ".join(text.line[0].text for text in scene.texts)
    for expected in ("3 stages", "ageing", "at time 10, then every 365", "when I rises to 10"):
        assert expected in words


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("beta_H * S * I / N", r"\beta_{H}\,SI/N"),
        ("a / b * c / d", "ac/(bd)"),
        ("a / (b / c)", "ac/b"),
        ("a - (b - c) + -d", "a-(b-c)+(-d)"),
        ("(a^b)^k1 * 2e-5", r"(a^{b})^{k_{1}}\,(2\times10^{-5})"),
        ("-(a + b)^2 * 3", r"(-(a+b)^{2})\cdot3"),
        ("lam * lambda", r"\mathit{lam}\,\mathit{lambda}"),
        ("if(t <= 3, μ, 0)", r"\mathrm{if}(t\leq3,\,\mu,\,0)"),
    ],
)
def test_typeset_rates_mean_what_was_written(rate, expected):
    tree = parse(rate).tree
    line = Typesetter(tree.names).expression(tree)
    assert tex.mathematics(line, str).replace(" ", "") == f"${expected}$"


def test_labels_stay_text_in_svg_and_tikz(scenes):
    root = ElementTree.fromstring(svg.as_svg(scenes["structured"]))
    text = " ".join("".join(one.itertext()) for one in root.findall("{*}text"))
    assert all(label in text for label in drawn.MARKUP)
    picture = tikz.as_picture(scenes["structured"])
    assert r"\$\textbackslash{}input\{x\}\$ 50\% \#1" in picture
    assert r"\input" not in picture


def test_a_diagram_is_saved_by_its_ending_and_never_over_another(tmp_path):
    model, starts = (
        je.models.SIR(),
        {"svg": b"<svg", "tikz": b"\\begin{tikz", "tex": b"\\documentc"},
    )
    for ending, start in (starts | {"pdf": b"%PDF"}).items():
        je.save_diagram(model, path := tmp_path / f"sir.{ending}")
        with pytest.raises(je.InputError, match="exists"):
            je.save_diagram(je.models.SEIRS(), path)
        assert path.read_bytes().startswith(start)
    before = (tmp_path / "sir.svg").read_text(encoding="utf-8")
    je.save_diagram(model, tmp_path / "sir.svg", overwrite=True)
    assert (tmp_path / "sir.svg").read_text(encoding="utf-8") == before
    with pytest.raises(je.InputError, match=r"\.tikz"):
        je.save_diagram(model, tmp_path / "sir.docx")
    with pytest.raises(je.InputError, match="Expected a model"):
        je.plot_diagram("sir")
    assert len(list(tmp_path.iterdir())) == 4


def test_type_shrinks_with_the_axes_given():
    _, (wide, narrow) = plt.subplots(1, 2, figsize=(4, 4), width_ratios=[2, 1])
    sizes = [je.plot_diagram(je.models.SIR(), ax).texts[0].get_size() for ax in (wide, narrow)]
    np.testing.assert_allclose(sizes[0], 2 * sizes[1])
