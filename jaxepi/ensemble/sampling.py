"""Designs that fill a box of ranges evenly."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxepi.core.errors import InputError
from jaxepi.core.values import as_numbers, checked_count, checked_seed
from jaxepi.ensemble.designs import Design, Members, checked_size, names_of


@runtime_checkable
class HasQuantiles(Protocol):
    """A distribution from `scipy.stats`."""

    def ppf(self, shares: np.ndarray, /) -> np.ndarray: ...


Range = Sequence[float] | HasQuantiles


class Ranges:
    """Each name's `(low, high)`, or its distribution from `scipy.stats`."""

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.names = names_of(ranges)
        self._ranges = [self._checked(name, ranges[name]) for name in self.names]

    @staticmethod
    def _checked(name: str, given: Range) -> np.ndarray | HasQuantiles:
        if isinstance(given, HasQuantiles):
            return given
        ends = as_numbers(name, given)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise InputError(
                f"Give {name} a range (low, high) or a distribution from scipy.stats, not {given}."
            )
        return ends

    def at(self, shares: PyTree) -> PyTree:
        """The values that lie `shares` of the way through each range, one row for each name."""
        pairs = zip(self._ranges, shares, strict=True)
        return shares.__array_namespace__().stack(
            [r[0] + (r[1] - r[0]) * u if isinstance(r, np.ndarray) else r.ppf(u) for r, u in pairs]
        )

    def extremes(self) -> dict[str, np.ndarray]:
        pairs = zip(self.names, self._ranges, strict=True)
        return {name: given for name, given in pairs if isinstance(given, np.ndarray)}

    def describe(self) -> list[object]:
        deciles = np.arange(1, 10) / 10
        return [
            r.tolist() if isinstance(r, np.ndarray) else {"deciles": r.ppf(deciles).tolist()}
            for r in self._ranges
        ]


class _AbstractSample(Design):
    _kind: str

    def __init__(self, ranges: Mapping[str, Range], members: int, *, seed: int = 0) -> None:
        self._ranges, self._seed = Ranges(ranges), checked_seed(seed)
        self.names, self.size = self._ranges.names, checked_size(checked_count("members", members))
        self._prepare()

    @abc.abstractmethod
    def _prepare(self) -> None: ...

    @abc.abstractmethod
    def _shares(self, members: Members) -> PyTree: ...

    def _rows(self, members: Members) -> PyTree:
        return self._ranges.at(self._shares(members))

    def _extremes(self) -> dict[str, np.ndarray]:
        return self._ranges.extremes()

    def _describe(self) -> dict[str, object]:
        # The last member tells whether another release of SciPy would draw other points.
        last = self._shares(np.array([self.size - 1])).ravel().tolist()
        ranges = self._ranges.describe()
        return {"kind": self._kind, "ranges": ranges, "seed": self._seed, "last": last}


def _hash(numbers: Members, key: Members) -> Members:
    """The mixing step of SplitMix64: a random word for each number, with no state."""
    z = (numbers + key) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _feistel(slots: Members, keys: Members, size: int) -> Members:
    """A permutation of the numbers below the first power of four that reaches `size`."""
    half = max(1, ((size - 1).bit_length() + 1) // 2)
    mask = np.uint64(2**half - 1)
    left, right = slots >> half, slots & mask
    for key in keys:
        left, right = right, left ^ (_hash(right, key) & mask)
    return (left << half) | right


def _shuffled(members: np.ndarray, keys: np.ndarray, size: int) -> np.ndarray:
    """A permutation of all members: the cipher, until it lands on one. SciPy's would hold all."""
    slots = _feistel(members, keys, size)
    todo = np.flatnonzero(slots >= size)
    while todo.size:
        slots[todo] = _feistel(slots[todo], keys, size)
        todo = todo[slots[todo] >= size]
    return slots


@functools.partial(jax.jit, static_argnums=2)
def _shuffled_on_device(members: jax.Array, keys: jax.Array, size: int) -> jax.Array:
    return jax.lax.while_loop(
        lambda slots: (slots >= size).any(),
        lambda slots: jnp.where(slots >= size, _feistel(slots, keys, size), slots),
        _feistel(members, keys, size),
    )


class LatinHypercube(_AbstractSample):
    """`members` points, one in each of `members` equal slices of every range.

    Member i has x = F^-1((p(i) + u) / members) for each name, where F is the distribution of its
    range, p a random permutation, and u uniform on (0, 1). `ranges` maps each name to `(low, high)`
    or to a distribution from `scipy.stats`. `seed` fixes the points.

    `je.LatinHypercube({"beta": (0.2, 1), "gamma": scipy.stats.loguniform(0.05, 0.5)}, 10_000)`
    """

    _kind = "latin_hypercube"

    def _prepare(self) -> None:
        words = np.random.SeedSequence(self._seed).generate_state(5 * len(self.names), np.uint64)
        self._keys = words.reshape(-1, 5)

    def _shares(self, members: Members) -> PyTree:
        members, xp = members.astype(np.uint64), members.__array_namespace__()
        shuffle = _shuffled_on_device if xp is jnp else _shuffled
        slices = xp.stack([shuffle(members, keys[1:], self.size) for keys in self._keys])
        within = ((_hash(members, self._keys[:, :1]) >> 48) + 0.5) / 2**16
        # A whole array, since XLA would divide by one number through its reciprocal.
        return (slices + within) / (xp.full_like(within, self.size) if xp is jnp else self.size)


class Sobol(_AbstractSample):
    """The first `members` points of a scrambled Sobol sequence. A power of two is most even.

    They are those of `scipy.stats.qmc.Sobol` for `seed`, taken through the quantile function of
    each range. `ranges` maps each name to `(low, high)` or to a SciPy distribution.

    `je.Sobol({"beta": (0.2, 1), "gamma": (0.05, 0.2)}, 2**20)`
    """

    _kind = "sobol"
    _BITS, _LOW_BITS = 32, 16

    def _prepare(self) -> None:
        from scipy.stats import qmc

        if self.size > 2**self._BITS:
            raise InputError(f"A Sobol design has at most {2**self._BITS:,} members. Use fewer.")
        engine = qmc.Sobol(len(self.names), bits=self._BITS, rng=self._seed)
        low = engine.random_base2(min(self._LOW_BITS, (self.size - 1).bit_length()))
        high = [low[0]]
        for _ in range((self.size - 1) >> self._LOW_BITS):
            high.append(engine.random(1)[0])
            engine.fast_forward(2**self._LOW_BITS - 1)
        self._low, self._high = (
            (np.array(x).T * 2**self._BITS).astype(np.uint64) for x in (low, high)
        )

    def _shares(self, members: Members) -> PyTree:
        # A point's digits are linear in those of its index, so two short tables give any point.
        xp = members.__array_namespace__()
        high, low = xp.divmod(members, 2**self._LOW_BITS)
        digits = xp.asarray(self._low)[:, low] ^ xp.asarray(self._high)[:, high] ^ self._low[:, :1]
        return (digits + 0.5) / 2**self._BITS
