"""The particle filter on the Consett measles outbreak of 1948, against pypomp.

The model and its values are those of King and Ionides' course: SIR by binomial steps of a day, with
negative binomial reports of each week's recoveries. It is left out where the file is absent.
"""

import functools
import importlib.metadata
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import nbinom

import jaxepi as je
from jaxepi.core.host.machine import cores

FILE = Path(__file__).parents[2] / "shared" / "data" / "layouts" / "Measles_Consett_1948.csv"
POPULATION, DT = 38_000, 1 / 7
VALUES = {"beta": 3.788053, "gamma": 2.0, "reporting": 0.0578516, "dispersion": 10.0}
INIT = {"S": 22_362, "I": 1, "R": 15_637}
OPTIONS = {
    "observe": {"reporting * incidence(recovery)": "cases"},
    "likelihood": "negative_binomial",
    "stochastic": "binomial",
    "dt": DT,
    "progress": False,
}

Row = dict[str, str | float]
Table = dict[str, np.ndarray]


def consett() -> Table:
    table = pd.read_csv(FILE).query("week <= 42")
    return {name: table[name].to_numpy() for name in ("week", "cases")}


def ours(data: Table, particles: int, replicates: int) -> np.ndarray:
    sizes = {"particles": particles, "replicates": replicates}
    found = je.particle_filter(je.models.SIR(), INIT, data, parameters=VALUES, **sizes, **OPTIONS)
    return found.log_likelihoods


def with_pypomp(
    data: Table, particles: int, replicates: int, x64: bool
) -> Callable[[], np.ndarray]:
    """pypomp at its best: its own approximate sampler on whole columns, and a filter to a core."""
    import pypomp
    from pypomp.random import fast_binomial

    def rinit(theta_, key, covars, t0):  # noqa: ANN001, ANN202
        return {"S": float(INIT["S"]), "I": 1.0, "H": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):  # noqa: ANN001, ANN202
        S, I, (first, second) = X_["S"], X_["I"], jax.random.split(key)
        infected = fast_binomial(first, S, -jnp.expm1(-theta_["beta"] * I / POPULATION * dt))
        recovered = fast_binomial(second, I, -jnp.expm1(-theta_["gamma"] * dt))
        return {"S": S - infected, "I": I + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_, X_, theta_, covars, t):  # noqa: ANN001, ANN202
        size, mean = theta_["dispersion"], theta_["reporting"] * X_["H"] + 1e-10
        odds = jnp.log(mean / (size + mean))
        constant = nbinom.logpmf(Y_["cases"], size, 0.5) + (size + Y_["cases"]) * np.log(2).item()
        return constant + Y_["cases"] * odds - size * jnp.log1p(mean / size)

    with jax.enable_x64(x64):
        cases = pd.DataFrame(
            {"cases": data["cases"]}, index=data["week"].astype(float), dtype=float
        )
        parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas, "accumvars": ["H"], "nstep": 7}
        model = pypomp.Pomp(cases, pypomp.PompParameters(VALUES), ["S", "I", "H"], 0.0, **parts)
        form = model.to_struct()
        theta = jnp.array([[VALUES[name] for name in form.param_names]])

    def one(number: int) -> float:
        with jax.enable_x64(x64):
            keys = jax.random.key(number)[None, None]
            return pypomp.functional.pfilter(form, theta, particles, keys)["logLik"].item()

    def run() -> np.ndarray:
        with ThreadPoolExecutor(cores()) as pool:
            return np.array(list(pool.map(one, range(replicates))))

    one(0)
    return run


def measure(
    particles: int = 10_000,
    replicates: int = 8,
    repeats: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> list[Row]:
    """The best time of each side for all the replicates, warm, with the sides timed in turn."""
    if not FILE.exists():
        return []
    data, peer = consett(), f"pypomp {importlib.metadata.version('pypomp')}"
    sides = {
        "jaxepi, float64": functools.partial(ours, data, particles, replicates),
        f"{peer}, float64": with_pypomp(data, particles, replicates, True),
        f"{peer}, float32": with_pypomp(data, particles, replicates, False),
    }
    estimates, seconds = {name: run() for name, run in sides.items()}, dict.fromkeys(sides, np.inf)
    for name in list(sides) * repeats:
        start = clock()
        sides[name]()
        seconds[name] = min(seconds[name], clock() - start)
    return [
        {
            "method": name,
            "particles": particles,
            "ms a filter": 1e3 * seconds[name] / replicates,
            "jaxepi is faster by": seconds[name] / seconds["jaxepi, float64"],
            "log-likelihood": float(np.logaddexp.reduce(estimates[name]) - np.log(replicates)),
        }
        for name in sides
    ]
