import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import jaxepi as je
from jaxepi.report import style
from tests.report import drawn

# Normal sight, protanopia, deuteranopia and tritanopia on linear RGB: Machado, Oliveira and
# Fernandes's matrices at severity 1.
SIGHT = [
    np.eye(3),
    [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
]
X = np.linspace(0, 1, 200)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("sight", SIGHT)
def test_the_colours_stay_apart_for_every_reader(sight):
    rgb = np.array([to_rgb(colour) for colour in style.COLOURS])
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = np.array([[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])
    xyz = np.clip(linear @ np.transpose(sight), 0, 1) @ to_xyz.T
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(lab, 2)) > 15


def test_every_compartment_has_a_look_of_its_own():
    names = [f"{letter}{k}" for letter in "RIVESQ" for k in range(5)]
    assert len({tuple(style.compartment_style(names, name).values()) for name in names}) == 30


def test_a_compartment_keeps_its_colour_from_figure_to_figure():
    model = je.models.SIR()
    solution = je.simulate(model, {"S": 99, "I": 1}, np.arange(5.0))
    colours = [line.get_color() for line in solution.plot().lines]
    ax = solution.plot("R", ax=solution.plot("R"))
    assert [line.get_color() for line in ax.lines] == [colours[2]] * 2
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    boxes = je.plot_diagram(model).patches[:3]
    assert [box.get_edgecolor()[:3] for box in boxes] == [*map(to_rgb, colours)]


@pytest.mark.parametrize("layout", ["constrained", None])
@pytest.mark.parametrize(
    ("draw", "is_inside"),
    [
        (lambda ax: ax.plot(X, np.where(X < 0.5, np.nan, X), X, X, label="rising"), True),
        (lambda ax: ax.plot(X, np.sin(90 * X), label="everywhere"), False),
        (lambda ax: ax.fill_between(X, 0, 1, label="a band"), False),
        (lambda ax: ax.bar([0, 1, 2], [1, 3, 3], 1, label="bars"), True),
        (lambda ax: ax.scatter(*np.meshgrid(X[::5], X[::5]), s=4, label="points"), False),
    ],
)
def test_a_legend_covers_nothing(draw, is_inside, layout):
    _, ax = plt.subplots(layout=layout, figsize=(4, 3), dpi=50)
    draw(ax)
    style.legend(ax)
    drawn.check_legends(ax.figure)
    assert (ax.get_legend().get_window_extent().x1 < ax.bbox.x1) == is_inside
