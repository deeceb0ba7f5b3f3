"""Stochastic sweeps and commands on models with structure, on a cluster, and at full size."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import jaxepi as je
from tests.ensemble.test_replicates import BETAS, INIT, MODEL, TS, run, same

SIR = ["sir", "--set", "beta=2", "--set", "gamma=1", "--init", "S=19", "--init", "I=1"]
BY_STEPS = ["--stochastic", "binomial", "--dt", "0.25", "--until", "40"]
MANY = """
import sys, jaxepi as je
for replicates in (200_000, 10_000_000):
    found = je.sweep(je.models.SIR(beta=0.1, gamma=1), {"S": 99, "I": 1}, [0, 100], None, "final",
        stochastic="exact", replicates=replicates, out=f"{sys.argv[1]}/{replicates}.zarr")
    most = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
    print(found["final"].nbytes, 1024 * int(most))
"""


def test_a_replicate_is_the_same_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        same(run(client=client, chunk_size=35), run())
        same(run(client=client, chunk_size=35, out=tmp_path / "a.zarr"), run())


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of memory")
def test_one_member_streams_millions_of_replicates_in_fixed_memory(tmp_path):
    done = subprocess.run([sys.executable, "-c", MANY, tmp_path], capture_output=True, check=True)
    _, before, stored, after = map(int, done.stdout.split())
    assert after - before < stored / 3


def test_simulate_gives_the_paths_of_the_first_member():
    member = run(replicates=700).isel(member=0)
    many = je.simulate(
        MODEL.replace(beta=BETAS[0]), INIT, TS, stochastic="exact", replicates=700, seed=1
    )
    np.testing.assert_array_equal(many["I"], member["trajectory"].sel(compartment="I"))
    np.testing.assert_array_equal(many.peak("I").value, member["peak"].sel(compartment="I"))
    np.testing.assert_array_equal(many.incidence().sum(axis=1), member["final_size"])
    np.testing.assert_array_equal(many.extinction_time, member["extinction_time"])
    assert je.extinction(many, by=1)["chance"] == je.extinction(member, by=1)["chance"]
    assert "700 exact paths" in repr(many)
    one = je.simulate(MODEL, INIT, TS, stochastic="exact", seed=1)
    np.testing.assert_array_equal(one.to_pandas(), many.to_pandas().loc[0])
    assert one.final_size == many.final_size[0]


def test_every_output_of_groups_with_stages_and_noise():
    ages = je.stratify(je.models.SIR(beta=0.5, gamma=1), [[3, 1], [1, 2]], name="age")
    model, init, ts = je.add_stages(ages, I=2), {"S": [60, 40], "I": [2, 0]}, np.arange(81) / 4
    outputs = ["final", "trajectory", "peak", "peak_time", "cumulative", "integral", "final_size"]
    grid = je.Grid({"beta": [0.4, 0.6], "I[0]": [1, 2, 3]})
    how = {"stochastic": "binomial", "dt": 0.25, "noise": {"infection": 0.3}, "dtype": "float32"}
    found = je.to_grid(je.sweep(model, init, ts, grid, outputs, replicates=40, **how))
    path = found["trajectory"]
    assert path.dims == ("beta", "I[0]", "replicate", "time", "compartment", "age")
    assert (path.sum(["compartment", "age"]) == 100 + found["I[0]"]).all()
    xr.testing.assert_equal(found["final"], path.isel(time=-1, drop=True))
    np.testing.assert_array_equal(found["peak"], path.max("time"))
    np.testing.assert_array_equal(found["peak_time"], path.idxmax("time"))
    lost = [60, 40] - found["final"].sel(compartment="S").data
    np.testing.assert_array_equal(found["cumulative"].sel(flow="infection"), lost)
    np.testing.assert_array_equal(found["final_size"], lost.sum(axis=-1))
    np.testing.assert_allclose(
        found["integral"].sum("compartment"), 20 * path[:, :, :, 0].sum("compartment")
    )
    assert je.final_sizes(found)["chance"].dims == ("beta", "I[0]", "size")


def test_scenarios_with_common_numbers_agree_until_they_differ():
    model, vary = MODEL.replace(beta=je.Steps([1.5], [2.0, 2.0])), {"beta.values[1]": [2, 0]}
    how = {"stochastic": "exact", "replicates": 200, "common_random_numbers": True}
    free, closed = je.sweep(model, INIT, TS, vary, "trajectory", **how)["trajectory"].data
    np.testing.assert_array_equal(free[:, :2], closed[:, :2])
    assert (free[:, -1, 0] <= closed[:, -1, 0]).all()
    assert (free != closed).any()


def test_the_sweep_command(cli, tmp_path):
    line = ["sweep", *SIR, *BY_STEPS, "--replicates", 500, "--most-cases", 2, "--overwrite"]
    for vary, members in (([], 1), (["--vary", "beta=0:3:10"], 10)):
        for i, first in enumerate(("final", "extinction_time", "final_size")):
            outputs = ["--outputs", f"{first},final,extinction_time,final_size"] if i else []
            found = cli(*line, *vary, *outputs, "--json", "--plot", tmp_path / "a.png").json
            assert (found["members"], found["replicates"], found["failed"]) == (members, 500, 0)
    assert found["extinction"][0]["values"] == {"beta": 0}
    assert found["extinction"][0]["chance"] == 1 > found["extinction"][-1]["upper"]
    stored = cli(*line, *vary, "--out", tmp_path / "a.zarr")
    assert "10 members of SIR, each by 500 binomial paths with dt = 0.25" in stored.out
    again = cli(*line[:-1], *vary, "--out", tmp_path / "a.zarr", "--seed", 1)
    assert "differs in: seed" in again.err


def test_output_times_that_were_not_asked_for_cut_no_step(cli):
    found = cli("simulate", *SIR, *BY_STEPS, "--json").json
    path = je.simulate(MODEL, INIT, [0, 40], stochastic="binomial", dt=0.25)
    assert found["integrals"]["I"] == pytest.approx(float(path.integral("I")))
    assert found["extinction"]["time"]["0.5"] == path.extinction_time


def test_the_equations_too_can_be_swept_with_nothing_varied(tmp_path):
    model = je.add_stages(je.stratify(MODEL, np.eye(2)), I=2)
    found = je.sweep(model, INIT, [0, 100], outputs="final_size", out=tmp_path / "a.zarr")
    expected = je.analysis.final_size(je.add_stages(MODEL, I=2), INIT).total
    assert found["final_size"].values.tolist() == [pytest.approx(2 * expected, rel=1e-5)]
