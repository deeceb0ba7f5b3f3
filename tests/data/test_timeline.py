import datetime

import numpy as np
import pytest

from jaxepi import InputError, JaxepiWarning


def table(cells, name="date"):
    return f"{name};n\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))


def days(cases):
    return [str(time) for time in cases.times]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%y"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%d%b%Y", "%Y-%b-%d"),
        *("%Y-%m-%dT23:30:00-06:00", "%Y-%m-%d 00:00:00.000Z", "%m/%d/%Y 6:00 PM", "%Y年%m月%d日"),
        *("%a %b %d 00:00:00 UTC %Y", "%Y/%m/%d 00:00:00+00", "%d%m%Y", "%m%d%Y"),
    ],
)
def test_date_forms_over_a_leap_day_and_a_new_year(read, form):
    first = datetime.date(2019, 12, 20)
    expected = [
        first + datetime.timedelta(int(n)) for n in np.random.default_rng(0).permutation(90)
    ]
    cases = read(table(date.strftime(form) for date in expected), "n")
    assert dict(zip(cases.times.tolist(), cases["n"], strict=True)) == {
        date: i for i, date in enumerate(expected)
    }


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        (
            "fecha",
            ["31 de enero de 2020", "1-ago-20", "2 dic. 2020"],
            "2020-01-31 2020-08-01 2020-12-02",
        ),
        ("fecha", ["mar, 3 mar 2020", "miércoles 4 de marzo del 2020"], "2020-03-03 2020-03-04"),
        ("when", ["March 1st, 2020", "2nd Sept 2020"], "2020-03-01 2020-09-02"),
        ("date", ["43831", "43832.75"], "2020-01-01 2020-01-02"),
        ("date", ["2020-01-01", "43832", "2020-01-03"], "2020-01-01 2020-01-02 2020-01-03"),
        ("date", ["22/01/78", "23/01/78"], "1978-01-22 1978-01-23"),
        ("month", ["Jan 2020", "febrero 2020"], "2020-01-31 2020-02-29"),
        ("month", ["2020-01", "2020-02"], "2020-01-31 2020-02-29"),
        # Week 53 of 2014 exists in the CDC's calendar only, and of 2015 in ISO's only.
        ("week", ["2014-W53", "2015-W01"], "2015-01-03 2015-01-10"),
        ("epiweek", ["201553", "201601"], "2016-01-03 2016-01-10"),
        ("week", ["2020-W01", "2020-W02"], "2020-01-05 2020-01-12"),
        ("year_week", ["2020-01", "2020-02"], "2020-01-04 2020-01-11"),
        ("semana", ["SE 1 2020", "SE 2 2020"], "2020-01-04 2020-01-11"),
        ("Año;Semana", ["2020;1", "2020;2"], "2020-01-04 2020-01-11"),
        ("year;weekofyear", ["2020;1", "2020;2"], "2020-01-04 2020-01-11"),
        ("mmwryear;WeekNum", ["2020;1", "2020;2"], "2020-01-04 2020-01-11"),
        ("Meldejahr;Meldewoche", ["2020;1", "2020;2"], "2020-01-04 2020-01-11"),
        ("year;dayofyear", ["2020;366", "2021;1"], "2020-12-31 2021-01-01"),
        ("year;week;day_of_week", ["2020;53;1", "2021;1;1"], "2021-01-02 2021-01-09"),
        ("iso_week;year", ["1;2020", "2;2020"], "2020-01-05 2020-01-12"),
        ("day;month;year", ["1;Feb;2020", "2;Feb;2020"], "2020-02-01 2020-02-02"),
        (
            "date;day;month;year",
            ["1/2/2020;1;2;2020", "2/2/2020;2;2;2020"],
            "2020-02-01 2020-02-02",
        ),
        ("date;year", ["22-Jan;1978", "23-Jan;1978"], "1978-01-22 1978-01-23"),
        ("year;day", ["2020;0", "2020;1"], "0.0 1.0"),
        ("day;year;week", ["Mon;2020;1", "Mon;2020;2"], "2020-01-04 2020-01-11"),
        ("updated;day", ["2021-01-01;0", "2021-01-01;1"], "0.0 1.0"),
        ("date", ["1583020800", "1583107200"], "2020-03-01 2020-03-02"),
        ("t", ["0", "0,5", "2"], "0.0 0.5 2.0"),
        ("Day", ["Day 1", "Day 3"], "1.0 3.0"),
        ("mes", ["enero", "febrero"], "1.0 2.0"),
        ("year", ["1950", "1951"], "1950.0 1951.0"),
        ("day", ["30000", "30001"], "30000.0 30001.0"),
    ],
)
def test_kinds_of_time(read, name, cells, expected):
    assert days(read(table(cells, name), "n")) == expected.split()


def test_an_unknown_order_names_the_option_that_settles_it(read):
    text = table(["01/02/2020", "02/02/2020"])
    with pytest.raises(InputError, match=r"2020-01-02 or 2020-02-01.*--date-order"):
        read(text)
    assert days(read(text, date_order="dmy")) == ["2020-02-01", "2020-02-02"]
    assert days(read(text, date_order="mdy")) == ["2020-01-02", "2020-02-02"]


def test_the_order_comes_from_the_whole_file_and_not_the_rows_chosen(read):
    text = "date,place,n\n01/02/2020,A,1\n13/02/2020,B,2\n"
    assert days(read(text, where={"place": "A"})) == ["2020-02-01"]


