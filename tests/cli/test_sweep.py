from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import lambertw

from jaxepi.report import style

FLAGS = ["--init", "S=99", "--init", "I=1", "--until", 300]


def check_final_sizes(path, count):
    results = xr.open_zarr(path)
    r0 = (results["beta"] / results["gamma"]).to_numpy()
    assert len(r0) == count
    expected = -100 * lambertw(-0.99 * r0 * np.exp(-r0)).real / r0
    np.testing.assert_allclose(results["final"].sel(compartment="S"), expected, rtol=1e-4)
    return results


def test_trajectories_are_drawn_as_bands(cli, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(style, "save", lambda ax, *_, **__: drawn.append(ax))
    wanted = ["--vary", "gamma=0.01:0.03:3", "--set", "beta=0", "--outputs", "trajectory"]
    files = ["--out", tmp_path / "a.zarr", "--plot", tmp_path / "a.png"]
    assert cli("sweep", "sir", *FLAGS, *wanted, *files).status == 0
    times, median = drawn[0].lines[0].get_data()
    np.testing.assert_allclose(median, np.exp(-0.02 * times), rtol=1e-5)
    assert (len(times), drawn[0].get_ylabel()) == (101, "I")


@pytest.mark.parametrize(
    "design",
    [
        "--vary beta=1:2:4 --vary gamma=1/4:1/2:3",
        "--vary beta=1:2 --vary gamma=0.25:0.5 --design latin --members 12",
        "--vary beta=1:2 --vary gamma=0.25:0.5 --design sobol --members 12 --seed 3",
    ],
)
def test_designs(cli, tmp_path, design):
    files = ["--out", tmp_path / "a.zarr", "--plot", tmp_path / "a.png"]
    found = cli("sweep", "sir", *FLAGS, *design.split(), *files, "--json").json
    assert (found["members"], found["failed"]) == (12, 0)
    check_final_sizes(tmp_path / "a.zarr", 12)
    assert (tmp_path / "a.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "text",
    [
        "beta,gamma\n1.5,0.25\n2,0.5\n1.25,0.3\n",
        "\ufeffMy scenarios\n\nBeta; gamma ;label\r\n"
        "1,5;0,25;low\r\n2;0,5;mid\r\n1,25;0,3;high\r\n\r\nSource: me\r\n",
    ],
)
def test_a_table(cli, tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8", newline="")
    run = cli("sweep", "sir", *FLAGS, "--table", tmp_path / "t.csv", "--out", tmp_path / "a.zarr")
    assert "3 members of SIR" in run.out
    assert ("not in the model: label" in run.err) == ("label" in text)
    assert check_final_sizes(tmp_path / "a.zarr", 3)["beta"].values.tolist() == [1.5, 2, 1.25]


def test_failures_are_counted(cli, tmp_path):
    (tmp_path / "t.csv").write_text("beta,gamma\n1.5,0.25\n,0.5\n")
    assert cli("sweep", "sir", *FLAGS, "--table", tmp_path / "t.csv", "--json").json["failed"] == 1
    (tmp_path / "t.csv").write_text("beta,gamma\n1.5,-0.25\n")
    assert cli("sweep", "sir", *FLAGS, "--table", tmp_path / "t.csv").status == 1


def test_draws_from_a_fit(cli, tmp_path):
    from jaxepi import load_fit

    path = Path(__file__).parents[1] / "fixtures" / "fit-1.json"
    fit = load_fit(path)
    assert (
        cli(
            "sweep", "--fit", path, "--until", 14, "--members", 4000, "--out", tmp_path / "a.zarr"
        ).status
        == 0
    )
    beta = xr.open_zarr(tmp_path / "a.zarr")["beta"].to_numpy()
    assert beta.mean() == pytest.approx(fit.parameters["beta"], rel=0.01)
    assert beta.std() == pytest.approx(fit.standard_errors["beta"], rel=0.05)
    assert "either MODEL or --fit" in cli("sweep", "sicar", "--fit", path).err
