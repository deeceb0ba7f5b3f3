import numpy as np
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi.inference.observation.delays import as_delay
from jaxepi.inference.observation.reporting import Reporting, weekday_factors

DELAYS = {
    "gamma(5, 2)": stats.gamma(6.25, scale=0.8),
    "gamma(0.7, 1/2)": stats.gamma(1.96, scale=0.25 / 0.7),
    "log-normal(10, 5)": stats.lognorm(np.sqrt(np.log(1.25)), scale=10 / np.sqrt(1.25)),
}


@pytest.mark.parametrize(("text", "reference"), DELAYS.items())
def test_weights_split_each_delay_between_its_neighbours(text, reference):
    delay = as_delay(text)
    step, weights = delay.step, delay.weights()
    for k in (0, 1, 4, 9):
        ends = (max(k - 1, 0) * step, (k + 1) * step)
        share = integrate.quad(
            lambda s, k=k: reference.pdf(s) * (1 - abs(s / step - k)), *ends, points=[k * step]
        )
        assert weights[k] == pytest.approx(share[0], rel=2e-4, abs=1e-9)
    assert weights @ np.arange(len(weights)) * step == pytest.approx(reference.mean(), rel=1e-3)
    assert as_delay(delay.written()) == delay


def test_a_table_is_used_as_it_is():
    assert as_delay([0.2, 0, 0.8]).weights() == pytest.approx([0.2, 0, 0.8])
    assert as_delay([1]).weights() == pytest.approx([1])


def test_completeness_belongs_to_the_last_times():
    times = np.array([1.0, 2, 3, 3, 4])
    listed = Reporting("n", completeness=[0.9, 0.6])
    assert list(listed._completeness_at(times)) == [1, 1, 0.9, 0.9, 0.6]
    # With an exponential delay, a day that closed a ago is 1 - exp(-a) (1 - 1/e) complete.
    found = Reporting("n", completeness="gamma(1, 1)")._completeness_at(times, times - 1)
    assert found == pytest.approx(1 - np.exp(times - 4) * (1 - 1 / np.e), rel=1e-3)


def test_weekday_factors_average_one():
    assert weekday_factors([2, 2, 1, 1, 0, 0]) == pytest.approx([2, 2, 1, 1, 1, 0, 0])


def test_a_reporting_is_rebuilt_from_what_it_writes():
    options = {"delay": [0.5, 0.5], "weekday": True, "share": 0.3, "completeness": "gamma(2, 1)"}
    reporting = Reporting(["a", "b"], likelihood="negbin", **options)
    assert Reporting(**reporting._written()) == reporting
    assert Reporting("a")._written() == {"column": "a"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 5}, r"gamma\(mean, sd\)"),
        ({"delay": "gama(5, 2)"}, "Did you mean 'gamma'"),
        ({"delay": "gamma(5, 0)"}, "positive mean"),
        ({"delay": [1, 2, 1]}, "sum to 4"),
        ({"share": 30}, "write 30% as 0.3"),
        ({"share": "fit"}, "Did you mean 'fitted'"),
        ({"completeness": [0.6, 0.9]}, "oldest first"),
        ({"weekday": "yes"}, "true, false or"),
    ],
)
def test_bad_reporting_is_named(options, message):
    with pytest.raises(je.InputError, match=message):
        Reporting("cases", **options)
