"""Stochastic sweeps. Nearly all share one compiled program; validation/ has the other models."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxepi as je
from jaxepi.ensemble.execution import local, paths
from jaxepi.ensemble.execution.chunking import Chunking
from jaxepi.ensemble.storage import identity
from jaxepi.ensemble.storage.store import Store

MODEL, INIT, TS = je.models.SIR(beta=2.0, gamma=1.0), {"S": 19, "I": 1}, [0, 1, 2, 1000]
BETAS = [2.0, 0.5, 2.0]
OUTPUTS = [
    *("final", "trajectory", "peak", "final_size", "extinction_time", "extinct"),
    {"own": lambda path: path.model.beta * path.final["R"] + path["I"][1]},
]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "sweep-2-replicates.zarr"


def run(function=je.sweep, **changes):
    arguments = {"vary": {"beta": BETAS}, "outputs": OUTPUTS, "replicates": 50, "seed": 1}
    return function(MODEL, **{"init": INIT, "ts": TS, "stochastic": "exact"} | arguments | changes)


def same(found, expected):
    xr.testing.assert_equal(found.drop_vars("done", errors="ignore").load(), expected)


def final_size_chances(beta, susceptible=19):
    """By following the jump chain of the SIR model from one case, with gamma = 1."""
    chances, reached = np.zeros(susceptible + 1), np.zeros((susceptible + 2, susceptible + 3))
    reached[0, 1] = 1
    for cases in range(susceptible + 1):
        force = beta * (susceptible - cases) / (susceptible + 1)
        for infected in range(cases + 1, 0, -1):
            reached[cases + 1, infected + 1] += reached[cases, infected] * force / (force + 1)
            reached[cases, infected - 1] += reached[cases, infected] / (force + 1)
        chances[cases] = reached[cases, 0]
    return chances


def test_results_have_replicates_and_agree_with_each_other():
    found = run()
    assert found["final"].dims == ("member", "replicate", "compartment")
    assert found["ok"].shape == (3, 50)
    assert found["beta"].values.tolist() == BETAS
    assert (found["trajectory"].sum("compartment") == 20).all()
    assert (found["peak"] >= found["trajectory"].max("time")).all()
    np.testing.assert_array_equal(found["final_size"], 19 - found["final"].sel(compartment="S"))
    infected = found["trajectory"].sel(compartment="I")
    assert ((infected > 0) == (found["extinction_time"] > found["time"])).all()
    own = found["beta"] * found["final"].sel(compartment="R") + infected.isel(time=1).data
    np.testing.assert_array_equal(found["own"], own)


def test_final_sizes_and_extinction_are_those_of_the_jump_chain():
    found, exact = run(replicates=20_000), final_size_chances(2.0)
    sizes = je.final_sizes(found).isel(member=0)
    assert stats.chisquare(sizes["chance"] * 20_000, exact * 20_000).pvalue > 1e-3
    in_fives = je.final_sizes(found, width=5)["chance"][0]
    np.testing.assert_allclose(in_fives, sizes["chance"].values.reshape(4, 5).sum(axis=1))

    alone = je.extinction(found, most_cases=0, level=0.999).isel(member=0)
    assert alone["lower"] < exact[0] < alone["upper"]
    interval = stats.binomtest(round(20_000 * alone["chance"].item()), 20_000).proportion_ci(0.999)
    assert (alone["lower"], alone["upper"]) == pytest.approx(interval)
    # Where the first event is the recovery, it comes at the rate of all events together.
    assert alone["time"].sel(quantile=0.5) == pytest.approx(np.log(2) / 2.9, rel=0.06)
    by_one = (found["trajectory"].sel(compartment="I", time=1) == 0).mean("replicate")
    np.testing.assert_allclose(je.extinction(found, by=1)["chance"], by_one)
    with pytest.raises(je.InputError, match="end at 1000"):
        je.extinction(found, by=2000)


def test_outbreaks_that_go_on_are_not_taken_for_ended():
    found = run(ts=[0, 0.5, 1, 1.5])
    going_on = found["final"].sel(compartment="I") > 0
    np.testing.assert_array_equal(np.isinf(found["extinction_time"]), going_on)
    np.testing.assert_allclose(je.extinction(found)["chance"], 1 - going_on.mean("replicate"))
    with pytest.warns(je.JaxepiWarning, match=f"{going_on.sum().item()} outbreaks have not ended"):
        je.final_sizes(found)
    bands = run(je.quantile_bands, ts=[0, 0.5, 1, 1.5], quantiles=[0.1, 0.99])
    assert bands["extinction_time"][0] < 1.5 < bands["extinction_time"][1] == np.inf


@pytest.mark.parametrize("chunk_size", [30, 120])
def test_a_replicate_does_not_depend_on_chunks(chunk_size, tmp_path):
    same(run(chunk_size=chunk_size), run())
    same(run(chunk_size=chunk_size, out=tmp_path / "a.zarr"), run())
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr")["beta"], BETAS)


@pytest.mark.parametrize("threads", [1, 5])
def test_a_replicate_does_not_depend_on_threads(threads, monkeypatch):
    expected = run(replicates=3000)
    monkeypatch.setattr(local, "cores", lambda: threads)
    same(run(replicates=3000), expected)


def test_a_replicate_does_not_depend_on_how_many_others_there_are():
    same(run(replicates=5000).isel(replicate=slice(50)), run())
    same(run(vary={"beta": BETAS[:2]}), run().isel(member=slice(2)))


def test_members_and_seeds_have_their_own_numbers_unless_they_share():
    own, shared = (run(common_random_numbers=c)["extinction_time"].data for c in (False, True))
    assert len(np.unique([own, run(seed=2)["extinction_time"].data])) == 2 * own.size
    np.testing.assert_array_equal(shared[[0, 2]], own[[0, 0]])


def test_a_stopped_store_resumes_and_a_damaged_one_is_mended(tmp_path, monkeypatch):
    out, keep, computed, compute = tmp_path / "a.zarr", Store.keep, [], paths.compute

    def until_stopped(store, start, part):
        if start >= 70:
            raise KeyboardInterrupt
        keep(store, start, part)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Store, "keep", until_stopped)
        run(out=out, chunk_size=20)
    part, expected = je.open_sweep(out, partial=True), run()
    np.testing.assert_array_equal(part["done"].values.ravel(), np.arange(150) < 70)
    with pytest.warns(je.JaxepiWarning, match="80 replicates have no result"):
        assert je.extinction(part)["replicates"].values.tolist() == [50, 20, 0]
    monkeypatch.setattr(paths, "compute", lambda *a: computed.append(a[3]) or compute(*a))
    same(run(out=out), expected)
    assert sum(map(len, computed)) == 80
    (out / "final" / "c.1.2.0").unlink()
    (out / "beta" / "c.0").unlink()
    with pytest.warns(je.JaxepiWarning, match="4 of its 9 chunks"):
        same(run(out=out), expected)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    # The digest of the user's output would trace the program again for each case.
    monkeypatch.setattr(identity, "_code_digest", lambda job: "")
    run(out=tmp_path / "a.zarr", chunk_size=100)
    return tmp_path / "a.zarr"


def test_a_store_of_other_random_numbers_is_not_resumed(stored):
    for named, changes in {
        "seed": {"seed": 2},
        "replicates": {"replicates": 60},
        "random_numbers": {"common_random_numbers": True},
        "stochastic": {"stochastic": "binomial", "dt": 0.5},
        "stochastic.": {"stochastic": None, "replicates": None, "outputs": "final"},
    }.items():
        with pytest.raises(je.InputError, match=f"differs in: {named}"):
            run(out=stored, **changes)
    same(run(out=stored, seed=2, overwrite=True), run(seed=2))


def test_a_store_from_a_version_that_drew_otherwise_is_drawn_again(stored, monkeypatch):
    monkeypatch.setattr(identity, "VERSIONS", "later")
    same(run(out=stored), run())
    key = paths.streams.seed_key
    monkeypatch.setattr(paths.streams, "seed_key", lambda seed: key(seed + 1))
    with pytest.warns(je.JaxepiWarning, match="out of date in 2 of its 2 chunks"):
        same(run(out=stored), run())


def test_the_stored_fixture_opens():
    found = je.open_sweep(FIXTURE)
    assert dict(found["final"].sizes) == {"member": 2, "replicate": 6, "compartment": 3}
    assert (found.attrs["stochastic"], found.attrs["seed"]) == ("exact", 1)
    assert (found["final"].sum("compartment") == 20).all()


def test_bands_pool_members_and_replicates():
    for replicates, slack in ((50, 0), (4000, 0.01)):
        bands = run(je.quantile_bands, replicates=replicates, quantiles=[0.2, 0.5, 0.9])
        pooled = run(replicates=replicates)["extinction_time"].data
        expected = np.quantile(pooled, [0.2, 0.5, 0.9])
        np.testing.assert_allclose(bands["extinction_time"], expected, rtol=slack + 1e-12)


def test_a_bad_member_fails_alone():
    with pytest.warns(je.JaxepiWarning, match="50 of 150 replicates failed"):
        found = run(vary={"beta": [2.0, np.nan, 2.0]})
    assert found["final"][1].isnull().all()
    same(found.isel(member=[0, 2]), run().isel(member=[0, 2]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": "r0"}, "not to a random path"),
        ({"outputs": "stability"}, "not to a random path"),
        ({"outputs": {"replicate": lambda path: 1}}, "is an axis"),
        ({"gradients": True}, "gradients is for solving the equations"),
        ({"rtol": 1e-3}, "rtol is for solving"),
        ({"replicates": 0}, "whole number of 1 or more"),
        ({"replicates": 4 * 10**9, "max_events": 1e20}, "Stream them to disk"),
        ({"init": {"S": 0.99, "I": 0.01}}, "proportions"),
        ({"stochastic": None}, "replicates is for random paths"),
        ({"stochastic": None, "replicates": None}, "never quite dies out"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(je.InputError, match=message):
        run(**changes)


def test_figures_show_what_the_results_hold():
    found = run(vary={"beta": [2.0, 0.5]})
    median = je.plot_paths(found, "I", member=1, lines=3).lines[-1].get_ydata()
    np.testing.assert_array_equal(median, found["trajectory"][1, :, :, 1].median("replicate"))
    steps = je.plot_final_sizes(found).patches[1]
    assert steps.get_label() == "beta = 2"
    assert steps.get_data().values[0] == (found["final_size"][0] == 0).mean()
    assert je.plot_extinction(found).lines[0].get_ydata()[-1] == 1
    grid = run(vary=je.Grid({"beta": [2.0, 0.5]}))
    means = je.plot_sweep(grid, "final_size").lines[0].get_ydata()
    np.testing.assert_allclose(means, found["final_size"].mean("replicate")[::-1])


@given(st.integers(0, 6), st.integers(1, 9), st.integers(1, 30))
def test_chunks_cover_every_replicate_once_and_in_order(members, replicates, most):
    chunking = Chunking.of((members, replicates), most)
    flat, seen = np.arange(members * replicates).reshape(members, replicates), []
    for index in range(chunking.total):
        span = list(chunking.span(index))
        assert flat[chunking.block(index)].ravel().tolist() == span
        assert len(span) <= most
        assert set(chunking.holding(np.array(span))) == {index}
        seen += span
    assert seen == list(range(flat.size))
    assert Chunking.of(chunking.shape, chunking.size) == chunking


def test_how_flows_form_events_matters_to_a_store_only_if_it_is_random():
    old = 'format = 1\n[parameters]\nbatch = 1\n[[flows]]\nname = "a"\n'
    new = old.replace("format = 1", "format = 2") + 'batch = 2\nreaction = "r"\n'
    assert identity.compare({"model": old}, {"model": new})[0] == []
    assert identity.compare({"model": old}, {"model": old.replace("batch = 1", "batch = 2")})[0]
    random = {"stochastic": "exact"}
    assert identity.compare(random | {"model": old}, random | {"model": new})[0] == ["model"]
