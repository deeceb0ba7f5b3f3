"""One small table, saved in the many ways that people save it."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxepi import InputError, JaxepiWarning
from jaxepi.data import read_cases
from jaxepi.data.tables import decoding, sources

DATES = np.array(["2020-03-13", "2020-03-14", "2020-03-16"], dtype="datetime64[D]")
BODY = "2020-03-13,5\n2020-03-14,70\n2020-03-16,1200\n"
PLAIN = "date,cases\n" + BODY

LAYOUTS = {
    "plain": PLAIN,
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", " "),
    "comma and tab": PLAIN.replace(",", ",\t"),
    "comma and space under a title": "Flu data\n" + PLAIN.replace(",", ", "),
    "old Mac": PLAIN.replace("\n", "\r"),
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "title with commas": "Cases by day, Mexico, 2020\n\n" + PLAIN,
    "title with commas over semicolons": "Cases, Mexico, 2020\n" + PLAIN.replace(",", ";"),
    "padded title": "Daily cases,\n,\n" + PLAIN,
    "export details": "Source,Ministry\nExported,2020-04-01\nRows,3\n\n" + PLAIN,
    "a period above": "Period,2020-03-13,2020-03-16\n" + PLAIN,
    "long preamble": "Some words about the data.\n" * 60 + PLAIN,
    "comments": '# a 5" disk, 1, 2\n' + PLAIN.replace("5\n", "5\n#2020-03-15,9\n"),
    "footnotes": PLAIN + "\nSource: Ministry, 2020\n* provisional, may change, see 3\nTotal,1275\n",
    "units": "date,cases\n(ISO),(people)\n" + BODY,
    "bare units": "date,cases\nday,people\n" + BODY,
    "unit in the name": "Date,Cases (n)\n" + BODY,
    "two-row header": "date,reported\n,cases\n" + BODY,
    "repeated header": PLAIN.replace("70\n", "70\ndate,cases\n"),
    "newest first": "date,cases\n" + "\n".join(BODY.split()[::-1]),
    "row numbers": ",date,cases\n0,2020-03-13,5\n1,2020-03-14,70\n2,2020-03-16,1200\n",
    "R table": '"date" "cases"\n"1" 2020-03-13 5\n"2" 2020-03-14 70\n"3" 2020-03-16 1200\n',
    "R table, dates for row names": '"cases" "day"\n'
    + "".join(f'"{row[:10]}" {row[11:]} {i}\n' for i, row in enumerate(BODY.split())),
    "the same, unquoted": "cases\n" + BODY.replace(",", " "),
    "markup in the header": "<b>date</b>,cases\n" + BODY,
    "R table, words for row names": "date\tcases\n"
    + "".join(f"r{i},{row}\n" for i, row in enumerate(BODY.split())).replace(",", "\t"),
    "a comma after each row": "date,cases\n" + BODY.replace("\n", ",\n"),
    "NumPy header": "# made by hand\n# date cases\n" + BODY.replace(",", " "),
    "spaces with notes": (
        "Flu in 2020\n" + PLAIN.replace(",", "  ") + "1 From the ministry, 2020\n"
    ),
    "spaces with thousands": "date cases\n2020-03-13 5\n2020-03-14 70\n2020-03-16 1,200\n",
    "spaces with an hour": "date cases\n" + BODY.replace(",", " 18:00:00 "),
    "spaces with a blank": "date x cases\n2020-03-13 1 5\n2020-03-14  70\n2020-03-16 3 1200\n",
    "spaces within cells": (
        "date place cases\n13 Mar 2020 Ica 5\n14 Mar 2020 La Paz 70\n16 Mar 2020 La Paz 1200"
    ),
    "each line in one cell": "".join(f'"{line}"\n' for line in PLAIN.split()),
    "more notes than rows": PLAIN
    + "Notes,\nProvisional,see below\nUpdated,2020-04-01\nSource,WHO\n",
    "printed by pandas": (
        "      date  the place  a b  cases\n2020-03-13 Ica Centro    1      5\n"
        "2020-03-14       Lima  NaN     70\n2020-03-16 Alto Cusco    3   1200\n"
    ),
    "R table with labels": "a b date cases\n"
    + "".join(f"{i} p q {row}\n" for i, row in enumerate(BODY.split(), 1)).replace(",", " "),
    "spaces, a blank column": "date x cases\n" + BODY.replace(",", "  "),
    "aligned": (
        "report date   place       x  cases\n-----------   --------    -  -----\n"
        "13 Mar 2020   New York    1      5\n14 Mar 2020   New York          70\n"
        "16 Mar 2020   New York    3   1200\n"
    ),
    "Markdown": "| date | cases |\n|---|--:|\n"
    + "".join(f"| {r.replace(',', ' | ')} |\n" for r in BODY.split()),
    "a remark beside": PLAIN.replace("70", "70,late report"),
    "a note of two lines": (
        'date,cases,note\n2020-03-13,5,"a,\nb"\n2020-03-14,70,\n2020-03-16,1200,\n'
    ),
    "wide": "place,3/13/20,3/14/20,3/16/20\nA,5,70,1200\n",
    "wide, no labels": "2020-03-13,2020-03-14,2020-03-16\n5,70,1200\n",
    "wide, titled": (
        "Cases,,,\nFrom,13/3/20,16/3/20,\nplace,13/3/20,14/3/20,16/3/20\nA,5,70,1200\nSource: B,,,"
    ),
    "wide, from R": "place,X3.13.20,X3.14.20,X3.16.20\nA,5,70,1200\n",
    "wide, serials": "place,43903,43904,43906\nA,5,70,1200\n",
    "wide, with a total": "place,13-Mar-20,14-Mar-20,16-Mar-20,Total\nA,5,70,1200,1275\n",
    "wide, a row for each series": (
        "date,2020-03-13,2020-03-14,2020-03-16\ncases,5,70,1200\ndeaths,0,1,2"
    ),
}


def check(cases):
    assert_array_equal(cases.times, DATES)
    assert cases.values[:, 0].tolist() == [5, 70, 1200]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_table(read, layout):
    check(read(LAYOUTS[layout], "cases"))


@pytest.mark.parametrize("separator", [",", " ", ";"])
def test_a_table_without_a_header_keeps_its_first_row(read, separator):
    check(read(BODY.replace(",", separator)))
    assert read("0,1\n1,3\n2,8\n".replace(",", separator))["column2"].tolist() == [1, 3, 8]


def test_row_names_among_commas_may_be_decimal_commas_and_so_warn(read):
    with pytest.warns(JaxepiWarning, match="row name"):
        check(read("cases,day\n" + BODY.replace("\n", ",1\n"), "cases"))


def test_a_label_of_two_words_does_not_shift_the_columns(read):
    text = "day cases deaths place\n" + "".join(f"{i} {i + 5} 0 New York\n" for i in (1, 2, 3))
    assert read(text, "cases")["cases"].tolist() == [6, 7, 8]


def test_a_label_that_was_not_filled_down_is_reported(read):
    with pytest.warns(JaxepiWarning, match="fill it down"):
        read("place,day,n\nA,1,1\n,2,2\nB,1,3\n,2,4\n", where={"place": "A"})


def test_blanks_left_off_the_end_of_a_row_are_blanks(read):
    cases = read("place,date,cases\nA,2020-03-13,5\nA,2020-03-14\nA,2020-03-16,7\n", "cases")
    assert_array_equal(cases["cases"], [5, np.nan, 7])


def test_numbers_in_the_header(read):
    years = read("week,2018,2019,2020\n1,5,6,7\n2,8,9,10\n3,1,2,3\n", "2019")
    assert years["2019"].tolist() == [6, 9, 2]
    days = read("day,0,1,2,3\ncases,1,3,8,25\n")
    assert (days.times.tolist(), days.values[:, 0].tolist()) == ([0, 1, 2, 3], [1, 3, 8, 25])
    weeks = read("place,Week 1,Week 2,Week 3\nA,1,3,8\nB,1,1,1\n", where={"place": "A"})
    assert (weeks.times.tolist(), weeks.values[:, 0].tolist()) == ([1, 2, 3], [1, 3, 8])


@pytest.mark.parametrize(
    ("encoding", "place"),
    [
        *((name, "México") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *((name, "México") for name in ("cp1252", "mac_roman", "cp850")),
        ("cp1251", "Москва"),
        ("gbk", "湖北"),
        ("cp932", "東京"),
    ],
)
def test_encodings(read, encoding, place):
    text = "date,cases,place\n" + BODY.replace("\n", f",{place}\n") + "2020-03-13,9,Other\n"
    check(read(text.encode(encoding), "cases", where={"place": place}))


def test_gzip(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(PLAIN.encode()))
    check(read_cases(tmp_path / "a.csv.gz"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("date,cases\n", "no rows"),
        ("place,1/22/20,1/23/20\n", "no rows"),
        ("place,1/22/20,1/23/20\nSource,2020\n", "no rows"),
        ("cases\n1\n2\n3\n", "no column of dates"),
        ("<!DOCTYPE html><p>1,2", "web page"),
        (bytes(range(128)) * 4, "neither text nor"),
        (b"PK\x03\x04 cut short", "as a workbook"),
        ("day,cases\n1,2,5\n2,3,5\n3,4,5\n", "line 2 has 3 cells"),
        ("day,cases\n2020-03-13,2,5\n2020-03-14,3,5\n", "line 2 has 3 cells"),
        ("place day cases\nA 1 2 5\nB 2 3 5\nC 3 4 5\n", "line 2 has 4 cells"),
        (PLAIN.replace("1200", "1,200"), "line 4 has 3 cells"),
        (PLAIN.replace(",5", ',"5'), "line 2: a quote"),
        (PLAIN.replace(",5", ',"5').replace(",1200", ',1200"'), "line 2: a quote"),
        ("date x cases\n2020-03-13 1 5\n2020-03-14 70\n2020-03-16 33 1200\n", "line 3 has 2 cells"),
        ("day cases\n1 5\n2 about six\n3 7\n", "line 3 has 3 cells"),
        ("date,cases,cases\n2020-03-13,1,2\n2020-03-14,3,4\n", "several columns"),
        ("date,case\n" + BODY, "Did you mean 'case'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, "cases")


def test_a_file_cut_off_in_a_row_is_reported(read):
    with pytest.warns(JaxepiWarning, match="line 4 has fewer cells"):
        read("date,cases,deaths\n2020-03-13,5,0\n2020-03-14,70,0\n2020-03-16,12", "cases")


def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 1000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(PLAIN.encode() * 100))
    with pytest.raises(InputError, match="limit"):
        read_cases(tmp_path / "a.csv.gz")


def test_a_workbook_with_notes_a_title_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data", 2020])
    sheet = book.create_sheet("Data")
    sheet.append(["Daily cases"])
    sheet.append(["place", "date", "cases", "rate"])
    for place, date, count in zip(["A", None, None], DATES.tolist(), [5, "70", 1200], strict=True):
        sheet.append([place, datetime.datetime.combine(date, datetime.time(18)), count, 1.234])
    sheet.merge_cells("A3:A5")
    book.save(path := tmp_path / "book.xlsx")
    cases = read_cases(path, ["cases", "rate"], where={"place": "A"}, decimal=",")
    check(cases)
    assert cases["rate"].tolist() == [1.234] * 3
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read_cases(path, sheet="Dat")
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.warns(JaxepiWarning, match="--sheet"):
        read_cases(path, "cases")


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


DAILY = list(zip(DATES.tolist(), [5, 70, 1200], strict=True))


@pytest.mark.parametrize("name", ["Number of cases", "Number - confirmed", "Number (all)"])
def test_the_sheet_with_the_whole_name_is_chosen(tmp_path, name):
    other = [("day", "Number", "cases"), (1, 1, 1), (2, 2, 2)]
    save_workbook(path := tmp_path / "book.xlsx", first=other, second=[("Seen", name), *DAILY])
    check(cases := read_cases(path, name))
    assert "Sheet: second." in cases.assumptions


@pytest.mark.parametrize("address", ["XFD1048576", "C1048576", "XFD500"])
def test_a_cell_far_from_the_table_costs_no_memory(tmp_path, address):
    book = save_workbook(path := tmp_path / "book.xlsx", data=[("date", "cases"), *DAILY])
    book["data"][address] = "x"
    book.save(path)
    check(cases := read_cases(path))
    assert any(address in note for note in cases.assumptions)


def test_a_sheet_too_wide_and_long_is_refused_before_it_is_loaded(tmp_path):
    book = save_workbook(path := tmp_path / "book.xlsx", data=[("date", "cases"), *DAILY])
    for step in range(1, 100):
        book["data"].cell(900 * step, 90 * step, 1)
    book.save(path)
    with pytest.raises(InputError, match="limit"):
        read_cases(path)


def test_a_long_file_keeps_only_the_rows_that_matter(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "HEAD_ROWS", 10)
    rows = [f"{day}/02/2020,p{place},{day + place}" for day in (1, 2) for place in range(100)]
    path = tmp_path / "long.csv"
    path.write_text("\n".join(["date,place,n", *rows * 5, "13/02/2020,p0,1"]))
    assert len(sources.open_file(path, [], None, None, {"place": ["P50"]}).cells) < 130
    path.write_text("\n".join(["date,place,n", *rows, "13/02/2020,p0,1"]))
    cases = read_cases(path, where={"place": "P50"})
    assert [str(time) for time in cases.times] == ["2020-02-01", "2020-02-02"]
    assert cases["n"].tolist() == [51, 52]
    with pytest.raises(InputError, match="Did you mean 'p99'"):
        read_cases(path, where={"place": "p99x"})
    path.write_text("\n".join(["date,place,n", *rows, "13/02/2020,p,0,1"]))
    with pytest.raises(InputError, match="line 202 has 4 cells"):
        read_cases(path, where={"place": "p50"})


def test_frames_and_series():
    series = pd.Series([5, 70, 1200], pd.DatetimeIndex(DATES), name="cases")
    for source in (
        series,
        series.tz_localize("Asia/Tokyo"),
        series.to_period("D"),
        series.astype("Int64").rename_axis("when").reset_index(),
        series.to_frame().T,
        read_cases(series).to_pandas(),
    ):
        check(read_cases(source))
    plain = read_cases(pd.Series([1.234, None, 3]))
    assert plain.times.tolist() == [0, 1, 2]
    assert_array_equal(plain["value"], [1.234, np.nan, 3])


def test_the_row_numbers_of_a_frame_never_displace_its_time():
    frame = pd.DataFrame({"day": [3, 5, 9], "I": [1, 2, 4], "R": [0, 1, 1]})
    assert read_cases(frame, "I").times.tolist() == [3, 5, 9]
    with pytest.raises(InputError, match="no column of dates"):
        read_cases(frame[["I", "R"]], "I")
