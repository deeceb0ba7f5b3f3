"""Which members a sweep has. A design makes any run of them on demand, and never holds them all."""

import abc
import hashlib
import math
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxepi.core.errors import InputError
from jaxepi.core.values import as_numbers

MOST_MEMBERS = 10**11
# Indices of members. What is made from them stays where they are: on the host, or on a device.
Members = PyTree[np.ndarray | jax.Array]


class Design(abc.ABC):
    names: tuple[str, ...]
    size: int

    @abc.abstractmethod
    def _rows(self, members: Members) -> PyTree:
        """The values of some members, with one row for each name."""

    @abc.abstractmethod
    def _describe(self) -> dict[str, object]:
        """What tells this design from any other, fit for JSON."""

    @property
    def _members(self) -> "Design":
        """The design apart from any replicates."""
        return self

    @property
    def _leading(self) -> dict[str, int]:
        """The first axes of every result, with their lengths."""
        return {"member": self.size}

    def _sample(self, most: int) -> "Design":
        """A random choice of the members, in their order, or the design itself if it is small."""
        if self.size <= most:
            return self
        return self._chosen(np.sort(np.random.default_rng(0).choice(self.size, most, False)))

    def _chosen(self, members: np.ndarray) -> "Design":
        return Paired(dict(zip(self.names, self._rows(members), strict=True)))

    def _extremes(self) -> dict[str, np.ndarray]:
        """The ends of each range that the user asked for, to be checked before any work."""
        return {}

    def _between(self, start: int, stop: int) -> np.ndarray:
        return self._rows(np.arange(start, stop))

    def _on_device(self, start: int, stop: int) -> jax.Array | None:
        """The same numbers, made on the default device. None unless `_extremes` bounds them all."""
        if not jax.config.values["jax_enable_x64"] or len(self._extremes()) < len(self.names):
            return None
        # Not under jit, where a product and a sum would fuse and so round differently.
        return self._rows(jnp.arange(start, stop))

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size:,} members over {', '.join(self.names)})"


def names_of(values: Mapping[str, object]) -> tuple[str, ...]:
    if not hasattr(values, "keys") or not list(values.keys()):
        raise InputError('Say what to vary by name, as in {"beta": np.linspace(0.2, 1, 100)}.')
    names = tuple(values.keys())
    if len(set(names)) < len(names):
        raise InputError(f"A name is there twice among {names}. Keep one.")
    return names


def checked_size(size: int, what: str = "members") -> int:
    if size > MOST_MEMBERS:
        raise InputError(f"That is {size:.3g} {what}; the limit is {MOST_MEMBERS:.0e}. Use fewer.")
    return size


def _list_of(name: str, values: ArrayLike) -> np.ndarray:
    numbers = as_numbers(name, values)
    if numbers.ndim > 1:
        raise InputError(
            f"The values of {name} have shape {numbers.shape}. Give one flat list; for all "
            f"combinations use je.Grid, and for one group a name such as {name}[0]."
        )
    return numbers


def _digest(columns: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for column in columns:
        digest.update(np.ascontiguousarray(column, "<f8").data)
    return digest.hexdigest()


class Paired(Design):
    """Lists of equal length, which pair up. A single number serves every member."""

    def __init__(self, values: Mapping[str, ArrayLike]) -> None:
        self.names = names_of(values)
        columns = [_list_of(name, values[name]) for name in self.names]
        lengths = {name: len(c) for name, c in zip(self.names, columns, strict=True) if c.ndim}
        if len(set(lengths.values())) > 1:
            raise InputError(
                f"Lists pair up, so they need one length, but have {lengths}. For all "
                "combinations, wrap them in je.Grid(...)."
            )
        self.size = max(lengths.values(), default=1)
        self._columns = [c if c.ndim else np.broadcast_to(c, self.size) for c in columns]

    def _rows(self, members: Members) -> PyTree:
        return np.stack([column[members] for column in self._columns])

    def _between(self, start: int, stop: int) -> np.ndarray:
        return np.array([column[start:stop] for column in self._columns])

    def _describe(self) -> dict[str, object]:
        return {"kind": "table", "sha256": _digest(self._columns)}


class Grid(Design):
    """Every combination of some lists of values. The last name changes fastest.

    `values` maps each parameter or starting value to its list.

    `je.Grid({"beta": np.linspace(0.5, 3, 1000), "gamma": np.linspace(0.1, 1, 1000)})`
    """

    def __init__(self, values: Mapping[str, ArrayLike]) -> None:
        self.names = names_of(values)
        self._axes = [np.atleast_1d(_list_of(name, values[name])).copy() for name in self.names]
        self._shape = [len(axis) for axis in self._axes]
        self.size = checked_size(math.prod(self._shape))

    def _rows(self, members: Members) -> PyTree:
        xp = members.__array_namespace__()
        pairs = zip(self._axes, xp.unravel_index(members, tuple(self._shape)), strict=True)
        return xp.stack([xp.asarray(axis)[index] for axis, index in pairs])

    def _extremes(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self._axes, strict=True))

    def _describe(self) -> dict[str, object]:
        return {"kind": "grid", "shape": self._shape, "sha256": _digest(self._axes)}


class Single(Design):
    """One member, with nothing varied."""

    names, size = (), 1

    def _rows(self, members: Members) -> PyTree:
        return np.empty((0, len(members)))

    def _describe(self) -> dict[str, object]:
        return {"kind": "single"}


class Replicated(Design):
    """Each member of a design, many times in a row.

    Two last rows hold the numbers of the member and the replicate. They choose a path's random
    numbers, and as they travel with its values, it is the same path wherever it is drawn.
    """

    def __init__(self, design: Design, replicates: int) -> None:
        self._design, self._replicates = design, replicates
        self.names = (*design.names, "(member)", "(replicate)")
        self.size = checked_size(design.size * replicates, "replicates in all")

    @property
    def _members(self) -> Design:
        return self._design

    @property
    def _leading(self) -> dict[str, int]:
        return {"member": self._design.size, "replicate": self._replicates}

    def _rows(self, members: Members) -> PyTree:
        numbers = np.divmod(members, self._replicates)
        return np.vstack([self._design._rows(numbers[0]), *numbers])

    def _between(self, start: int, stop: int) -> np.ndarray:
        member, replicate = np.divmod(np.arange(start, stop), self._replicates)
        first = start // self._replicates
        values = self._design._between(first, -(-stop // self._replicates))
        return np.vstack([values.take(member - first, axis=1), member, replicate])

    def _describe(self) -> dict[str, object]:
        return self._design._describe()


Vary = Design | Mapping[str, ArrayLike]


def as_design(vary: Vary | None, replicates: int | None = None) -> Design:
    """An empty mapping is taken for a slip, unless there are `replicates` to draw."""
    if vary is None or (replicates and isinstance(vary, Mapping) and not vary):
        vary = Single()
    design = vary if isinstance(vary, Design) else Paired(vary)
    return design if replicates is None else Replicated(design, replicates)
