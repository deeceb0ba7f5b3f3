import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxepi as je

T = np.linspace(-5, 45, 201)


@pytest.mark.parametrize("knots", [2, 5, 14])
def test_knots_against_numpy_and_scipy(knots):
    rng = np.random.default_rng(knots)
    times, values = np.sort(rng.uniform(0, 40, knots)), rng.uniform(0, 1, knots + 1)
    np.testing.assert_array_equal(
        je.Steps(times, values)(T), values[np.searchsorted(times, T, side="right")]
    )
    values = values[1:]
    np.testing.assert_allclose(je.Linear(times, values)(T), np.interp(T, times, values))
    # Repeating the end values gives SciPy's curve level ends too.
    padded = PchipInterpolator([-99, *times, 99], [values[0], *values, values[-1]])
    np.testing.assert_allclose(je.Smooth(times, values)(T), padded(T))


def test_a_step_takes_its_new_value_at_the_switch():
    assert je.Steps([30], [1, 2])(30.0) == 2


def test_seasonal_and_decay():
    np.testing.assert_allclose(je.Seasonal(2, 0.5, 40, 10)([10, 20, 30, 50]), [3, 2, 1, 3])
    half = np.log(2) / 0.1
    np.testing.assert_allclose(je.Decay(3, 0.1, final=1, start=5)([0, 5, 5 + half]), [3, 3, 2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.Steps([1, 2], [1, 2]), "needs 3 values"),
        (lambda: je.Steps([2, 1], [1, 2, 3]), "must increase"),
        (lambda: je.Steps(1, [1, 2]), "list of 1 or more"),
        (lambda: je.Steps([400, 401], [0, 1, 0], period=365), "within one cycle"),
        (lambda: je.Steps([360, 370], [0, 1, 2], period=365), "within one cycle"),
        (lambda: je.Steps([1], [0, 1], period=0), "above 0"),
        (lambda: je.Linear([1, 1], [1, 2]), "must increase"),
        (lambda: je.Smooth([1], [1]), "2 or more"),
        (lambda: je.Seasonal(1, 1.5), "between 0 and 1"),
        (lambda: je.Seasonal(1, 0.5, period=0), "one cycle"),
        (lambda: je.Decay(1, -1), "at least 0"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


def test_steps_repeat():
    days = np.arange(-400, 800.0)
    campaign = je.Steps([100, 101], [0, 0.1, 0], period=365)
    np.testing.assert_array_equal(days[campaign(days) > 0], [-265, 100, 465])
    holiday = je.Steps([360, 367], [1, 0, 1], period=365)
    np.testing.assert_array_equal(holiday(days) == 0, (days - 360) % 365 < 7)
    np.testing.assert_array_equal(je.Steps([5], [1, 2], period=7)(days), 1 + (days % 7 >= 5))