def test_a_two_digit_year_may_come_first(read):
    text = table(["20-03-14", "20-03-15", "20-03-16"])
    with pytest.raises(InputError, match="dmy or ymd"):
        read(text)
    assert days(read(text, date_order="ymd"))[0] == "2020-03-14"


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["13/02/2020", "14/02/2020", "02/15/2020"], "mix two orders"),
        (["2020-02-28", "2020-02-30", "2020-03-01"], "line 3.*2020-02-30"),
        (["2020-02-28", "2O20-02-29", "2020-03-01"], "line 3"),
        (["2020-02-27", "2020-02-28", "0202-02-01"], "line 4"),
        (["22-Jan", "23-Jan"], "a year"),
        (["soon", "later"], "not a date"),
    ],
)
def test_bad_dates_are_refused(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(table(cells), "n")


@pytest.mark.parametrize("form", ["%Y;%V", "%Y-W%V"])
@pytest.mark.parametrize("weekday", [0, 6])
@pytest.mark.parametrize("step", [1, -1])
def test_weeks_labelled_with_the_calendar_year(read, form, weekday, step):
    mondays = [datetime.date(2019, 10, 7) + datetime.timedelta(weeks=n) for n in range(400)]
    cells = [(day + datetime.timedelta(weekday)).strftime(form) for day in mondays[::step]]
    with pytest.warns(JaxepiWarning, match="New Year"):
        cases = read(table(cells, "year;week" if ";" in form else "week"), "n", weeks="iso")
    assert cases.times.tolist() == [day + datetime.timedelta(6) for day in mondays]
    assert cases["n"].tolist() == list(range(400))[::step]


@pytest.mark.parametrize(
    ("cells", "weeks", "expected"),
    [
        (["2020;52", "2021;53", "2021;1"], "iso", "2020-12-27 2021-01-03 2021-01-10"),
        (["2021;51", "2022;1", "2022;52"], "iso", "2021-12-26 2022-01-02 2022-01-09"),
        (["2014;52", "2015;53", "2015;1"], None, "2014-12-27 2015-01-03 2015-01-10"),
    ],
)
def test_one_new_year_is_enough_in_any_order(read, cells, weeks, expected):
    with pytest.warns(JaxepiWarning, match="New Year"):
        assert days(read(table(cells, "year;week"), "n", weeks=weeks)) == expected.split()


@pytest.mark.parametrize("seed", range(4))
def test_weeks_with_their_own_year_never_move(read, seed):
    sundays = [datetime.date(2019, 1, 6) + datetime.timedelta(weeks=n) for n in range(260)]
    order = np.random.default_rng(seed).permutation(260) if seed else range(260)
    cases = read(table(f"{sundays[i]:%G-W%V}" for i in order), "n")
    assert dict(zip(cases.times.tolist(), cases["n"], strict=True)) == {
        sundays[i]: row for row, i in enumerate(order)
    }


def test_the_user_chooses_the_weeks_and_the_column(read):
    text = "year,week,n\n2020,1,5\n2020,2,6\n"
    assert days(read(text, weeks="iso")) == ["2020-01-05", "2020-01-12"]
    assert days(read(text, time="week")) == ["1.0", "2.0"]
    assert days(read(text, time="week,year")) == ["2020-01-04", "2020-01-11"]


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        (table([51, 52, 1, 2], "week"), "start again after 52", "51.0 52.0 53.0 54.0"),
        (table([1, 2, 3], "step"), "'step' was taken", "1.0 2.0 3.0"),
        (
            table(["2020-03-01", "", "2020-03-03"]),
            "line 3 has a count but no time",
            "2020-03-01 2020-03-03",
        ),
        (
            table(["2020-02-01;2020-03-01", "2020-02-02;2020-03-02"], "onset;date"),
            "also dates in 'onset'",
            "2020-03-01 2020-03-02",
        ),
    ],
)
def test_a_doubtful_time_comes_with_a_warning(read, text, warning, expected):
    with pytest.warns(JaxepiWarning, match=warning):
        assert days(read(text, "n")) == expected.split()


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y"])
@pytest.mark.parametrize(("first", "count", "step"), [(69, 4, 1), (0, 366, 1), (300, 30, -7)])
def test_dates_that_a_spreadsheet_half_converted(read, form, first, count, step):
    true = [datetime.date(2020, 1, 1) + datetime.timedelta(first + step * i) for i in range(count)]
    cells = [
        f"{day:%d/%m/%Y}" if day.day > 12 else f"{datetime.date(2020, day.day, day.month):{form}}"
        for day in true
    ]
    with pytest.warns(JaxepiWarning, match="swapped"):
        read(table(cells))


def test_half_converted_dates_are_noticed_out_of_order_too(read):
    with pytest.warns(JaxepiWarning, match="swapped"):
        read(table(["2020-11-03", "27/03/2020", "2020-02-03", "13/03/2020", "2020-07-03"]))


def test_a_mistyped_year_is_pointed_out(read):
    cells = [f"2020-03-{day}" for day in range(10, 20)]
    cells[4] = "2002-03-14"
    with pytest.warns(JaxepiWarning, match="2002-03-14 is far from"):
        assert len(read(table(cells)).times) == 10


def test_months_by_region_and_late_additions_are_not_doubted(read):
    rows = [f"2020-{month:02}-01,{place},1" for place in "AB" for month in range(1, 13)]
    assert read("\n".join(["date,place,n", *rows]), "n")["n"].tolist() == [2] * 12
    cells = [f"2020-{month}-{day}" for month in (9, 3) for day in range(10, 20)]
    assert days(read(table(cells)))[0] == "2020-03-10"
