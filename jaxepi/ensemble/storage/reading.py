"""Opening a stored sweep."""

import re
from pathlib import Path

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.files import PathLike
from jaxepi.ensemble.storage.integrity import Checksums, Inspection, checksum, is_sweep


class _Snapshot(LocalStore):
    """A store as it was when it was opened. Values are read later, and by then it may differ."""

    arrays: set[str]
    checksums: Checksums

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        return self._vouched(key, await super().get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: BufferPrototype | ByteRequest | None) -> Buffer | None:
        return self._vouched(key, super().get_sync(key, **options))  # type: ignore[arg-type]

    def _vouched(self, key: str, found: Buffer | None) -> Buffer | None:
        if key not in self.checksums:
            is_chunk = (match := re.match(r"([^/]+)/c[./]", key)) and match[1] in self.arrays
            return None if is_chunk else found
        if checksum(None if found is None else found.to_bytes()) != self.checksums[key]:
            raise InputError(f"{self.root} has changed since it was opened. Open it again.")
        return found


def dataset(store: Inspection) -> xr.Dataset:
    """The finished chunks, read when they are used. All others read as NaN and False."""
    snapshot = _Snapshot(store.folder.resolve(), read_only=True)
    snapshot.arrays = set(store.arrays)
    snapshot.checksums = {k: v for files in store.finished.values() for k, v in files.items()}
    results = xr.open_zarr(snapshot, chunks=None)
    text = {dim: v.tolist() for dim, v in store.labels.items() if v.dtype.kind in "OT"}
    return results.assign_coords(text).set_coords(store.varied)


def open_sweep(path: PathLike, *, partial: bool = False) -> xr.Dataset:
    """Check a stored sweep and open it. Its values stay on disk until they are used.

    - `path`: the folder that `sweep` was given as `out`. Every file is read once, to check it.
    - `partial`: open a sweep with unfinished or damaged chunks, which is otherwise refused. Their
      members read as NaN, with `done` and `ok` False.

    `attrs["model"]` is the model file, as text.
    """
    path, again = Path(path), "Run the same sweep again"
    if not is_sweep(path):
        raise InputError(f"{path} is not a stored sweep. Give the folder that was passed as --out.")
    store = Inspection(path)
    if store.broken:
        how = "" if store.attributes else ", with --overwrite (overwrite=True in Python)"
        raise InputError(f"{path} is damaged, in its {store.broken}. {again}{how}.")
    state = f"has {len(store.finished):,} of its {store.count:,} chunks"
    if store.damaged:
        state = f"is damaged, and {state} whole"
    if len(store.finished) < store.count and not partial:
        raise InputError(f"{path} {state}. {again} to finish it, or open it with partial=True.")
    if store.damaged:
        warn(f"{path} {state}. The others read as not done. {again} to compute them.")
    if store.doubtful:
        warn(
            f"{path} may be damaged: in {len(store.doubtful):,} of its chunks an output is NaN for "
            f"every member, as it would be if a file were deleted. {again} to settle that."
        )
    return dataset(store)
