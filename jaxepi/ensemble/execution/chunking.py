"""Where each chunk lies among the members, or among the members and their replicates."""

import math
from typing import NamedTuple, Self

import numpy as np


class Chunking(NamedTuple):
    """Axes of the lengths in `shape`, cut into blocks of the lengths in `chunks`.

    A chunk holds whole members, or some replicates of one. So it is also a span of the flat order,
    in which the replicate changes fastest.
    """

    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> Self:
        """With at most `most` in a chunk."""
        inner = shape[1:]
        return cls(shape, (max(1, most // math.prod(inner)), *(min(most, n) for n in inner)))

    @property
    def size(self) -> int:
        return math.prod(self.chunks)

    @property
    def grid(self) -> list[int]:
        return [-(-length // chunk) for length, chunk in zip(*self, strict=True)]

    @property
    def total(self) -> int:
        return math.prod(self.grid)

    def position(self, index: int) -> tuple[int, ...]:
        return divmod(index, self.grid[1]) if self.shape[1:] else (index,)

    def block(self, index: int) -> tuple[slice, ...]:
        along = zip(self.position(index), *self, strict=True)
        return tuple(slice(i * chunk, min((i + 1) * chunk, length)) for i, length, chunk in along)

    def span(self, index: int) -> range:
        members, *inner = self.block(index)
        if not inner:
            return range(members.start, members.stop)
        first, last = members.start * self.shape[1], (members.stop - 1) * self.shape[1]
        return range(first + inner[0].start, last + inner[0].stop)

    def holding(self, flat: int | np.ndarray) -> np.ndarray:
        """The index of the chunk that holds each place of the flat order."""
        along = zip(np.unravel_index(flat, self.shape), self.chunks, strict=True)
        return np.ravel_multi_index([i // chunk for i, chunk in along], self.grid)
