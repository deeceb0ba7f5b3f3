"""Ensembles of random paths through `je.sweep`, against JAX's own sampler, Numba and rebop.

Every side uses every core, works in float64 and returns the final counts. Beside each time stands
the mean final size, with its standard error, to show that the sides draw from one distribution.
"""

import functools
import multiprocessing
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import stochastic_numba
import stochastic_rebop

import jaxepi as je
from jaxepi.core.host.machine import cores

PATHS = 2**16
SEIR_RATES, SEIR_START, DT, STEPS = (0.5, 0.2, 0.2), (99_990, 0, 10, 0), 0.25, 800
SIR_RATES, SIR_START, END = (0.5, 0.2), (999, 1, 0), 400.0
# `jax.random.binomial` loops until every lane accepts, so wide batches gain it nothing.
JAX_BATCH = 64
_ROUNDS = 3

# From a number of paths to their final counts, as (path, compartment).
Side = Callable[[int], np.ndarray]


class SEIR(je.Model):
    beta: float
    sigma: float
    gamma: float
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def flows(self, t: jax.Array, y: je.State) -> list[je.Flow]:
        return [
            je.Flow("infection", "S", "E", self.beta * y.S * y.I / y.total),
            je.Flow("onset", "E", "I", self.sigma * y.E),
            je.Flow("recovery", "I", "R", self.gamma * y.I),
        ]


def with_jaxepi(model: je.Model, start: tuple[int, ...], end: float, **method: str | float) -> Side:
    init = dict(zip(model.compartments, start, strict=True))

    def side(paths: int) -> np.ndarray:
        found = je.sweep(model, init, [0, end], replicates=paths, progress=False, **method)
        return found["final"].to_numpy()[0]

    return side


@jax.jit
@jax.vmap
def _jax_seir(key: jax.Array) -> jax.Array:
    beta, sigma, gamma = SEIR_RATES

    def step(y: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        hazards = jnp.array([beta * y[2] / sum(SEIR_START), sigma, gamma])
        moved = jax.random.binomial(key, y[:3], -jnp.expm1(-DT * hazards))
        return y - jnp.pad(moved, (0, 1)) + jnp.pad(moved, (1, 0)), None

    return jax.lax.scan(step, jnp.array(SEIR_START, float), jax.random.split(key, STEPS))[0]


def with_jax(paths: int) -> np.ndarray:
    batches = jax.random.split(jax.random.key(0), (paths // JAX_BATCH, JAX_BATCH))
    with ThreadPoolExecutor(cores()) as pool:
        return np.concatenate(list(pool.map(lambda keys: np.asarray(_jax_seir(keys)), batches)))


def with_numba(function: Callable[..., np.ndarray], *arguments: object) -> Side:
    return lambda paths: stochastic_numba.in_parallel(function, paths, cores(), *arguments)


def with_rebop(pool: Executor, paths: int) -> np.ndarray:
    shares = np.array_split(np.arange(paths), cores())
    share = functools.partial(stochastic_rebop.exact_sir, SIR_RATES, SIR_START, END)
    return np.concatenate(list(pool.map(share, shares)))


def compare(work: str, sides: Mapping[str, tuple[Side, int]]) -> list[dict[str, object]]:
    """The sides are timed in turn, each on its own number of paths. The first round compiles."""
    seconds, sizes = {name: [] for name in sides}, {}
    for _ in range(1 + _ROUNDS):
        for name, (side, paths) in sides.items():
            started = time.perf_counter()
            sizes[name] = side(paths)[:, -1]
            seconds[name].append(time.perf_counter() - started)
    each = {name: 1e6 * min(seconds[name][1:]) / len(sizes[name]) for name in sides}
    return [
        {
            "workload": work,
            "method": name,
            "paths": len(sizes[name]),
            "microseconds": each[name],
            "ratio": None if name == "jaxepi" else each[name] / each["jaxepi"],
            "mean final size": float(sizes[name].mean()),
            "standard error": float(sizes[name].std() / np.sqrt(len(sizes[name]))),
            "first_call_seconds": seconds[name][0],
        }
        for name in sides
    ]


def measure(paths: int = PATHS) -> list[dict[str, object]]:
    ours = with_jaxepi(SEIR(*SEIR_RATES), SEIR_START, DT * STEPS, stochastic="binomial", dt=DT)
    numba = with_numba(stochastic_numba.binomial_seir, SEIR_RATES, SEIR_START, DT, STEPS)
    # Its batches are independent, so a part of them costs the same for each path.
    few = max(paths // 32, JAX_BATCH * cores())
    rows = compare(
        "binomial SEIR",
        {"jaxepi": (ours, paths), "Numba": (numba, paths), "jax.random.binomial": (with_jax, few)},
    )
    ours = with_jaxepi(je.models.SIR(*SIR_RATES), SIR_START, END, stochastic="exact")
    numba = with_numba(stochastic_numba.exact_sir, SIR_RATES, SIR_START, END)
    # rebop holds Python's lock while it runs, so it needs a process for each core.
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        rebop = functools.partial(with_rebop, pool)
        sides = {"jaxepi": (ours, paths), "Numba": (numba, paths), "rebop": (rebop, paths)}
        return rows + compare("exact SIR", sides)
