"""Models and a driver that the stochastic tests and their long checks share."""

import jax.numpy as jnp
import numpy as np

import jaxepi as je
from jaxepi.core import inputs
from jaxepi.solve.batched import xla
from jaxepi.solve.stochastic import streams
from jaxepi.solve.stochastic.methods import as_method
from jaxepi.solve.stochastic.tile import sample_tile


def sampler(model, method="exact", dt=None, *, noise=None, cpu=False, max_events=None, **wanted):
    """Paths by replicate number, with no checks beforehand. It compiles once for each shape."""
    chosen = as_method(method, dt, noise, max_events)

    def tile(y0, ts, values, replicates, cpu):
        drawn = streams.streams_of(streams.seed_key(1), 0, replicates)
        return sample_tile(model, y0, ts, values, drawn, chosen, cpu=cpu, **wanted)

    program = xla.jit(tile, cpu=cpu)

    def draw(init, ts, replicates, values=None, dtype=float):
        y0 = inputs.initial_state(model, init).astype(dtype)
        numbers = np.arange(replicates) if np.ndim(replicates) == 0 else replicates
        values = {k: np.full(len(numbers), v, float) for k, v in (values or {}).items()}
        found = program(y0, jnp.asarray(ts, float), values, numbers)
        return type(found)(*(None if x is None else np.asarray(x) for x in found))

    return draw


class Queue(je.Model):
    """People arrive, and leave by two exits. All of it has closed forms."""

    arrival: float = je.parameter(2.0, bounds=(-np.inf, np.inf))
    cure: float = 0.3
    death: float = 0.1
    harvest: float = 0.0
    compartments = ("X", "R", "D")
    infected = ("X",)

    def flows(self, t, y):
        return [
            je.Flow("arrival", None, "X", self.arrival),
            je.Flow("cure", "X", "R", self.cure * y.X),
            je.Flow("death", "X", "D", self.death * y.X + self.harvest),
        ]


def within_error(values, mean, variance, z=4.5):
    """Whether the mean of `values` along the last axis is within `z` standard errors."""
    error = np.sqrt(np.asarray(variance) / values.shape[-1])
    return np.all(np.abs(values.mean(axis=-1) - mean) <= z * error + 1e-9)
