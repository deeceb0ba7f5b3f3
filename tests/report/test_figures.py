import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.cli.output import OutputOptions
from jaxepi.models import SIR

HOSTILE = ["$\\bad{$", "_<b>x</b>"]
INIT = {"S": 99, "I": 1}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_labels_stay_text_in_figures_pages_and_spreadsheets(tmp_path):
    model = je.stratify(SIR(), np.eye(2), labels=HOSTILE)
    solution = je.simulate(model, INIT, np.arange(5.0))
    ax = solution.plot("I")
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), solution["I"][:, 1])
    np.testing.assert_allclose(solution.plot().lines[0].get_ydata()[0], 198)
    assert "&lt;b&gt;x" in model._repr_html_()
    assert "<td>198</td>" in solution._repr_html_()
    assert repr(solution).startswith("SIR by group at 5 times from 0 to 4")
    OutputOptions().table(lambda: pd.DataFrame({"=1+1": [2]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith(",'=1+1")


def test_a_heat_map_has_its_axes_right_and_the_threshold_on_the_diagonal():
    grid = je.Grid({"beta": np.linspace(0.1, 2, 9), "I": [1, 2], "gamma": np.linspace(1, 0.2, 5)})
    results = je.sweep(SIR(), INIT, [0, 1], grid, "r0")
    ax = je.plot_sweep(results, "r0", I=2)
    mesh, contour = ax.collections
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("beta", "gamma")
    np.testing.assert_allclose(
        mesh.get_array(), np.linspace(0.1, 2, 9) / np.linspace(0.2, 1, 5)[:, None]
    )
    line = contour.get_paths()[0].vertices
    np.testing.assert_allclose(line[:, 0], line[:, 1], atol=0.03)
    (curve,) = je.plot_sweep(results, "r0", I=1, gamma=1).lines
    np.testing.assert_allclose(curve.get_ydata(), curve.get_xdata())
    with pytest.raises(je.InputError, match="Choose one gamma"):
        je.plot_sweep(results, "r0")


def test_bands():
    bands = je.quantile_bands(SIR(beta=0), INIT, [0, 1], {"gamma": [1, 2, 3]})
    ax = je.plot_bands(bands, compartment="I")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, np.exp(-2)], rtol=1e-5)
    assert [t.get_text() for t in ax.get_legend().get_texts()] == [
        "2.5% to 97.5%",
        "25% to 75%",
        "median",
    ]
    with pytest.raises(je.InputError, match="compartment='S'"):
        je.plot_bands(bands)
