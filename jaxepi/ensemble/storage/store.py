"""A sweep on disk, as a Zarr store that is valid at every moment.

Each chunk of each array is written to a scratch file and renamed. A chunk's `ok` follows its
results, and its `done` comes last. What is not written yet reads as NaN and False.
"""

from __future__ import annotations

import json
import os
import shutil
import uuid
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.files import PathLike
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.storage import labels
from jaxepi.ensemble.storage.identity import identity
from jaxepi.ensemble.storage.memory import bytes_needed
from jaxepi.formats.document import check_format

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
_KIND = "jaxepi sweep"


def _stored_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the sweep at `path`, or None if there is anything else there."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        if attributes["kind"] != _KIND:
            return None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
    check_format(attributes.get("format"), FORMAT, f"The sweep {path}")
    return attributes


def _chunks_done(group: Any) -> np.ndarray:
    done = group["done"]
    return np.array([bool(done[start]) for start in range(0, done.shape[0], done.chunks[0])], bool)


class Store:
    """Creates the store, or takes up the same sweep where it stopped."""

    def __init__(
        self, path: PathLike, job: Job, design: Design, chunk_size: int, overwrite: bool
    ) -> None:
        import zarr

        self.path, self._job, self._design = Path(path), job, design
        self._varied = labels.varied_names(job, design)
        wanted = identity(job, design)
        if not self._resumes(wanted, overwrite):
            self._create(wanted, max(1, min(chunk_size, design.size)))
        for scratch in self.path.rglob("*.partial"):
            scratch.unlink(missing_ok=True)
        group: Any = zarr.open_group(self.path, mode="r+")
        self._arrays = dict(group.arrays())
        self.chunk_size: int = group["done"].chunks[0]
        self.missing = (np.flatnonzero(~_chunks_done(group)) * self.chunk_size).tolist()

    def _resumes(self, wanted: dict[str, Any], overwrite: bool) -> bool:
        path = self.path
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return False
        stored = _stored_attributes(path)
        if stored is None:
            raise InputError(
                f"{path} exists and is not a sweep, so it is left alone. Choose another name."
            )
        differing = [key for key, value in wanted.items() if stored.get(key) != value]
        if differing and not overwrite:
            raise InputError(
                f"{path} holds a different sweep (it differs in: {', '.join(differing)}). Choose "
                "another name, or replace it with --overwrite (overwrite=True in Python)."
            )
        return not differing

    def _create(self, wanted: dict[str, Any], chunk_size: int) -> None:
        path = self.path.resolve()
        needed, free = bytes_needed(self._job, self._design), shutil.disk_usage(path.parent).free
        sizes = f"The results take up to {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free."
        if needed > 10 * free:
            raise InputError(
                f"{sizes} Ask for fewer members, outputs or times, or use another disk."
            )
        if needed > free:
            warn(f"{sizes} If it fills, make room and run the sweep again to resume.")
        new, old = (
            path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{end}") for end in ("new", "old")
        )
        try:
            self._lay_out(new, wanted, chunk_size)
            if path.exists():
                path.rename(old)
            new.rename(path)
        finally:
            shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)

    def _lay_out(self, path: Path, wanted: dict[str, Any], chunk_size: int) -> None:
        import zarr
        from zarr.codecs import BloscCodec

        job, design = self._job, self._design
        attributes = {"kind": _KIND, "format": FORMAT, **labels.attributes(job, design), **wanted}
        group = zarr.create_group(path, zarr_format=3, attributes=attributes)
        for dim, values in labels.axis_labels(job, labels.all_dims(job)).items():
            dtype = str if values.dtype.kind == "U" else values.dtype
            group.create_array(dim, shape=values.shape, dtype=dtype, dimension_names=[dim])[:] = (
                values
            )
        arrays: list[Any] = [(v.name, v.dims, v.shape, job.dtype) for v in job.recipe.variables]
        arrays += [(name, (), (), bool) for name in ("ok", "done")]
        arrays += [(name, (), (), float) for name in self._varied]
        for name, dims, shape, dtype in arrays:
            group.create_array(
                name,
                shape=(design.size, *shape),
                chunks=(chunk_size, *(max(1, length) for length in shape)),
                dtype=dtype,
                fill_value=False if dtype is bool else np.nan,
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                dimension_names=["member", *dims],
                chunk_key_encoding={"name": "default", "separator": "."},
                attributes={}
                if name in self._varied
                else {"coordinates": " ".join(n for n in self._varied if " " not in n)},
            )
        with warnings.catch_warnings():
            # xarray looks for this summary first, and Zarr warns that it is an extension.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(os.fspath(path))

    def room(self, start: int, stop: int) -> chunk.Results:
        return chunk.empty_results(self._job, stop - start)

    def keep(self, start: int, values: np.ndarray, results: chunk.Results) -> None:
        members = values.shape[1]
        parts = (
            dict(zip(self._varied, values, strict=True))
            | results
            | {"done": np.ones(members, bool)}
        )
        try:
            for name in sorted(parts, key=lambda name: (name == "done", name == "ok")):
                self._arrays[name][start : start + members] = parts[name]
        except OSError as error:
            remedy = "Finished chunks are kept: once that is mended, run the same sweep again"
            raise OSError(
                error.errno, f"{error.strerror or error}. {remedy}", str(self.path)
            ) from error


def open_sweep(path: PathLike, *, partial: bool = False) -> xr.Dataset:
    """Open a stored sweep. Its values stay on disk until they are used.

    One that has not finished is refused unless `partial` is set; then `done` tells which members
    have been computed. `attrs["model"]` is the model file, as text.
    """
    import xarray as xr
    import zarr

    path = Path(path)
    if _stored_attributes(path) is None:
        raise InputError(f"{path} is not a stored sweep. Give the folder that was passed as --out.")
    if not partial and not (done := _chunks_done(zarr.open_group(path, mode="r"))).all():
        raise InputError(
            f"{path} has {done.sum():,} of its {len(done):,} chunks. Run the same sweep again to "
            "finish it, or open it with partial=True."
        )
    results = xr.open_zarr(path, chunks=None)
    text = {
        dim: results[dim].to_numpy().tolist()
        for dim in results.indexes
        if results[dim].dtype.kind in "OT"
    }
    return results.assign_coords(text).set_coords(labels.varied_in(results))
