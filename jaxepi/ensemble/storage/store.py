"""Writing a sweep to disk, as a Zarr store that is valid at every moment.

Each chunk of each array is staged and then renamed. A chunk's `ok` follows its
results, then `done`, then its checksums. What is not written yet reads as NaN and False.
"""

import contextlib
import json
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from jaxepi.core.errors import InputError, warn
from jaxepi.core.host import files
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution.chunk import Results
from jaxepi.ensemble.execution.chunking import Chunking
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.storage import identity, labels
from jaxepi.ensemble.storage.integrity import (
    FORMAT,
    KIND,
    MANIFEST,
    ROOT,
    Inspection,
    Json,
    checksum,
    checksums_of,
    is_sweep,
    sealed,
)
from jaxepi.ensemble.storage.lock import LOCK, sole_writer
from jaxepi.ensemble.storage.staging import StagedFile, Stager

if TYPE_CHECKING:
    import xarray as xr

_REPLACE = "Choose another name, or replace it with --overwrite (overwrite=True in Python)."
# How much of a store from other versions is solved again, to compare.
_MOST_RECHECKED, _MOST_RECHECKED_BYTES = 2**14, 2**26


def _put(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{path.name}.partial")
    scratch.write_bytes(data)
    scratch.replace(path)


def _holds_sweep(folder: Path) -> bool:
    """False if there is nothing yet. Anything else is refused."""
    if not folder.exists() or (
        folder.is_dir() and {p.name for p in folder.iterdir()} <= {LOCK, f"{ROOT}.partial"}
    ):
        return False
    if not is_sweep(folder):
        raise InputError(
            f"{folder} exists and is not a sweep, so it is left alone. Choose another name."
        )
    return True


def _clear(folder: Path) -> None:
    """Remove `ok` first, so that no reader trusts what is left, and never the root or the lock."""
    for path in sorted(folder.iterdir(), key=lambda path: path.name != "ok"):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.name not in (LOCK, ROOT):
            path.unlink()


def _sweep_up(folder: Path) -> None:
    for scratch in list(folder.glob("*/*.partial")):
        shutil.rmtree(scratch, ignore_errors=True) if scratch.is_dir() else scratch.unlink()


class Store:
    """A folder that takes a sweep's chunks. Make one with `writing`."""

    state: Inspection
    reduce: Stager

    def __init__(self, folder: Path, job: Job, design: Design, check: Callable[[], None]) -> None:
        self._folder, self._job, self._design, self._check_lock = folder, job, design, check
        self._varied = labels.varied_names(job, design)
        self._labels = labels.axis_labels(job)

    def prepare(
        self, chunk_size: int, overwrite: bool, solve: Callable[[Design], Results]
    ) -> list[int]:
        """Create the store, or take up the same sweep. Returns the index of each chunk to do."""
        wanted = identity.identity(self._job, self._design)
        if not (_holds_sweep(self._folder) and self._resumes(wanted, overwrite, solve)):
            self._check_disk()
            _clear(self._folder)
            described = labels.attributes(self._job, self._design) | wanted
            attributes = {"kind": KIND, "format": FORMAT, "versions": identity.VERSIONS} | described
            self._lay_out(attributes, max(1, min(chunk_size, self._design.size)))
        state = self.state
        _sweep_up(self._folder)
        to_do = [index for index in range(state.count) if index not in state.finished]
        names = [*self.results, *self._varied, "done"]
        metadata = {name: state.arrays[name].metadata.to_dict() for name in names}
        staging = self._folder / "done" / f"{uuid.uuid4().hex}.partial"
        self.reduce = Stager(staging, metadata, self._varied, state.chunking)
        if to_do:
            staging.mkdir()
        return to_do

    def _resumes(self, wanted: Json, overwrite: bool, solve: Callable[[Design], Results]) -> bool:
        folder = self._folder
        state = self.state = Inspection(folder)
        stored = state.attributes
        differing, unsure = identity.compare(stored, wanted)
        if overwrite and (differing or state.broken or state.damaged):
            return False
        if not stored:
            raise InputError(f"{folder} is too damaged to tell which sweep it holds. {_REPLACE}")
        if state.broken and not differing:
            warn(f"{folder} is damaged, in its {state.broken}. What was lost is computed again.")
            if not state.manifest:
                return False
            self._lay_out(stored, state.manifest["chunk_size"])
            state = self.state
        wrong = set()
        if not differing and (stored.get("versions") != identity.VERSIONS or not state.manifest):
            wrong = self._recheck(solve, unsure)
            if any(not np.array_equal(state.labels.get(k, ()), v) for k, v in self._labels.items()):
                warn(f"{folder} is damaged, in its labels. It is computed again.")
                return False
        if overwrite and wrong:
            return False
        if differing or (wrong and unsure):
            named = ", ".join(differing or ["code"])
            raise InputError(
                f"{folder} holds a different sweep (it differs in: {named}). {_REPLACE}"
            )
        if wrong := wrong | set(state.damaged):
            warn(
                f"{folder} is damaged or out of date in {len(wrong):,} of its {state.count:,} "
                "chunks. They are computed again."
            )
        for index in wrong | set(state.doubtful):
            state.finished.pop(index, None)
            for name in ("ok", "done"):
                (folder / state.keys(index)[name]).unlink(missing_ok=True)
        return True

    def _recheck(self, solve: Callable[[Design], Results], unsure: bool) -> set[int]:
        """The chunks whose numbers are not what a sample of their members gives today."""
        state, job = self.state, self._job
        if not (chunks := sorted(state.finished)):
            return set()
        most = max(1, min(_MOST_RECHECKED, _MOST_RECHECKED_BYTES // job.member_bytes))
        spans = [state.chunking.span(index) for index in chunks]
        before = np.cumsum([0, *map(len, spans)])
        written = int(before[-1])
        drawn = np.sort(np.random.default_rng(0).choice(written, min(most, written), replace=False))
        which = np.searchsorted(before, drawn, "right") - 1
        owners, offsets = np.array(chunks)[which], drawn - before[which]
        members = np.array([span.start for span in spans])[which] + offsets
        values = self._design._rows(members)[: len(self._varied)]
        expected, agrees = solve(self._design._chosen(members)), np.ones(len(members), bool)
        excused = np.isin(owners, state.doubtful)[:, None]
        for name, fresh in (expected | dict(zip(self._varied, values, strict=True))).items():
            # Another version may take other steps, and so differ by the solver's error.
            slack = 100 * float(job.numbers.rtol) if name in expected and not job.chance else 1e-12
            scale = np.abs(fresh).max(axis=0, initial=0, where=np.isfinite(fresh))
            stored = np.concatenate(
                [state.read(name, i)[offsets[owners == i]] for i in np.unique(owners).tolist()]
            )
            close = np.isclose(stored, fresh, slack, slack * scale, equal_nan=True)
            lost = excused & np.isnan(stored).reshape(len(members), -1)
            agrees &= (close.reshape(lost.shape) | lost).all(axis=1)
        if unsure and most < written and agrees.all():
            warn(
                f"{self._folder} is from other versions of jaxepi or JAX, so only its numbers tell "
                f"whether your Python is the same. {most:,} {job.unit} were solved again, "
                "and agree."
            )
        return set(owners[~agrees].tolist())

    def _check_disk(self) -> None:
        needed, free = self._job.bytes_of(self._design), shutil.disk_usage(self._folder).free
        sizes = f"The results take up to {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free."
        if needed > 10 * free:
            raise InputError(
                f"{sizes} Ask for fewer members, outputs or times, or use another disk."
            )
        if needed > free:
            warn(f"{sizes} If it fills, make room and run the sweep again to resume.")

    def _lay_out(self, attributes: Json, chunk_size: int) -> None:
        """Write the metadata, labels and manifest. Any chunks stay."""
        job, laid = self._job, {}
        group = zarr.create_group(laid, zarr_format=3, attributes=attributes)
        for dim, values in self._labels.items():
            dtype = str if values.dtype.kind == "U" else values.dtype
            group.create_array(dim, shape=values.shape, dtype=dtype, dimension_names=[dim])[:] = (
                values
            )
        arrays = [(v.name, v.dims, v.shape, job.dtype) for v in job.recipe.variables]
        arrays += [(name, (), (), np.dtype(bool)) for name in ("ok", "done")]
        arrays += [(name, (), (), np.dtype(float)) for name in self._varied]
        leading = self._design._leading
        chunking = Chunking.of(tuple(leading.values()), chunk_size)
        coordinates = " ".join(name for name in self._varied if " " not in name)
        for name, dims, shape, dtype in arrays:
            first = slice(1 if name in self._varied else None)
            group.create_array(
                name,
                shape=(*chunking.shape[first], *shape),
                chunks=(*chunking.chunks[first], *(max(1, length) for length in shape)),
                dtype=dtype,
                fill_value=False if dtype.kind == "b" else np.nan,
                compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
                dimension_names=[*list(leading)[first], *dims],
                chunk_key_encoding={"name": "default", "separator": "."},
                attributes={} if name in self._varied else {"coordinates": coordinates},
            )
        # xarray looks for this summary first, and Zarr warns that it is an extension.
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(laid)
        contents = {key: laid[key].to_bytes() for key in (ROOT, *laid)}  # the root marks it as ours
        contents[MANIFEST] = sealed(
            {
                "root": json.loads(contents[ROOT]),
                "chunk_size": chunk_size,
                "labels": {k: checksum(v) for k, v in contents.items() if not k.endswith(ROOT)},
            }
        )
        for key, data in contents.items():
            _put(self._folder / key, data)
        self.state = Inspection(self._folder)

    def room(self, start: int, stop: int) -> None:
        return None

    def keep(self, start: int, part: dict[str, StagedFile]) -> None:
        self._check_lock()
        index = int(self.state.chunking.holding(start))
        keys = self.state.keys(index)
        for name in sorted(self.reduce.metadata, key=lambda name: (name == "done", name == "ok")):
            path, file = self._folder / keys[name], part.get(keys[name])
            if file is None:
                path.unlink(missing_ok=True)
            elif isinstance(file.content, bytes):
                _put(path, file.content)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                (self.reduce.folder / file.content).replace(path)
        sums = {key: part[key].checksum if key in part else None for key in keys.values()}
        others = [key for name, key in keys.items() if name not in self.reduce.metadata]
        sums |= checksums_of(self._folder, others)
        path, record = self.state.record(index, sums)
        _put(path, sealed(record))
        self.state.finished[index] = sums

    @property
    def results(self) -> Results:
        names = [*(variable.name for variable in self._job.recipe.variables), "ok"]
        return {name: self.state.arrays[name] for name in names}

    def failed(self) -> int:
        return sum(int((~self.state.read("ok", i)).sum()) for i in range(self.state.count))

    def dataset(self) -> "xr.Dataset":
        from jaxepi.ensemble.storage.reading import dataset

        return dataset(self.state)


@contextlib.contextmanager
def writing(path: files.PathLike, job: Job, design: Design) -> Iterator[Store]:
    """The store at `path`, which no other sweep can write to meanwhile."""
    folder = files.real_destination(path)
    if not _holds_sweep(folder):
        files.check_ending(path, [".zarr"])
    is_new = not folder.exists()
    folder.mkdir(exist_ok=True)
    try:
        with sole_writer(folder) as check:
            try:
                yield Store(folder, job, design, check)
            finally:
                check()
                if is_sweep(folder):
                    _sweep_up(folder)
    except OSError as error:
        remedy = "Finished chunks are kept: once that is mended, run the same sweep again"
        raise OSError(error.errno, f"{error.strerror or error}. {remedy}", str(path)) from error
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if the sweep was refused, and nothing was written
