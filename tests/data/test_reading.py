"""Choosing, summing and joining."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxepi import InputError, JaxepiWarning
from jaxepi.data import read_cases

LONG = """day,country,province,cases
1,Perú,Lima,10
1,Perú,Cusco,1
1,NA,,7
2,Perú,Lima,20
2,PERU ,Cusco,2
2,NA,,8
3,Perú,Lima,30
3,Perú,Cusco,3
"""
PERU = {"country": "peru"}


def test_where_sums_provinces_and_by_keeps_regions_apart(read):
    assert read(LONG, where=PERU)["cases"].tolist() == [11, 22, 33]
    assert read(LONG, where={"province": ["Lima", "Cusco"]}, start=2, end=2)["cases"] == [22]
    assert read(LONG, where={"province": ""})["cases"].tolist() == [7, 8]
    regions = read(LONG + "Source: a ministry\n", by="country")
    assert {name: cases["cases"].tolist() for name, cases in regions.items()} == {
        "Perú": [11, 22, 33],
        "NA": [7, 8],
    }


def test_regions_known_only_by_a_code(read):
    text = "day,fips,n\n1,01,5\n1,02,5\n2,01,6\n2,02,7\n"
    assert read(text, "n")["n"].tolist() == [10, 13]
    assert read(text, "n", where={"fips": 2})["n"].tolist() == [5, 7]


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        (
            LONG + "1,Perú,Total,11\n2,Perú,Total,22\n3,Perú,Total,33\n",
            "'Total'.*double",
            [11, 22, 33],
        ),
        (LONG + "1,Perú,,11\n2,Perú,,22\n3,Perú,,33\n", "doubled", [22, 44, 66]),
        (LONG + "3,Perú,Cusco,3\n", "line 10 repeats", [11, 22, 33]),
        (LONG.replace("Cusco,2", "Cusco,"), "'Cusco' had no value", [11, np.nan, 33]),
        (LONG.replace("2,PERU ,Cusco,2\n", ""), "'Cusco' had no value", [11, np.nan, 33]),
        (
            LONG.replace("2,PERU ,Cusco,2\n", "").replace("30", "5"),
            "'Cusco' had no row",
            [11, 20, 8],
        ),
        (LONG + "1,Perú,Ica,X\n2,Perú,Ica,X\n", "always blank for 'Ica'", [11, 22, 33]),
        (LONG.replace("cases", "cases_per_million"), "like a rate", [11, 22, 33]),
        (
            LONG.replace("Lima", "confirmed").replace("Cusco", "deaths"),
            "different things",
            [11, 22, 33],
        ),
    ],
)
def test_a_doubtful_sum_comes_with_a_warning(read, text, warning, expected):
    with pytest.warns(JaxepiWarning, match=warning):
        assert_array_equal(read(text, where=PERU).values[:, 0], expected)


@pytest.mark.parametrize(
    "text",
    [
        "day,n\n1,5\n2,6\n2,7\n",
        "date,hour,n\n2020-03-01,08:00,5\n2020-03-01,17:00,6\n",
        "id,day,note,n\n1,1,,5\n2,2,,6\n3,2,corrected,7\n4,3,,8\n",
        "id,day,n\na1,1,5\na2,2,6\na3,2,7\na4,3,8\n",
    ],
)
def test_two_reports_of_one_day_are_not_summed(read, text):
    with pytest.raises(InputError, match="give different values"):
        read(text, "n")


def test_expressions_and_names_that_look_like_them(read):
    text = "day,a,b,a-b,a_b,new cases\n0,5,2,100,200,4\n1,6,,101,201,0\n"
    asked = ["a-b", "a - b", "max(a, 5.5)", "a / `new cases`", "New_Cases"]
    assert_array_equal(
        read(text, asked).values, [[100, 3, 5.5, 1.25, 4], [101, np.nan, 6, np.nan, 0]]
    )
    with pytest.raises(InputError, match="Unknown column 'c'"):
        read(text, "a - c")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("TYPE A + TYPE B", 3),
        ("type a - Type B", 1),
        ("max(TYPE A, `TYPE B`) * 2", 4),
        ("0-4 + 5-14", 30),
        ("TYPE A + 0-4", 12),
        ("TYPE A (H1) + TYPE A", 102),
        ("new cases / TYPE A", 4),
    ],
)
def test_names_with_spaces_and_signs_need_no_backticks(read, formula, expected):
    text = "day,TYPE A,TYPE B,0-4,5-14,TYPE A (H1),new_cases\n1,2,1,10,20,100,8\n"
    assert read(text, formula).values.tolist() == [[expected]]
    assert read(text).select([formula]).values.tolist() == [[expected]]
    with pytest.raises(InputError, match="Unknown column 'TYPE C'"):
        read(text, f"{formula} + TYPE C")


@pytest.fixture
def files(tmp_path):
    texts = {
        "x_confirmed_all.csv": "place,3/13/20,3/14/20\nA,10,20\nB,1,2\n",
        "x_deaths_all.csv": "place,3/14/20,3/15/20\nA,3,4\nB,0,0\n",
        "tests.csv": "date,n\n2020-03-14,50\n",
        "later.csv": "date,n\n2020-03-15,60\n",
        "days.csv": "day,m\n0,1\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    return [tmp_path / name for name in texts]


def test_files_join_by_date(files):
    confirmed, deaths, tests, later, days = files
    cases = read_cases([confirmed, deaths], "confirmed - deaths", where={"place": "A"})
    assert_array_equal(cases.values[:, 0], [np.nan, 17, np.nan])
    named = read_cases({"c": confirmed, "t": tests}, ["c / t", "`t.n`"], start="2020-03-14")
    assert named.values.tolist() == [[22 / 50, 50]]
    assert read_cases([confirmed, deaths], by="place")["B"].columns == ("confirmed", "deaths")
    assert read_cases([tests, later], "n")["n"].tolist() == [50, 60]
    with pytest.raises(InputError, match="cannot be joined"):
        read_cases([tests, days])
    later.write_text("date,n\n2020-03-14,60\n")
    with pytest.raises(InputError, match="differ at 2020-03-14"):
        read_cases([tests, later], "n")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": {"country": "Pero"}}, "Did you mean 'Perú'"),
        ({"where": {"contry": "Perú"}}, "Did you mean 'country'"),
        ({"where": "Perú"}, "dictionary"),
        ({"start": 9}, "run from 1 to 3"),
        ({"start": "2020-01-01"}, "must be a number"),
        ({"date_order": "dym"}, "Unknown date order"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"columns": "country"}, "not a number"),
        ({"columns": "1 + 2"}, "Unknown column"),
    ],
)
def test_bad_requests(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(LONG, **options)


def test_the_result(read):
    cases = read("date,<b>n\n2020-02-28,1\n2020-03-01,\n", "<b>n")
    assert cases.model_time().tolist() == [0, 2]
    assert cases.model_time("2020-02-01").tolist() == [27, 29]
    assert read(LONG, where=PERU).model_time().tolist() == [1, 2, 3]
    assert repr(cases) == "Cases('<b>n'; 2 times from 2020-02-28 to 2020-03-01; 1 blank)"
    assert "<b>" not in cases._repr_html_()
    assert cases.to_pandas().loc["2020-02-28", "<b>n"] == 1
    with pytest.raises(ValueError, match="read-only"):
        cases.values[0] = 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        cases.columns = ()


def test_reading_imports_neither_jax_nor_pandas():
    code = "import sys, jaxepi.data; sys.exit('jax' in sys.modules or 'pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
