import pytest


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "long.csv").write_text(
        "date,n\n2020-03-01,0\n2020-03-02,5\n2020-03-03,\n2020-03-05,12\n2020-03-06,10\n"
    )
    (tmp_path / "a=b.csv").write_text('place,3/13/20,3/14/20\n"Korea, South",1,2\nB,10,20\nC,5,5\n')


def test_json_has_the_values_of_the_file_and_the_findings_beside_them(cli):
    run = cli("data", "long.csv", "--column", "n", "--json")
    assert run.json["times"] == [f"2020-03-0{day}" for day in (1, 2, 3, 5, 6)]
    assert run.json["values"] == [0, 5, None, 12, 10]
    assert run.json["revisions"] == [{"column": "n", "time": "2020-03-06", "size": -2}]
    assert run.json["adjusted"] == [0, 5, None, 12, None]
    assert "downward revision" in run.err
    assert cli("data", "long.csv", "--revisions", "keep", "--json").json["adjusted"][-1] == 10
    assert cli("data", "long.csv", "--kind", "prevalence", "--json").json["revisions"] == []


def test_a_wide_file_needs_no_column(cli):
    run = cli("data", "a=b.csv", "--where", "place=Korea, South", "--where", "place=B", "--json")
    assert run.json["values"] == [11, 22]


def test_named_files_and_regions(cli):
    arguments = ("data", "x=a=b.csv", "--column", "x", "--column", "2 * x", "--by", "place")
    assert cli(*arguments, "--json").json["regions"]["B"]["values"] == {
        "x": [10, 20],
        "2 * x": [20, 40],
    }
    assert cli(*arguments).out.splitlines()[-1].split()[-2:] == ["5", "10"]


def test_a_line_list_is_named_as_such_and_counted(cli, tmp_path):
    (tmp_path / "list.csv").write_text("id,onset,age\n1,2020-03-06,30\n2,2020-03-08,41\n")
    assert "line list" in cli("data", "list.csv").err
    daily = cli("data", "list.csv", "--count", "onset", "--json").json
    assert (daily["times"][1], daily["values"]) == ("2020-03-07", [1, 0, 1])
    weekly = cli("data", "list.csv", "--count", "onset", "--per", "week", "--json").json
    assert (weekly["times"], weekly["values"]) == (["2020-03-07", "2020-03-14"], [1, 1])


def test_warnings_are_in_the_json_too(cli, tmp_path):
    (tmp_path / "two.csv").write_text("day,lab,n\n1,a,1\n1,b,2\n2,a,3\n2,b,4\n")
    run = cli("data", "two.csv", "--json")
    assert "'lab'" in run.err
    assert "'lab'" in run.json["warnings"][0]
    assert cli("data", "two.csv", "--replicates", "--json").json["times"] == [1, 1, 2, 2]


def test_text_says_what_was_understood(cli):
    out = cli("data", "long.csv").out
    for fact in ("utf-8", "comma", "line 1", "'date'", "downward revision", "2020-03-05"):
        assert fact in out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "absent.csv"),
        (["."], "Cannot read"),
        (["long.csv", "--where", "n"], "COLUMN=VALUE"),
        (["long.csv", "--end", "01/03/2020"], "2020-03-31"),
        (["long.csv", "--dumps", "hide"], "Unknown rule"),
        (["long.csv", "long.csv"], "same name"),
    ],
)
def test_bad_input(cli, arguments, cause):
    run = cli("data", *arguments, "--json")
    assert (run.status, run.out) == (2, "")
    assert cause in run.err
