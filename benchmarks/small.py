"""Fixed costs: one solve and a small sweep beside SciPy's `odeint`, and a repeated command."""

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Mapping

import numpy as np

import jaxepi as je
from jaxepi.bench import methods
from jaxepi.bench.timing import Row
from jaxepi.bench.workloads import core_workloads


def _best(tasks: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Milliseconds, taken in turn. The first turn compiles, and is never the best."""
    times = [[timeit.timeit(task, number=1) for task in tasks.values()] for _ in range(turns)]
    return dict(zip(tasks, (1e3 * np.min(times, axis=0)).tolist(), strict=True))


def calls() -> list[Row]:
    import numba_peer

    final, daily, _ = core_workloads().values()
    one, hundred = daily.draw(1), final.draw(100)
    model = daily.model.replace(dict(zip(daily.ranges, one[:, 0], strict=True)))
    odeint, diffrax = methods.with_scipy(daily), methods.with_plain_diffrax(daily)
    sweep = methods.with_jaxepi(final)
    found = _best(
        {
            "one odeint, 201 days": lambda: odeint(one),
            "one simulate": lambda: np.asarray(
                je.simulate(model, daily.init, daily.ts, **daily.tolerances)["I"]
            ),
            "one diffeqsolve under jit": lambda: diffrax(one),
            "sweep of 100 final states": lambda: sweep(hundred),
            "the same by parallel Numba": lambda: numba_peer.final_states(hundred),
        },
        turns=200,
    )
    unit = found["one odeint, 201 days"]
    return [{"task": task, "ms": ms, "in odeint calls": ms / unit} for task, ms in found.items()]


def commands() -> list[Row]:
    """Each in a new process, with a warm compilation cache."""
    lines = {
        "starting JAX": ["-c", "import jax; jax.devices()"],
        "jaxepi simulate sir": ["-m", "jaxepi", "simulate", "sir"],
        "jaxepi sweep of 100": ["-m", "jaxepi", "sweep", "sir", "--vary", "beta=1:2:100"],
    }
    with tempfile.TemporaryDirectory() as cache:
        unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
        environment = {name: value for name, value in os.environ.items() if name not in unset}
        options = {"env": environment | {"XDG_CACHE_HOME": cache}, "capture_output": True}
        found = _best(
            {
                task: lambda line=line: subprocess.run(
                    [sys.executable, *line], check=True, **options
                )
                for task, line in lines.items()
            },
            turns=5,
        )
    start = found["starting JAX"]
    return [{"task": task, "ms": ms, "beyond JAX": ms - start} for task, ms in found.items()]


def measure() -> list[Row]:
    return [*calls(), *commands()]
