import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxepi import InputError, JaxepiWarning
from jaxepi.data.cells.numbers import readings


def column(cells, separator=";"):
    return f"day{separator}n\n" + "".join(f'{i}{separator}"{c}"\n' for i, c in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,5", "1.234"], ";", [1.5, 1234]),
        (["1,5", "1,234"], ";", [1.5, 1.234]),
        (["0.5", "1.234"], ";", [0.5, 1.234]),
        (["987", "1.234"], ";", [987, 1234]),
        (["175", "525", "1.589"], "\t", [175, 525, 1589]),
        (["12", "1.500"], ",", [12, 1500]),
        (["1.234", "1.234.567"], ",", [1234, 1234567]),
        (["1,234", "2,345"], ",", [1234, 2345]),
        (["987", "1,234"], "\t", [987, 1234]),
        (["1 234", "1\u202f234,5", "1'234", "12,34,567"], ";", [1234, 1234.5, 1234, 1234567]),
        (["−5", "(6)", "7-", "+8", "1e3", "１２"], ",", [-5, -6, -7, 8, 1000, 12]),
        (["12*", "5 %", "0", '=""7""'], ",", [12, 5, 0, 7]),
        (["1 case", "12 cases", "13 cases"], ",", [1, 12, 13]),
        (["1", "", "NA", "n/a", "X", "-", "..", "#N/A", "#DIV/0!"], ",", [1] + [np.nan] * 8),
    ],
)
def test_numbers_as_written(read, cells, separator, expected):
    assert_array_equal(read(column(cells, separator), "n")["n"], expected)


@pytest.mark.parametrize(
    "cell", ["5?", "about 5", "inf", "1e999", "12¹", "5k", "3 million", "1_0", "5 or", "9" * 400]
)
def test_a_doubtful_cell_is_refused_only_if_asked_for(read, cell):
    text = f"day,a,b\n0,1,1\n1,2,{cell}\n2,3,3\n"
    assert read(text, "a")["a"].tolist() == [1, 2, 3]
    assert read(text, "b", start=2)["b"].tolist() == [3]
    with pytest.raises(InputError, match=r"line 3, column 'b'.*not a number"):
        read(text, "b")


@pytest.mark.parametrize("cell", ["<5", "< 10", "≤4", "<=5", "1-4", "1 to 9", "Suppressed", "[c]"])
@pytest.mark.parametrize("columns", [None, "n"])
def test_a_suppressed_count_is_blank_with_a_warning(read, cell, columns):
    with pytest.warns(JaxepiWarning, match="3 suppressed.*line 2"):
        cases = read(f"day,n\n1,{cell}\n2,{cell}\n3,12\n4,{cell}\n", columns)
    assert cases.times.tolist() == [1, 2, 3, 4]
    assert_array_equal(cases["n"], [np.nan, np.nan, 12, np.nan])


@pytest.mark.parametrize(
    "text",
    ["place,1/13/20,1/14/20\nA,6,7\nB,<5,9\n", "day,place,value\n1,A,6\n1,B,<5\n2,A,7\n2,B,9\n"],
)
def test_a_sum_with_a_suppressed_part_is_blank(read, text):
    with pytest.warns(JaxepiWarning, match="suppressed|too low"):
        assert_array_equal(read(text)["value"], [np.nan, 16])


def test_without_columns_a_dirty_one_is_passed_over(read):
    cases = read("day,a,b\n0,1,1\n1,2,some\n2,3,3\n")
    assert cases.columns == ("a",)
    assert any("'some'" in note for note in cases.notes)


def test_an_ambiguous_mark_is_never_guessed_in_silence(read):
    text = column(["1.234", "2.345"])
    with pytest.raises(InputError, match=r"1\.234 or 1234.*--decimal"):
        read(text, "n")
    assert read(text, "n", decimal=",")["n"].tolist() == [1234, 2345]
    assert read(text, "n", decimal=".")["n"].tolist() == [1.234, 2.345]
    with pytest.warns(JaxepiWarning, match="--decimal"):
        assert read(column(["1.234", "2.345"], ","), "n")["n"].tolist() == [1.234, 2.345]


def test_another_column_settles_the_mark(read):
    assert read("day;n;rate\n0;1.234;0,5\n1;2.345;0,7\n", "n")["n"].tolist() == [1234, 2345]


@settings(max_examples=100)
@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'."]))
def test_formatted_numbers_read_back(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert readings(text) == {marks[1]: hundredths / 100}
