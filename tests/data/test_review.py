import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxepi import InputError, JaxepiWarning
from jaxepi.data import Cases, review_counts
from jaxepi.data.review import likely_kind

nan = np.nan
REVISED = "date,n\n2020-03-01,0\n2020-03-02,5\n2020-03-03,\n2020-03-05,12\n2020-03-06,10\n"


def series(values, times=None):
    return Cases(np.arange(len(values)) if times is None else times, np.c_[values], ("n",))


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({}, [0, 5, nan, 12, nan]),
        ({"revisions": "keep"}, [0, 5, nan, 12, 10]),
        ({"revisions": "spread"}, [0, 5 * 10 / 12, nan, 10, 10]),
    ],
)
def test_gaps_stay_gaps_and_a_revision_is_reported(read, rule, expected):
    cases = read(REVISED)
    assert cases.model_time().tolist() == [0, 1, 2, 4, 5]
    with pytest.warns(JaxepiWarning, match="-2 at 2020-03-06.*--revisions"):
        review = review_counts(cases, kind="cumulative", **rule)
    assert review.revisions == (("2020-03-06", -2),)
    assert_allclose(review.values, expected)
    assert_allclose(cases["n"], [0, 5, nan, 12, 10])


@pytest.mark.parametrize(("rule", "expected"), [("drop", [4, 6, nan, 3]), ("spread", [2, 3, 0, 3])])
def test_negative_incidence(rule, expected):
    with pytest.warns(JaxepiWarning):
        review = review_counts(series([4, 6, -5, 3]), kind="incidence", revisions=rule)
    assert_allclose(review.values, expected)


@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_a_dump_is_reported_and_spread_on_request(kind):
    shape = np.cumsum if kind == "cumulative" else np.array
    cases = series(shape([10, 10, 10, 10, 210, 10, 10]))
    with pytest.warns(JaxepiWarning, match="dump"):
        kept, spread, dropped = (
            review_counts(cases, kind=kind, dumps=rule) for rule in ("keep", "spread", "drop")
        )
    assert kept.dumps == ((4, 210),)
    assert_allclose(kept.values, cases["n"])
    assert_allclose(spread.values, shape([60, 60, 60, 60, 10, 10, 10]))
    assert np.flatnonzero(np.isnan(dropped.values)).tolist() == [4]


@pytest.mark.parametrize(
    ("cases", "kind"),
    [
        (series(3.0 ** np.arange(12)), "incidence"),
        (series([0, 0, 0, 0, 0, 0, 700] * 5), "incidence"),
        (series([1, 3, 8, 25, 75, 227, 296, 258, 236, 192, 126, 71, 28, 11, 7]), "incidence"),
        (
            series([5000, 5010, 5020, 5030, 5330, 5340, 5350], [0, 1, 2, 3, 33, 34, 35]),
            "cumulative",
        ),
        (series([10, 10, 900, 10, -3, 10]), "prevalence"),
        (series([7]), "cumulative"),
        (series([nan, nan]), "incidence"),
    ],
)
def test_growth_weekly_reports_gaps_and_prevalence_are_left_alone(cases, kind):
    review = review_counts(cases, kind=kind, revisions="spread", dumps="spread")
    assert review.revisions == review.dumps == ()
    assert_allclose(review.values, cases["n"], rtol=0)


@settings(max_examples=60)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=25))
def test_spreading_keeps_the_last_total_and_leaves_no_fall(totals):
    with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
        review = review_counts(
            series(totals), kind="cumulative", revisions="spread", dumps="spread"
        )
    assert review.values[-1] == pytest.approx(totals[-1], abs=1e-9)
    assert (np.diff(review.values) >= 0).all()


@pytest.mark.parametrize(
    ("totals", "blanks"),
    [
        ([2, 6, 11, 200, 33, 50, 70], [3]),
        ([2, 6, 11, 20, 3, 50, 70], [4]),
        ([900, 6, 11, 20, 33, 50, 70], [0]),
        ([2, 6, 11, 20, 33, 50, 70, 90, 110, 13], [9]),
        ([2, 6, 11, 0, 0, 0, 0, 0], [3, 4, 5, 6, 7]),
    ],
)
def test_a_slip_in_a_total_costs_that_value_alone(totals, blanks):
    assert likely_kind(series(totals), "n") == "cumulative"
    with pytest.warns(JaxepiWarning, match=rf"blank \(at {blanks[0]}"):
        review = review_counts(series(totals), kind="cumulative")
    assert np.flatnonzero(np.isnan(review.values)).tolist() == blanks
    assert review.dumps == ()


@settings(max_examples=60)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=8))
def test_dropping_keeps_the_most_values_and_of_equals_the_earliest(totals):
    everything = range(len(totals))
    subsets = (s for n in everything for s in itertools.combinations(everything, len(totals) - n))
    best = next(s for s in subsets if all(totals[a] <= totals[b] for a, b in itertools.pairwise(s)))
    with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
        values = review_counts(series(totals), kind="cumulative").values
    assert tuple(np.flatnonzero(~np.isnan(values))) == best


def test_replicates_are_reviewed_apart():
    cases = series([9, 1, 20, 5, 30, 4, 40, 4], times=[0, 0, 1, 1, 2, 2, 3, 3])
    with pytest.warns(JaxepiWarning, match="1 downward revision: -1 at 2"):
        review = review_counts(cases, kind="cumulative")
    assert_allclose(review.values, [9, 1, 20, nan, 30, 4, 40, 4])


def test_an_unknown_rule():
    with pytest.raises(InputError, match="Did you mean 'keep'"):
        review_counts(series([1]), kind="prevalence", dumps="kep")
