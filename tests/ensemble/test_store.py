import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.special import lambertw

import jaxepi as je
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.storage import identity
from jaxepi.ensemble.storage.staging import Stager
from jaxepi.models import SEIRS
from tests.ensemble.workload import INIT, RANGES, SPAN, members

FIXTURE = Path(__file__).parents[1] / "fixtures" / "sweep-1.zarr"
DESIGN = je.LatinHypercube(RANGES, 1000)
# The command, made to last as a large sweep would.
IN_SMALL_CHUNKS = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
import time
from jaxepi.cli import main
from jaxepi.ensemble.execution import chunk, local, sizing
sizing._MOST_IN_CHUNK, local.cores, fill = 512, lambda: 2, chunk.fill_chunk
chunk.fill_chunk = lambda *arguments: time.sleep(0.3) or fill(*arguments)
main()
"""


def run(out, **changes):
    arguments = {"model": SEIRS(), "init": INIT, "ts": SPAN, "vary": DESIGN, "chunk_size": 100}
    return je.sweep(**arguments | changes, out=out)


def same_numbers(stored, expected):
    assert stored["done"].all()
    xr.testing.assert_equal(stored.drop_vars("done").load(), expected)


def test_a_store_holds_what_memory_would(tmp_path):
    same_numbers(run(tmp_path / "a.zarr"), run(None))
    plain = xr.open_zarr(tmp_path / "a.zarr")
    np.testing.assert_array_equal(plain["final"].sel(compartment="R"), run(None)["final"][:, 3])
    assert (plain.attrs["format"], plain.attrs["rtol"]) == (2, 1e-6)
    assert json.loads(plain.attrs["design"])["kind"] == "latin_hypercube"
    (tmp_path / "m.toml").write_text(plain.attrs["model"])
    assert je.load_model(tmp_path / "m.toml")[1] == {"E": 0, "R": 0, **INIT}
    assert run(tmp_path / "empty.zarr", vary=members(0)).sizes["member"] == 0


def test_a_full_disk_loses_nothing_and_shows_nothing_unfinished(tmp_path, monkeypatch):
    write, computed, fill = zarr.Array.__setitem__, [], chunk.fill_chunk

    def until_full(array, where, values):
        if array.basename == "final" and where[0].start >= 400:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(array, where, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", until_full)
        with pytest.raises(OSError, match=r"No space.*same sweep again"):
            run(tmp_path / "a.zarr")
    with pytest.raises(je.InputError, match="4 of its 10 chunks"):
        je.open_sweep(tmp_path / "a.zarr")
    for part in (
        je.open_sweep(tmp_path / "a.zarr", partial=True),
        xr.open_zarr(tmp_path / "a.zarr"),
    ):
        np.testing.assert_array_equal(part["ok"], np.arange(1000) < 400)
        assert np.isnan(part["final"][400:]).all()

    expected = run(None)
    monkeypatch.setattr(chunk, "fill_chunk", lambda *a: computed.append(1) or fill(*a))
    same_numbers(run(tmp_path / "a.zarr", chunk_size=333), expected)
    assert len(computed) == 6


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.slow
def test_the_command_resumes_after_ctrl_c_and_kill(tmp_path, cli):
    out, axes = tmp_path / "a.zarr", {name: np.linspace(*ends, 10) for name, ends in RANGES.items()}
    command = ["sweep", "seirs", "--out", out, "--json"]
    command += [f"--vary={name}={low}:{high}:10" for name, (low, high) in RANGES.items()]
    environment = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")} | dict(os.environ)

    def finished():
        return len(list(out.glob("done/c.*[0-9]")))

    for sent, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before, deadline = finished(), time.monotonic() + 200
        process = subprocess.Popen(
            [sys.executable, "-c", IN_SMALL_CHUNKS, *command], env=environment
        )
        while finished() < before + 2 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        assert "Another sweep is writing" in cli(*command, "--overwrite").err
        process.send_signal(sent)
        process.send_signal(signal.SIGCONT)
        assert process.wait() == status
        part = xr.open_zarr(out)
        assert 0 < part["ok"].sum() < 10**4
    assert cli(*command).json["failed"] == 0
    same_numbers(je.open_sweep(out), je.sweep(SEIRS(), INIT, SPAN, je.Grid(axes)))
    assert not list(out.rglob("*.partial"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": SEIRS(beta=0.51)}, "model"),
        ({"init": {"S": 0.9, "I": 0.1}}, "model"),
        ({"ts": [0, 100]}, "times"),
        ({"vary": je.LatinHypercube(RANGES, 1000, seed=1)}, "design"),
        ({"outputs": ["peak"]}, "outputs"),
        ({"rtol": 1e-7}, "rtol"),
    ],
)
def test_a_different_sweep_is_refused(tmp_path, change, named):
    run(tmp_path / "a.zarr")
    with pytest.raises(je.InputError, match=f"differs in: {named}"):
        run(tmp_path / "a.zarr", **change)
    same_numbers(je.open_sweep(tmp_path / "a.zarr"), run(None))


def test_a_sweep_resumes_when_an_estimate_has_moved_in_its_last_digits(tmp_path, monkeypatch):
    def moved(by):
        return run(tmp_path / "a.zarr", model=SEIRS(beta=0.5 * (1 + by)))

    moved(0)
    expected = run(None, model=SEIRS(beta=0.5))
    same_numbers(moved(1e-15), expected)
    with pytest.raises(je.InputError, match="differs in: model"):
        moved(1e-8)  # may be meant, as the step of a finite difference
    monkeypatch.setattr(identity, "VERSIONS", "a later release")
    same_numbers(moved(1e-8), expected)
    with pytest.raises(je.InputError, match="differs in: model"):
        moved(1e-4)


def test_an_own_output_is_known_by_what_it_computes(tmp_path):
    def scaled(factor, **options):
        return run(tmp_path / "a.zarr", outputs={"x": lambda m: factor * m.model.beta}, **options)

    scaled(2)
    scaled(2)
    with pytest.raises(je.InputError, match="differs in: code"):
        scaled(3)
    replaced = scaled(3, overwrite=True)
    np.testing.assert_array_equal(replaced["x"], 3 * replaced["beta"])
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_other_folders_are_never_touched(tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(je.InputError, match="not a sweep"):
            run(path, overwrite=True)
    assert (tmp_path / "thesis.txt").read_text() == "years of work"


def test_format_1_opens_whole(tmp_path):
    grid = je.to_grid(je.open_sweep(FIXTURE))
    r0 = grid["beta"] / grid["gamma"]
    np.testing.assert_allclose(grid["r0"], r0)
    remaining = -lambertw(-0.99 * r0 * np.exp(-r0)).real / r0
    np.testing.assert_allclose(grid["final"].sel(compartment="S"), 100 * remaining, rtol=1e-5)


def test_a_worker_that_cannot_reach_the_store_sends_its_files(tmp_path, monkeypatch):
    stage, sent = Stager.__call__, []

    def from_afar(stager, *chunk):
        sent.append(stage(stager._replace(folder=tmp_path / "not mounted"), *chunk))
        return sent[-1]

    monkeypatch.setattr(Stager, "__call__", from_afar)
    run(tmp_path / "a.zarr")
    assert {type(file.content) for files in sent for file in files.values()} == {bytes}
    same_numbers(je.open_sweep(tmp_path / "a.zarr"), run(None))


def test_one_writer_at_a_time(tmp_path, monkeypatch):
    out, fill, refused = tmp_path / "a.zarr", chunk.fill_chunk, []
    expected = run(None)

    def intrude(*arguments):
        for options in ({}, {"overwrite": True}, {"overwrite": True, "rtol": 1e-3}):
            with pytest.raises(je.InputError, match="Another sweep is writing"):
                run(tmp_path / "." / "a.zarr", **options)
        refused.append(True)
        return fill(*arguments)

    monkeypatch.setattr(chunk, "fill_chunk", intrude)
    same_numbers(run(out, chunk_size=500), expected)
    assert len(refused) == 2


def test_a_writer_whose_folder_is_taken_away_stops(tmp_path, monkeypatch):
    out, fill = tmp_path / "a.zarr", chunk.fill_chunk
    monkeypatch.setattr(chunk, "fill_chunk", lambda *a: out.rename(tmp_path / "b") and fill(*a))
    with pytest.raises(je.SolveError, match="moved or deleted"):
        run(out, chunk_size=1000)
    assert not out.exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
def test_a_link_and_a_private_folder_stay_so(tmp_path):
    link, target = tmp_path / "link.zarr", tmp_path / "target"
    link.symlink_to(target)
    run(link)
    target.chmod(0o700)
    same_numbers(run(link, rtol=1e-3, overwrite=True), run(None, rtol=1e-3))
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o700


def test_a_refused_sweep_leaves_nothing(tmp_path):
    with pytest.raises(je.InputError, match=r"Use \.zarr"):
        run(tmp_path / "a.xlsx")
    huge = je.LatinHypercube(RANGES, 10**11)
    with pytest.raises(je.InputError, match="use another disk"):
        run(tmp_path / "a.zarr", vary=huge, ts=np.arange(2000), outputs="trajectory")
    assert not list(tmp_path.iterdir())
