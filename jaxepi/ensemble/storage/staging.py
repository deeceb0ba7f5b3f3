"""Turning a chunk into its files, wherever it was computed.

Workers only ever write to a staging folder. The sweep that holds the lock moves the files into the
store, so a worker that outlives its sweep can harm no other.
"""

import math
import os
import uuid
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from jaxepi.ensemble.execution.chunk import Results, Values
from jaxepi.ensemble.execution.chunking import Chunking
from jaxepi.ensemble.storage.integrity import Json, checksum


class StagedFile(NamedTuple):
    """The name of a file in the staging folder, or its bytes if that folder was out of reach."""

    content: str | bytes
    checksum: int | None


class Stager(NamedTuple):
    """`folder` has a random name, so a worker that finds it shares the caller's disk."""

    folder: Path
    metadata: dict[str, Json]
    varied: list[str]
    chunking: Chunking

    def __call__(self, start: int, values: Values, results: Results) -> dict[str, StagedFile]:
        """The files by their place in the store. A chunk that is all NaN or False has none."""
        block, encoded, staged = self.chunking.block(int(self.chunking.holding(start))), {}, {}
        shape = tuple(along.stop - along.start for along in block)
        by_member = np.asarray(values)[:, :: math.prod(shape[1:])]
        parts = {name: np.reshape(part, shape + part.shape[1:]) for name, part in results.items()}
        parts |= dict(zip(self.varied, by_member, strict=True)) | {"done": np.ones(shape, bool)}
        for name, part in parts.items():
            array = zarr.Array.from_dict(StorePath(MemoryStore(encoded), name), self.metadata[name])
            array[block[: part.ndim]] = np.asarray(part)
        for key, buffer in encoded.items():
            data, name = buffer.to_bytes(), f"{uuid.uuid4().hex}.partial"
            if in_reach := os.access(self.folder, os.W_OK):
                (self.folder / name).write_bytes(data)
            staged[key] = StagedFile(name if in_reach else data, checksum(data))
        return staged
