"""Diagrams of many models, and their TikZ as LaTeX compiles it."""

import itertools
import shutil
import subprocess

import numpy as np
import pytest

import jaxepi as je
from jaxepi.report.diagram.scene import scene_of
from tests.report import drawn


def odd_names(folder):
    flows = [("Sé", "I_1_a", "β * Sé * I_1_a^k_1^2 / 1e6"), ("I_1_a", "_R", "if(t >= 2, Γ_x, -ο)")]
    values = {"β": 1, "k_1": 1, "Γ_x": 1, "ο": 0}
    return drawn.written(folder / "odd.toml", flows, ["I_1_a"], values)[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make", [lambda folder: drawn.wards(folder)[0], lambda _: drawn.structured(), odd_names]
)
def test_the_tikz_compiles_to_one_page(make, tmp_path):
    model = make(tmp_path)
    je.save_diagram(model, tmp_path / "diagram.png")
    je.save_diagram(model, tmp_path / "diagram.tex")
    if not shutil.which("pdflatex"):
        pytest.skip("there is no pdflatex on PATH")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "diagram.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300, check=False)
    log = (tmp_path / "diagram.log").read_text(errors="replace")
    assert run.returncode == 0, log
    assert "(1 page" in log
    assert not any(fault in log for fault in ("Overfull", "Missing character", "invalid in math"))


@pytest.mark.parametrize(("count", "extra"), [(1, 0), (2, 2), (5, 8), (9, 8), (14, 10), (30, 12)])
def test_random_models_keep_their_labels_and_boxes_clear(count, extra, tmp_path):
    rng, names = np.random.default_rng(count), [f"X{i}" for i in range(count)]
    ends = [(names[rng.integers(max(0, i - 3), i)], names[i]) for i in range(1, count)]
    ends += [tuple(map(str, rng.choice(names, 2, replace=False))) for _ in range(extra)]
    flows = [(a, b, f"k{i} * {a}") for i, (a, b) in enumerate(ends)]
    flows += [(None, "X0", "b"), *((name, None, f"mu * {name}") for name in names)]
    values = {"b": 1, "mu": 1, **{f"k{i}": 1 for i in range(len(ends))}}
    scene = scene_of(drawn.written(tmp_path / "m.toml", flows, [], values)[0])
    boxes = [box for _, box in scene.compartments]
    labels = [text.box for *_, label in scene.arrows for text in label]
    assert len(labels) == len({flow[:2] for flow in flows})
    assert not any(a.meets(b) for a, b in itertools.combinations(boxes + labels, 2))
    points = np.concatenate([route.samples() for _, route, _ in scene.arrows])
    assert not any(box.holds(points, -1).any() for box in boxes + labels)
