import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxepi as je
from tests.analysis import written


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return np.column_stack(line.get_data_3d() if ax.name == "3d" else line.get_data())


def test_the_phase_plane_has_its_field_and_an_orbit_that_settles():
    ax = je.equilibria(je.models.SIRS(beta=0.4, gamma=0.2, mu=0.2), {"S": 99, "I": 1}).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "I")
    np.testing.assert_allclose(drawn(ax, "stable"), [[50, 25]])
    np.testing.assert_allclose(drawn(ax, "orbit")[[0, -1]], [[99, 1], [50, 25]], rtol=1e-3)
    assert "dS/dt = 0" in ax.get_legend_handles_labels()[1]


def test_three_compartments_give_a_projection():
    found = je.equilibria(je.models.SEIRS(), {"S": 0.999, "I": 0.001})
    expected = [found[1].state[name] for name in "SEI"]
    np.testing.assert_allclose(drawn(found.plot("S", "E", "I"), "stable"), [expected])
    with pytest.raises(je.InputError, match="two or three"):
        found.plot("S")


def test_stable_is_solid_and_unstable_is_dashed():
    ax = je.bifurcate(*written.example("backward"), {"beta": (0.1, 0.8)}).plot()
    for line in (line for line in ax.lines if len(line.get_xdata()) > 5):
        beta, infected = line.get_xydata()[len(line.get_xdata()) // 2]
        is_stable = infected > 250 if infected else beta < 0.5
        assert line.get_linestyle() == ("-" if is_stable else "--")
    assert {line.get_linestyle() for line in ax.lines} >= {"-", "--"}
