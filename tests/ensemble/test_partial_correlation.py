import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxepi as je


def swept(inputs, **outputs):
    coordinates = {name: ("member", values) for name, values in inputs.items()}
    variables = {name: (("member", "time")[: y.ndim], y) for name, y in outputs.items()}
    return xr.Dataset(variables, coordinates, {"varied": json.dumps([*inputs])})


def test_it_is_the_correlation_of_the_ranks_residuals():
    a, b, c, noise = np.random.default_rng(0).random((4, 200))
    inputs = {"a": a, "b": a + b, "c": c}
    y = np.exp(3 * a) - 9 * (a + b) + 4 * noise
    found = je.prcc(swept(inputs, y=y, only_a=a**3, still=0 * a))
    ranks = stats.rankdata(np.column_stack([*inputs.values(), y]), axis=0)
    for i, name in enumerate(inputs):
        others = np.column_stack([np.ones(200), np.delete(ranks, [i, 3], axis=1)])
        left = ranks[:, [i, 3]] - others @ np.linalg.lstsq(others, ranks[:, [i, 3]])[0]
        estimate, low, high = found["y"].sel(parameter=name).values
        assert estimate == pytest.approx(np.corrcoef(left.T)[0, 1])
        assert low < estimate < high
    # Fisher's interval for no correlation is 2 * 1.96 / sqrt(n - 5) wide.
    assert high - low == pytest.approx(0.28, rel=0.2)
    assert found["only_a"].sel(bound="estimate").values == pytest.approx([1, 0, 0])
    assert found["still"].isnull().all()
    ax = je.plot_sensitivity(found, "y")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "b", "a"]
    assert ax.patches[1].get_width() == found["y"].sel(parameter="b", bound="estimate") < 0
    plt.close(ax.figure)


def test_failed_members_and_inputs_in_step_are_not_passed_over():
    a = np.linspace(0, 1, 30)
    with pytest.warns(je.JaxepiWarning, match="missing for some members"):
        assert je.prcc(swept({"a": a}, y=np.where(a > 0.9, np.nan, a)))["y"].isnull().all()
    with pytest.raises(je.InputError, match="in step"):
        je.prcc(swept({"a": a, "b": a**2}, y=a))


def test_the_orbit_diagram_leaves_out_the_start():
    results = swept({"a": np.array([1.0, 2])}, trajectory=np.array([[9.0, 3, 3], [9, 2, 4]]))
    ax = je.plot_orbit_diagram(results)
    assert ax.lines[0].get_xydata().tolist() == [[1, 3], [1, 3], [2, 2], [2, 4]]
    plt.close(ax.figure)
