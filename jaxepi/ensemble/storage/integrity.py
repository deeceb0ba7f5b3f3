"""Finding which parts of a stored sweep can be trusted.

Zarr reads a missing chunk as NaN, and its own checksum cannot tell a chunk from another's. So each
finished chunk has a record of the CRC-32 of its files, and the store has a manifest of its metadata
and labels. Format 1 has neither, and is checked for what its values must satisfy.
"""

import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jaxepi.ensemble.execution.chunking import Chunking
from jaxepi.formats.document import check_format

FORMAT = 2
KIND = "jaxepi sweep"
ROOT = "zarr.json"
MANIFEST = "done/manifest"
# The outputs that every solved member has. Others, such as R0, may not exist.
_NEVER_MISSING = {"final", "peak", "peak_time", "trajectory", "cumulative", "integral"}
# What Zarr and its codecs raise on bytes that make no sense.
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, RuntimeError, SystemError)

Json = dict[str, Any]
Checksums = dict[str, int | None]


def _read(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() else None


def _parsed(data: bytes | None) -> Json:
    try:
        return dict(json.loads(data or b""))
    except _UNREADABLE:
        return {}


def checksum(data: bytes | None) -> int | None:
    """None stands for no file, which is how Zarr stores a chunk that is all NaN or all False."""
    return None if data is None else zlib.crc32(data)


def checksums_of(folder: Path, keys: Iterable[str]) -> Checksums:
    return {key: checksum(_read(folder / key)) for key in keys}


def sealed(record: Json) -> bytes:
    """JSON, after a line with its own checksum."""
    text = json.dumps(record).encode()
    return b"%08x\n%s" % (zlib.crc32(text), text)


def _unsealed(data: bytes | None) -> Json:
    record = _parsed(data and data[9:])
    return record if sealed(record) == data else {}


def _contains(found: object, expected: object) -> bool:
    """Equality, but for keys that were added, as when a user notes something in the attributes."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return all(_contains(found.get(key), value) for key, value in expected.items())
    return found == expected


def is_sweep(folder: Path) -> bool:
    """Whether a sweep was stored here, be it ever so damaged. A newer format is refused."""
    attributes = _parsed(_read(folder / ROOT)).get("attributes")
    if isinstance(attributes, dict) and attributes.get("kind") == KIND:
        if type(version := attributes.get("format")) is int and version > FORMAT:
            check_format(version, FORMAT, f"The sweep {folder}")
        return True
    flags = {"data_type": "bool", "chunk_key_encoding": {"configuration": {"separator": "."}}}
    return bool(_unsealed(_read(folder / MANIFEST))) or any(
        _contains(_parsed(_read(folder / name / ROOT)), flags | {"dimension_names": axes})
        for name in ("ok", "done")
        for axes in (["member"], ["member", "replicate"])
    )


class Inspection:
    """The state of a store, found by reading all of it.

    `broken` names the first part of the metadata or labels that is damaged, if any; the chunks are
    then not looked at. `finished` has the checksums of each sound chunk, by its index, and
    `damaged` lists the others that were written. `doubtful` lists those of format 1 that lack a
    file which may never have been needed.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.manifest = folder, _unsealed(_read(folder / MANIFEST))
        self._root = self.manifest.get("root") or _parsed(_read(folder / ROOT))
        self.attributes: Json = {}
        self.finished: dict[int, Checksums] = {}
        self.damaged: list[int] = []
        self.doubtful: list[int] = []
        try:
            self.broken = self._open()
        except _UNREADABLE:
            self.broken = "metadata"
        for index in range(0 if self.broken else self.count):
            try:
                if found := self._chunk(index):
                    self.finished[index] = found
            except _UNREADABLE:
                self.damaged.append(index)

    def _open(self) -> str:
        if self._root["attributes"]["kind"] != KIND:
            return ROOT
        self.attributes = self._root["attributes"]
        self.varied: list[str] = json.loads(self.attributes["varied"])
        described = self._root["consolidated_metadata"]["metadata"]
        for key, expected in {
            ROOT: self._root,
            **{f"{n}/{ROOT}": d for n, d in described.items()},
        }.items():
            if not _contains(_parsed(_read(self.folder / key)), expected):
                return key
        if not self.manifest and (self.folder / MANIFEST).exists():
            return MANIFEST
        labels = self.manifest.get("labels", {})
        if checksums_of(self.folder, labels) != labels:
            return "labels"
        arrays = {n: a for n, a in zarr.open_group(self.folder).arrays() if n in described}
        self.chunking = Chunking(arrays["done"].shape, arrays["done"].chunks)
        self.count = self.chunking.total
        axes = {name: described[name].get("dimension_names") or [""] for name in arrays}
        self.labels = {n: np.asarray(a[:]) for n, a in arrays.items() if axes[n] == [n]}
        if any(arrays[n].nchunks_initialized < arrays[n].nchunks for n in self.labels):
            return "labels"
        self.arrays = {
            name: array
            for name, array in arrays.items()
            if axes[name][0] == "member" and array.chunks[0] == self.chunking.chunks[0]
        }
        return "" if {"ok", *self.varied} <= set(self.arrays) else ROOT

    def read(self, name: str, index: int) -> np.ndarray:
        """One chunk of an array, with a row for each member, or for each replicate of each."""
        array, block = self.arrays[name], self.chunking.block(index)
        found = np.asarray(array[block[: array.ndim]])
        if array.ndim < len(block):
            return np.repeat(found, block[1].stop - block[1].start)
        return found.reshape(len(self.chunking.span(index)), *array.shape[len(block) :])

    def keys(self, index: int) -> dict[str, str]:
        """The file of each array for one chunk. The chunks of one member share its values' file."""
        position, keys = self.chunking.position(index), {}
        for name, array in self.arrays.items():
            own = (*position, *[0] * array.ndim)[: array.ndim]
            keys[name] = f"{name}/{array.metadata.encode_chunk_key(own)}"
        return keys

    def record(self, index: int, files: Checksums) -> tuple[Path, Json]:
        """Where a chunk's record belongs, and what it says if it has these `files`."""
        return self.folder / f"done/checksums.{index}", {
            "sweep": self.manifest and checksum(sealed(self.attributes)),
            "files": files,
        }

    def _chunk(self, index: int) -> Checksums | None:
        """None if the chunk is not finished. If it is damaged, this raises."""
        keys = self.keys(index)
        if not (self.folder / keys["done"]).exists():
            return None
        path, record = self.record(index, checksums_of(self.folder, keys.values()))
        if (stored := _read(path)) is None and self.manifest:
            return None
        if stored is None:
            self._check_values(index, keys)
        elif _unsealed(stored) != record:
            raise ValueError("The checksums differ.")
        return record["files"]

    def _check_values(self, index: int, keys: dict[str, str]) -> None:
        values, absent = {}, set()
        for name, array in self.arrays.items():
            if (data := _read(self.folder / keys[name])) is None:
                absent.add(name)
            elif type(array.compressors[-1]).__name__ == "BloscCodec":
                # Blosc trusts the sizes in its header, and would read past the end of the file.
                plain, _, packed = np.frombuffer(data, "<u4", 3, offset=4)
                if (plain, packed) != (np.prod(array.chunks) * array.dtype.itemsize, len(data)):
                    raise ValueError("The chunk has the wrong length.")
            values[name] = self.read(name, index)
        ok = values["ok"].astype(bool)
        missing = {n: np.isnan(v).reshape(len(v), -1).all(1) for n, v in values.items() if v.size}
        results = set(missing) - {"ok", "done", *self.varied}
        if (
            not values["done"].all()
            or any((missing[name] == ok).any() for name in _NEVER_MISSING & set(missing))
            or any((missing[name] & ok).any() for name in self.varied)
            or ("ok" in absent and not all(missing[name].all() for name in results))
        ):
            raise ValueError("The results contradict `ok`.")
        if ok.any() and absent & set(missing) not in (set(), {"endemic_growth", "endemic_state"}):
            self.doubtful.append(index)
