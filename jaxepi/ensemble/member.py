"""One member of a sweep, as the functions that compute outputs see it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.solve.outbreak import check_can_die_out, infection_flows, new_infections
from jaxepi.solve.peaks import Peak
from jaxepi.solve.stochastic.tile import Paths
from jaxepi.solve.system import Run, Totals, peak_entries


@dataclasses.dataclass
class Usage:
    """What the outputs read. Nothing else is computed or kept."""

    end: bool = False
    path: bool = False
    peaks: bool = False
    extinction: bool = False
    flows: set[str] = dataclasses.field(default_factory=set)
    integrals: set[str] = dataclasses.field(default_factory=set)


@dataclasses.dataclass(frozen=True)
class Member:
    """Reads as a `Solution` does, and has the member's own `model` and `init`.

    In a stochastic sweep it is one replicate, and reads as a `StochasticSolution` does.
    """

    model: Model
    _y0: Array
    _ts: Array
    _run: Run | Paths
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

    @property
    def final_size(self) -> Array:
        self._usage.flows.update(infection_flows(self.model))
        return new_infections(self.model, self._totals, self._end())

    @property
    def extinction_time(self) -> Array:
        paths = self._random_path()
        self._usage.extinction = True
        return paths.extinction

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

    def _random_path(self) -> Paths:
        if isinstance(self._run, Run):
            raise InputError(
                "Infection never quite dies out in an ODE, so extinction needs "
                'stochastic="exact" or "binomial" (--stochastic in the command).'
            )
        check_can_die_out(self.model)
        return self._run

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
