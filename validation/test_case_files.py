"""Published files, against values that they are known to hold."""

import datetime
import subprocess
import sys

import pytest

from jaxepi import JaxepiWarning
from jaxepi.data import read_cases


@pytest.mark.parametrize(
    ("file", "column", "where", "time", "expected"),
    [
        ("owid*", "total_cases", {"location": "Mexico"}, "2020-05-01", 19224),
        ("dpc*", "totale_positivi", {}, "2020-03-21", 42681),
        ("ecdc*", "cases", {"countriesAndTerritories": "Mexico"}, "2020-05-01", 1425),
        ("ecdc*", "cases", {"geoId": "NA"}, "2020-03-15", 2),
        ("WHO*", "Cumulative_cases", {"Country": "Colombia"}, "2020-06-30", 91769),
        ("mexico*", None, {"nombre": "Nacional"}, "2020-07-01", 7696),
        ("cdc*", "ILITOTAL", {"REGION": "California"}, "2015-01-03", 1284),
        ("ecuador*", "pos_acum", {}, "2020-04-10", 7161),
        ("Measles*", "cases", {}, 18, 75),
    ],
)
def test_layouts(public_data, file, column, where, time, expected):
    (path,) = public_data.glob(f"layouts/{file}")
    assert read_cases(path, column, where=where).to_pandas().loc[time].tolist() == [expected]


def test_johns_hopkins(public_data):
    regions = read_cases(
        sorted(public_data.glob("jhu/*.csv")),
        ["confirmed", "deaths", "recovered", "confirmed - deaths - recovered"],
        where={"Country/Region": ["Mexico", "Canada"]},
        by="Country/Region",
        start="2020-06-30",
    )
    assert regions["Mexico"].values[0].tolist() == [226089, 27769, 174538, 23782]
    assert regions["Canada"].values[0].tolist() == [104608, 8722, 69120, 26766]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_one_county_of_a_large_file_takes_little_memory(tmp_path):
    places = [f"County {i % 1900},State {i // 64},{1000 + i}" for i in range(3200)]
    with open(path := tmp_path / "counties.csv", "w", encoding="utf-8-sig") as file:
        file.write("date,county,state,fips,cases,deaths\n")
        for day in range(1400):
            date = datetime.date(2020, 1, 21) + datetime.timedelta(day)
            file.writelines(f"{date},{p},{day * i},{day * i // 90}\n" for i, p in enumerate(places))
    assert path.stat().st_size > 218e6
    code = """import re, sys
from jaxepi.data import read_cases
cases = read_cases(sys.argv[1], "cases", where={"county": "County 77", "state": "State 1"})
print(cases.values.sum(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])"""
    total, kilobytes = subprocess.check_output([sys.executable, "-c", code, path]).split()
    print(f"{int(kilobytes) / 1e6:.2f} GB at the peak")
    assert float(total) == 77 * sum(range(1400))
    assert int(kilobytes) < 1e6


def test_the_national_row_is_not_counted_twice(public_data):
    (path,) = public_data.glob("layouts/mexico*")
    with pytest.warns(JaxepiWarning, match="'Nacional'.*double"):
        assert read_cases(path, start="2020-07-01").values[0].tolist() == [7696]
