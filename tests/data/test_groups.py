"""Rows that share a time: summed if they are strata, kept apart if they are replicates."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxepi import InputError, JaxepiWarning


def long(column, first, second, counts="n"):
    return f"day,{column},{counts}\n1,{first},1\n1,{second},20\n2,{first},3\n2,{second},40\n"


def wide(column, first, second):
    return f"{column},2020-03-01,2020-03-02\n{first},1,3\n{second},20,40\n"


@pytest.mark.parametrize("layout", [long, wide])
@pytest.mark.parametrize(
    "labels",
    [
        ("Province/State", "A", "B"),
        ("countriesAndTerritories", "A", "B"),
        ("county_fips", "01001", "01003"),
        ("age_group", "child", "adult"),
        ("sexo", "H", "M"),
        ("group", "<5", "5-14"),
        ("group", "Male", "Female"),
        ("name,iso_code", "Aruba,ABW", "Chile,CHL"),
    ],
)
def test_places_ages_and_sexes_are_summed_quietly(read, layout, labels):
    cases = read(layout(*labels), "n" if layout is long else None)
    assert cases.values[:, 0].tolist() == [21, 43]
    assert cases.warnings == ()
    assert any(note.startswith("Summed 2") for note in cases.assumptions)


@pytest.mark.parametrize("layout", [long, wide])
@pytest.mark.parametrize(
    ("labels", "warning"),
    [
        (("series", "swabs", "positives"), "'series'.*not known"),
        (("scenario", "1", "2"), "'scenario'.*not known"),
        (("region,pathogen", "North,flu", "North,rsv"), "'pathogen'.*not known"),
        (("vaccine_status", "none", "one dose"), "'vaccine_status'.*not known"),
        (("state", "S", "I"), "'state'.*different things"),
        (("state", "ill", "dead"), "'state'.*different things"),
        (("region,indicator", "A,p", "B,q"), "'indicator'"),
        (("age", "18+", "65+"), "'age'.*overlap"),
        (("areaType,areaName", "nation,England", "region,London"), "'areaType'.*overlap"),
    ],
)
def test_any_other_sum_is_warned_of_by_its_column(read, layout, labels, warning):
    with pytest.warns(JaxepiWarning, match=warning) as raised:
        cases = read(layout(*labels), "n" if layout is long else None)
    assert cases.warnings == tuple(str(one.message) for one in raised)


@pytest.mark.parametrize(
    "text",
    [
        long("region", "A", "B", "coughrate"),
        long("region", "A", "B", "positivity"),
        long("region", "A", "B", "incidence").replace("20", "20.5"),
        long("region", "A", "B").replace("20", "20%"),
        long("region,unit", "A,per 100k", "B,per 100k"),
    ],
)
def test_rates_are_not_summed_quietly_even_over_places(read, text):
    with pytest.warns(JaxepiWarning, match="like a rate"):
        read(text)


def test_each_region_carries_its_own_warnings(read):
    text = "day,place,kind,n\n1,A,p,1\n1,A,q,2\n2,A,p,3\n2,A,q,4\n1,B,p,5\n2,B,p,6\n"
    with pytest.warns(JaxepiWarning, match="'kind'"):
        regions = read(text, by="place")
    assert (len(regions["A"].warnings), len(regions["B"].warnings)) == (1, 0)
    assert regions["A"].select(["2 * n"]).warnings == regions["A"].warnings


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (long("replicate", 1, 2), {}),
        (long("run_id", "a", "b"), {}),
        (wide("Rep", 1, 2), {}),
        (long("site", "a", "b"), {"replicates": True}),
        ("day,n\n1,1\n1,20\n2,3\n2,40\n", {"replicates": True}),
    ],
)
def test_replicates_are_kept_apart(read, text, options):
    cases = read(text, **options)
    assert cases.values.tolist() == [[1], [20], [3], [40]]
    assert np.diff(cases.model_time()).tolist() == [0, 1, 0]
    assert [one.values[:, 0].tolist() for one in cases.split_replicates()] == [[1, 3], [20, 40]]
    assert any("2 replicates" in note for note in cases.assumptions)


def test_a_replicate_keeps_its_place_where_it_has_no_row(read):
    assert_array_equal(read("day,run,n\n1,1,5\n1,2,5\n2,2,7\n")["n"], [5, 5, np.nan, 7])


def test_places_are_summed_within_each_replicate(read):
    text = long("run,place", "1,A", "1,B") + "1,2,A,5\n1,2,B,60\n2,2,A,7\n2,2,B,80\n"
    assert read(text)["n"].tolist() == [21, 65, 43, 87]


def test_unlabelled_rows_are_not_taken_for_replicates(read):
    with pytest.raises(InputError, match=r"--replicates.*--count"):
        read("day,n\n1,1\n1,20\n2,3\n2,40\n")
