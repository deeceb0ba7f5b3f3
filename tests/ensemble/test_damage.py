"""Whatever happens to a store's files, no wrong number comes out of it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import jaxepi as je
from jaxepi.ensemble.storage import store
from jaxepi.models import SEIRS
from tests.ensemble.workload import INIT, SPAN

FIXTURES = Path(__file__).parents[1] / "fixtures"
# In chunks of three. The second chunk fails whole, so Zarr keeps no file for its results.
FEW = {"beta": [0.3, 0.4, 0.5, -1, -1, -1, 0.8, 0.9], "sigma": 0.25, "gamma": 0.1, "omega": 0.01}

pytestmark = pytest.mark.filterwarnings("ignore:.*members failed")


def run(out, **changes):
    return je.sweep(SEIRS(), INIT, SPAN, FEW, out=out, chunk_size=3, **changes)


def copied(tmp_path, name):
    return Path(shutil.copytree(FIXTURES / name, tmp_path / "a.zarr"))


def is_right(stored):
    assert stored["done"].all()
    xr.testing.assert_allclose(stored.drop_vars("done").load(), run(None), rtol=1e-6)


def written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/c.*")}


def edit(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def add_one(path):
    array = zarr.open_array(path.parent)
    array[0] = array[0] + 1


HARM = {
    "deleted": Path.unlink,
    "folder deleted": shutil.rmtree,
    "emptied": edit(lambda data: b""),
    "cut short": edit(lambda data: data[:-5]),
    "zeroed": edit(lambda data: bytes(len(data))),
    "a bit flipped": edit(lambda data: data[:-9] + bytes([data[-9] ^ 16]) + data[-8:]),
    "another chunk": lambda path: shutil.copy(path.with_name("c.2.0"), path),
    "other numbers": add_one,
    "other bytes order": edit(lambda data: data.replace(b"little", b"big")),
    "other tolerance": edit(lambda data: data.replace(b"1e-06", b"1e-09")),
    "not an object": edit(lambda data: b"[1]"),
}
IN_ANY_FORMAT = [
    *(("final/c.0.0", harm) for harm in ("deleted", "emptied", "cut short", "zeroed")),
    ("final/c.2.0", "cut short"),
    *((name, "folder deleted") for name in ("final", "ok", "done", "compartment")),
    *((name, "deleted") for name in ("ok/c.0", "beta/c.2", "compartment/c/0", "beta/zarr.json")),
    ("done/c.2", "zeroed"),
    ("compartment/c/0", "cut short"),
    ("final/zarr.json", "cut short"),
    ("final/zarr.json", "other bytes order"),
    ("zarr.json", "other bytes order"),
]
ALTERED = [("final/c.0.0", harm) for harm in ("a bit flipped", "another chunk", "other numbers")]
ROOT_LOST = [("zarr.json", harm) for harm in ("deleted", "cut short", "not an object")]
RECORDS = [("done/manifest", "cut short"), ("done/checksums.0", "a bit flipped")]


@pytest.mark.parametrize(
    ("name", "file", "harm"),
    [("sweep-1-chunks.zarr", *case) for case in IN_ANY_FORMAT]
    + [("sweep-2.zarr", *case) for case in IN_ANY_FORMAT + ALTERED + ROOT_LOST + RECORDS]
    + [("sweep-2.zarr", "zarr.json", "other tolerance")],
)
def test_damage_is_refused_on_opening_and_computed_again(tmp_path, name, file, harm):
    out = copied(tmp_path, name)
    HARM[harm](out / file)
    with pytest.raises(je.InputError, match=r"is damaged.*same sweep again"):
        je.open_sweep(out)
    with pytest.warns(je.JaxepiWarning, match="is damaged"):
        run(out)
    is_right(je.open_sweep(out))


@pytest.mark.parametrize("name", ["sweep-1-chunks.zarr", "sweep-2.zarr"])
def test_only_what_is_damaged_or_unfinished_is_hidden_and_computed(tmp_path, name):
    out = copied(tmp_path, name)
    is_right(je.open_sweep(out))
    before = written(out)
    is_right(run(out, overwrite=True))
    assert written(out) == before

    HARM["cut short"](out / "final/c.2.0")
    (out / "done/c.1").unlink()
    with pytest.warns(je.JaxepiWarning, match="1 of its 3 chunks"):
        part = je.open_sweep(out, partial=True)
    assert part["ok"].values.tolist() == part["done"].values.tolist() == [True] * 3 + [False] * 5
    assert np.isnan(part["final"][3:]).all()
    with pytest.warns(je.JaxepiWarning, match="in 1 of its 3 chunks"):
        is_right(run(out))
    assert {p.name[2] for p, time in written(out).items() if time != before[p]} == {"1", "2"}


@pytest.mark.parametrize(("file", "harm"), ALTERED)
def test_format_1_has_no_checksums_but_resuming_compares_its_numbers(tmp_path, file, harm):
    out = copied(tmp_path, "sweep-1-chunks.zarr")
    HARM[harm](out / file)
    with pytest.warns(je.JaxepiWarning, match="in 1 of its 3 chunks"):
        is_right(run(out))


@pytest.mark.parametrize("name", ["sweep-1-chunks.zarr", "sweep-2.zarr"])
@pytest.mark.parametrize(("file", "harm"), [ALTERED[2], ROOT_LOST[0], ("final", "folder deleted")])
def test_overwrite_computes_a_damaged_store_anew(tmp_path, name, file, harm):
    out = copied(tmp_path, name)
    HARM[harm](out / file)
    before = written(out)
    is_right(run(out, overwrite=True))
    assert not written(out).items() & before.items()


def test_a_store_that_cannot_say_what_it_holds_is_not_replaced_unasked(tmp_path):
    out = copied(tmp_path, "sweep-1-chunks.zarr")
    (out / "zarr.json").unlink()
    for use in (run, je.open_sweep):
        with pytest.raises(je.InputError, match=r"damaged.*--overwrite"):
            use(out)


def test_format_1_with_an_own_output_resumes_if_its_numbers_agree(tmp_path, monkeypatch):
    out = copied(tmp_path, "sweep-1-own.zarr")
    # It was stored as 2 * beta: another program, as other versions would make of the same line.
    double = {"x": lambda m: m.model.beta + m.model.beta}
    triple = {"x": lambda m: 3 * m.model.beta}

    def resume(outputs):
        return je.sweep(SEIRS(), INIT, SPAN, {"beta": [1, 2, 3]}, outputs, out=out)

    (out / "done/c.1").unlink()
    with pytest.raises(je.InputError, match="differs in: code"):
        resume(triple)
    assert resume(double)["x"].values.tolist() == [2, 4, 6]

    (out / "x/c.0").unlink()
    with pytest.warns(je.JaxepiWarning, match="may be damaged"):
        je.open_sweep(out)
    resume(double)
    assert je.open_sweep(out)["x"].values.tolist() == [2, 4, 6]

    monkeypatch.setattr(store, "_MOST_RECHECKED", 2)
    with pytest.warns(je.JaxepiWarning, match="2 members were solved again"):
        resume(double)


def test_results_never_change_under_their_reader(tmp_path):
    first = run(tmp_path / "a.zarr")
    run(tmp_path / "a.zarr", rtol=1e-3, overwrite=True)
    with pytest.raises(je.InputError, match="changed since it was opened"):
        first["final"].load()


def test_any_reader_notices_an_altered_chunk(tmp_path):
    run(tmp_path / "a.zarr")
    HARM["a bit flipped"](tmp_path / "a.zarr/final/c.0.0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(tmp_path / "a.zarr", chunks=None).load()


@pytest.mark.filterwarnings("ignore:::zarr")
def test_a_users_notes_and_copies_are_not_damage(tmp_path):
    out = copied(tmp_path, "sweep-2.zarr")
    zarr.open_group(out).attrs["note"] = "for the report"
    je.open_sweep(out).to_zarr(tmp_path / "copy.zarr")
    is_right(je.open_sweep(tmp_path / "copy.zarr"))
    assert run(out).attrs["note"] == "for the report"


def test_a_newer_format_is_refused(tmp_path):
    root = copied(tmp_path, "sweep-2.zarr") / "zarr.json"
    document = json.loads(root.read_text())
    document["attributes"]["format"] = 3
    root.write_text(json.dumps(document))
    for use in (je.open_sweep, lambda out: run(out, overwrite=True)):
        with pytest.raises(je.InputError, match="Upgrade jaxepi"):
            use(root.parent)
