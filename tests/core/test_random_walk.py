import numpy as np
import pytest

import jaxepi as je
from jaxepi.core.random_walk import RandomWalk


def test_a_path_is_a_line_through_its_steps():
    values = np.random.default_rng(0).uniform(0.1, 1, 12)
    ts = np.linspace(-5, 50, 221)
    expected = np.interp(ts, 3 * np.arange(13), [0.4, *values])
    np.testing.assert_allclose(RandomWalk(0.4, every=3, values=values)(ts), expected, rtol=1e-12)


def test_a_walk_with_no_path_stays_level():
    np.testing.assert_array_equal(RandomWalk([0.3, 0.1])(50.0), [0.3, 0.1])


def test_a_path_keeps_to_its_parameters_bounds():
    with pytest.raises(je.InputError, match="between 0 and 1"):
        je.models.SIRVaccination(phi1=RandomWalk(0.5, values=[1.5]))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"every": 0}, "time between steps"),
        ({"step": -1}, "at least 0"),
        ({"every": [7, 14]}, "one number"),
        ({"values": 0.3}, "must be a list"),
        ({"values": [[0.3, 0.2]]}, "shape of initial"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(je.InputError, match=message):
        RandomWalk(0.3, **fields)
