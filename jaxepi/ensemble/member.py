"""One member of a sweep, as the functions that compute outputs see it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core import inputs, paths
from jaxepi.core.model import Model
from jaxepi.solve.peaks import Peak
from jaxepi.solve.system import Run, Totals, peak_entries


@dataclasses.dataclass
class Usage:
    """What the outputs read. Nothing else is computed or kept."""

    end: bool = False
    path: bool = False
    peaks: bool = False
    flows: set[str] = dataclasses.field(default_factory=set)
    integrals: set[str] = dataclasses.field(default_factory=set)


@dataclasses.dataclass(frozen=True)
class Member:
    """Reads as a `Solution` does, and has the member's own `model` and `init`."""

    model: Model
    _y0: Array
    _ts: Array
    _run: Run
    _totals: Totals
    _usage: Usage

    @property
    def init(self) -> dict[str, Array]:
        return inputs.as_init(self.model, self._y0)

    @property
    def ts(self) -> Array:
        self._usage.path = True
        return self._ts

    @property
    def final(self) -> dict[str, Array]:
        return inputs.snapshot(self.model, self._end())

    def __getitem__(self, name: str) -> Array:
        return inputs.read(self.model, self._path(), name)

    def cumulative(self, flow: str = "infection") -> Array:
        return self._path()[:, self._counted(flow)]

    def incidence(self, flow: str = "infection") -> Array:
        return jnp.diff(self.cumulative(flow), axis=0)

    def integral(self, compartment: str) -> Array:
        self._usage.integrals.add(paths.split(compartment).name)
        return self._end()[self._totals.integral_entries(self.model, compartment)]

    def peak(self, compartment: str, *, total: bool = False) -> Peak:
        where = peak_entries(self.model, compartment, total)
        return Peak(*(part[where] for part in self._peaks()))

    def _counted(self, flow: str) -> np.ndarray:
        self._usage.flows.add(flow)
        return self._totals.flow_entries(self.model, flow)

    def _end(self) -> Array:
        self._usage.end = True
        return self._run.ys[-1]

    def _path(self) -> Array:
        self._usage.end = self._usage.path = True
        return self._run.ys

    def _peaks(self) -> Peak:
        self._usage.end = self._usage.peaks = True
        return Peak(self._run.peak, self._run.peak_time)
