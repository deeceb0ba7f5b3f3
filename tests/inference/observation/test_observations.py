import numpy as np
import pytest

import jaxepi as je
from jaxepi.inference.observation import likelihoods, observations, quantities, series

NEW = "incidence(infection)"


def record(quantity, times, values, origin=None, interval=None):
    cases = je.Cases(times, np.array(values, float)[:, None], ("n",))
    observed = series.parse(je.models.SIR(), {quantity: je.Reporting("n")}, likelihoods.Poisson())
    return observations.observations_of(cases, observed, origin=origin, interval=interval, rules={})


def test_prevalence_starts_at_the_first_row():
    found = record("I", [5, 6, 9], [1, 2, 3])
    assert (found.origin, list(found.times), found.count) == (5, [0, 1, 4], 3)
    assert list(record("I", [5, 6, 9], [1, 2, 3], origin=2).times) == [3, 4, 7]


def test_incidence_starts_where_the_first_interval_opens():
    found = record(NEW, ["2020-03-07", "2020-03-14", "2020-03-21"], [1, 2, 3])
    assert str(found.origin) == "2020-02-29"
    assert (list(found.opens), list(found.times), found.count) == ([0, 7, 14], [7, 14, 21], 3)


def test_a_first_row_that_is_blank_or_numbered_zero_is_the_start():
    assert record(NEW, [3, 4, 5], [np.nan, 2, 3]).origin == 3
    assert record(NEW, [0, 1, 2], [0, 2, 3]).count == 2
    with pytest.warns(je.JaxepiWarning, match="1 value.* before the model's start at 0"):
        assert record(NEW, [0, 1, 2], [4, 2, 3]).count == 2


def test_a_skipped_row_is_a_missing_report_unless_the_user_says_otherwise():
    times, values = [1, 2, 3, 5, 6], [1, 2, 3, 4, 5]
    with pytest.warns(je.JaxepiWarning, match="an interval of 1.*--interval previous"):
        assert list(record(NEW, times, values).opens) == [0, 1, 2, 4, 5]
    assert list(record(NEW, times, values, interval=1).opens) == [0, 1, 2, 4, 5]
    assert list(record(NEW, times, values, interval="previous").opens) == [0, 1, 2, 3, 5]


def test_irregular_reports_and_months_cover_the_time_since_the_last():
    with pytest.warns(je.JaxepiWarning, match="since the row before"):
        assert list(record(NEW, [2, 4, 9, 12], [1, 2, 3, 4]).opens) == [0, 2, 4, 9]
    months = record(NEW, ["2021-01-31", "2021-02-28", "2021-03-31"], [1, 2, 3])
    assert list(months.times - months.opens)[1:] == [28, 31]


def test_cumulative_counts_keep_gaps_drop_revisions_and_go_on_from_the_first():
    with pytest.warns(je.JaxepiWarning, match="downward revision"):
        found = record("cumulative(infection)", [0, 1, 2, 4, 5], [2, 5, np.nan, 12, 10])
    np.testing.assert_array_equal(found.values[:, 0], [np.nan, 5, np.nan, 12, np.nan])
    assert set(found.baseline[:, 0]) == {2}
    assert "downward revision" in found.warnings[0]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("I+R", "prevalence"),
        ("gamma * I", "prevalence"),
        ("reporting_deaths * incidence( recovery ) / 2", "incidence"),
        ("5 + cumulative(I)", "cumulative"),
    ],
)
def test_kinds(text, kind):
    assert quantities.parse(je.models.SIR(), text).kind == kind


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("infection", r"Write incidence\(infection\)"),
        ("incidence(infections)", "Did you mean 'infection'"),
        ("incidence(S)", "Nothing flows into S"),
        ("incidence(infection[old])", "has no groups"),
        ("log(I)", "cannot be used"),
        ("3", "names nothing"),
        ("__import__('os')", "Unknown function"),
    ],
)
def test_bad_quantities_are_named(text, message):
    with pytest.raises(je.InputError, match=message):
        quantities.parse(je.models.SIR(), text)
