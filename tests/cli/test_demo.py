import pytest

from jaxepi.cli import demo


def test_the_main_job(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "_SIDE", 30)
    (tmp_path / "jaxepi-demo").mkdir()
    found = cli("demo", "--json").json
    assert found["parameters"] == pytest.approx({"beta": 1.66665, "gamma": 0.442027}, abs=1e-5)
    assert found["r0"] == pytest.approx(1.66665 / 0.442027, rel=1e-5)
    assert (found["members"], found["failed"]) == (900, 0)
    assert sorted(path.name for path in (tmp_path / "jaxepi-demo-2").iterdir()) == [
        "fit.png",
        "peak.png",
    ]
    assert cli("demo", "--out", "jaxepi-demo-2").status == 2
