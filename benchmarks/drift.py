"""Fits that drift: how their cost grows with days and with regions, and Italy from a cold start."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxepi as je

ROOT = Path(__file__).parents[1]
PUBLIC_DATA = ROOT.parent / "shared" / "data"
INIT = {"S": 4e6, "I": 2000, "R": 1e6}

Row = dict[str, str | float]


def _table(days: int, spacing: int, region: int) -> dict[str, np.ndarray]:
    """SIRS whose beta has a part that all regions share and a part of its own."""
    knots = np.arange(0.0, days + 7, 7)

    def course(seed: int, sd: float) -> np.ndarray:
        steps = np.random.default_rng(seed).normal(0, sd, len(knots))
        return np.convolve(steps, 0.8 ** np.arange(30))[: len(knots)]

    beta = je.Linear(knots, 0.27 * np.exp(course(0, 0.08) + course(1 + region, 0.04)))
    times = np.arange(0.0, days + 1, spacing)
    run = je.simulate(je.models.SIRS(beta, 0.2, 0.005), INIT, times)
    mean = np.asarray(run.incidence("infection"))
    cases = np.random.default_rng(region).negative_binomial(50, 50 / (50 + mean))
    return {"day": times[1:], "cases": cases}


def _fit(days: int, regions: int) -> Callable[[], bool]:
    """One region is daily, with a delay and weekdays. Several are weekly, and pool their drift."""
    model = je.models.SIRS(je.RandomWalk(0.3), 0.2, 0.005)
    if regions == 1:
        data, options = {0: _table(days, 1, 0)}, {}
        report = je.Reporting("cases", delay="gamma(2, 1)", weekday=True)
    else:
        data, report = {i: _table(days, 7, i) for i in range(regions)}, je.Reporting("cases")
        options = {"pooled": "beta.drift", "shared": "dispersion"}
    options |= {"free": "beta", "likelihood": "negative_binomial", "progress": False}
    fit = functools.partial(je.fit, model, INIT, data, observe={"incidence(infection)": report})
    return lambda: all(one.converged for one in fit(**options).values())


def _cost(fit: Callable[[], bool], repeats: int, clock: Callable[[], float]) -> tuple[float, float]:
    """The best time once compiled, and the most megabytes that Python and NumPy held."""
    if not fit():
        raise RuntimeError("A benchmark's fit did not converge.")
    seconds = []
    for _ in range(repeats):
        start = clock()
        fit()
        seconds.append(clock() - start)
    tracemalloc.start()
    fit()
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return min(seconds), memory


def italy_from_cold(file: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
        start = time.perf_counter()
        command = [sys.executable, ROOT / "benchmarks" / "italy.py", file]
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def measure(
    days: int = 329,
    regions: int = 5,
    repeats: int = 3,
    *,
    cold: bool = True,
    clock: Callable[[], float] = time.perf_counter,
) -> list[Row]:
    """Each fit beside one ten times its size. Italy is left out where its file is absent."""
    pairs = {
        "days": [(days, 1), (10 * days, 1)],
        "regions": [(days, regions), (days, 10 * regions)],
        "days, with a shared drift": [(days, regions), (10 * days, regions)],
    }
    with warnings.catch_warnings(action="ignore", category=je.JaxepiWarning):
        sizes = dict.fromkeys(size for pair in pairs.values() for size in pair)
        costs = {size: _cost(_fit(*size), repeats, clock) for size in sizes}
    rows: list[Row] = []
    for name, (small, large) in pairs.items():
        (seconds, memory), (more_seconds, more_memory) = costs[small], costs[large]
        row = {"workload": f"ten times the {name}", "days": large[0], "regions": large[1]}
        row |= {"seconds": more_seconds, "time ratio": more_seconds / seconds}
        rows.append(row | {"megabytes": more_memory, "memory ratio": more_memory / memory})
    for file in PUBLIC_DATA.glob("layouts/dpc-*") if cold else ():
        rows.append({"workload": "Italy, cold start", "seconds": italy_from_cold(file)})
    return rows
