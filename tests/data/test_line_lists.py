"""Tables with a row for each case."""

import collections
import datetime

import numpy as np
import pandas as pd
import pytest

from jaxepi import InputError, JaxepiWarning
from jaxepi.data import read_cases

# 29 February 2020 was a Saturday.
PEOPLE = """case_id,onset,age,sex
1,2020-02-28,30,F
2,2020-03-01,41,M
3,2020-02-28,8,F
4,2020-03-02,55,M
"""


def counts(cases):
    return dict(zip(map(str, cases.times), cases.values[:, 0].tolist(), strict=True))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (PEOPLE, None),
        (PEOPLE, "age"),
        (PEOPLE.replace("case_id", "patient"), None),
        (PEOPLE.replace("\n", ",38.5\n").replace("sex,38.5", "sex,temperature"), None),
        ("onset,sex\n2020-03-01,F\n2020-03-01,M\n2020-03-02,F\n", None),
    ],
)
def test_a_line_list_is_not_summed(read, text, columns):
    with pytest.raises(InputError, match=r"line list.*--count 'onset'"):
        read(text, columns)


def test_counts_by_age_with_row_numbers_are_no_line_list(read):
    text = "id,day,age,cases\n1,1,10,5\n2,1,20,6\n3,2,10,7\n4,2,20,8\n"
    assert read(text, "cases")["cases"].tolist() == [11, 15]


@pytest.mark.parametrize("columns", [None, "cases", "onset", "1 * count"])
def test_days_without_rows_count_zero(read, columns):
    cases = read(PEOPLE, columns, count="onset")
    assert counts(cases) == {"2020-02-28": 2, "2020-02-29": 0, "2020-03-01": 1, "2020-03-02": 1}
    assert cases.columns == (columns or "count",)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"per": "week"}, {"2020-02-29": 2, "2020-03-07": 2}),
        ({"weeks": "iso"}, {"2020-03-01": 3, "2020-03-08": 1}),
        ({"per": "month"}, {"2020-02-29": 2, "2020-03-31": 2}),
        ({"where": {"sex": "M"}}, {"2020-03-01": 1, "2020-03-02": 1}),
        ({"start": "2020-02-29", "end": "2020-03-01"}, {"2020-02-29": 0, "2020-03-01": 1}),
    ],
)
def test_periods_and_choices(read, options, expected):
    assert counts(read(PEOPLE, count="onset", **options)) == expected


def test_an_unfinished_week_is_pointed_out(read):
    assert "incomplete" in read(PEOPLE, count="onset", per="week").assumptions[-1]


def test_regions_cover_the_same_days(read):
    regions = read(PEOPLE, count="onset", by="sex")
    assert {sex: cases["count"].tolist() for sex, cases in regions.items()} == {
        "F": [2, 0, 0, 0],
        "M": [0, 0, 1, 1],
    }


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["13/03/2020", "15/03/2020", "13/03/2020"], [2, 0, 1]),
        (["2020-W01", "2020-W03", "2020-W03"], [1, 0, 2]),
        (["3", "1", "3.5"], [1, 0, 2]),
    ],
)
def test_a_bare_list_of_times(read, cells, expected):
    assert read("\n".join(["onset", *cells]), count="onset")["count"].tolist() == expected


@pytest.mark.parametrize(
    ("text", "warning", "total"),
    [
        (PEOPLE + "5,,20,F\n6,unknown,21,M\n", "line 6, 7 has a case but no time", 4),
        (PEOPLE + "4,2020-03-02,55,M\n", "case_id 4 has several rows", 5),
        (PEOPLE + "5,2020-03-03,1,F\n6,2002-03-04,1,F\n", "2002-03-04 is far", 6),
        (PEOPLE.replace("age", "cases"), "whatever its 'cases'", 4),
    ],
)
def test_a_doubtful_count_comes_with_a_warning(read, text, warning, total):
    with pytest.warns(JaxepiWarning, match=warning):
        assert read(text, count="onset")["count"].sum() == total


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"count": "onest"}, "Did you mean 'onset'"),
        ({"count": "sex"}, "no row chosen has a time"),
        ({"count": "onset", "per": "fortnight"}, "Unknown period"),
        ({"count": "age", "per": "week"}, "needs dates"),
        ({"count": "onset", "columns": "age"}, "Choose from: count"),
        ({"per": "week"}, "--count"),
        ({"columns": "cases"}, "--count"),
    ],
)
def test_bad_requests(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(PEOPLE, **options)


def test_weekly_counts_of_a_frame_agree_with_the_iso_calendar():
    offsets = np.random.default_rng(0).integers(0, 800, 300).tolist()
    days = [datetime.date(2019, 6, 1) + datetime.timedelta(n) for n in offsets]
    cases = read_cases(pd.DataFrame({"seen": days}), count="seen", per="week", weeks="iso")
    sundays = (datetime.date.fromisocalendar(*day.isocalendar()[:2], 7) for day in days)
    assert {day: n for day, n in counts(cases).items() if n} == collections.Counter(
        map(str, sundays)
    )
    assert set(np.diff(cases.model_time())) == {7}
