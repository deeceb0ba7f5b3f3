"""`jaxepi analyze` from a cold start, and R0 for a million parameter sets beside a NumPy loop.

Run it with: python benchmarks/analysis.py [--quick]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxepi as je

LIMIT = 10.0
_CHUNK = 2**14


def cold_start(name: str) -> dict[str, Any]:
    """A new process, with an empty compilation cache."""
    command = [sys.executable, "-m", "jaxepi", "analyze", name, "--json"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        start = time.perf_counter()
        run = subprocess.run(command, env=environment, capture_output=True, check=True)
        seconds = time.perf_counter() - start
    has_formula = json.loads(run.stdout)["formulas"]["text"]["r0"] is not None
    return {
        "workload": f"analyze {name}",
        "method": "cold start" if has_formula else "cold start, no formula for R0",
        "seconds": seconds,
        "within_limit": seconds < LIMIT,
    }


def _by_numpy(beta: float, sigma: float, gamma: float) -> float:
    """F and V of SEIRS written out by hand, which jaxepi has to derive."""
    f, v = np.array([[0, beta], [0, 0]]), np.array([[sigma, 0], [-sigma, gamma]])
    return np.abs(np.linalg.eigvals(f @ np.linalg.inv(v))).max()


def many_r0(sets: int, looped: int) -> list[dict[str, Any]]:
    """The loop runs over the first `looped` sets, and its time is scaled to all of them."""
    values = np.random.default_rng(0).uniform([0.2, 0.1, 0.05], [1, 0.5, 0.2], (sets, 3))
    exact, model = values[:, 0] / values[:, 2], je.models.SEIRS()

    def one(row: jax.Array) -> jax.Array:
        changed = model.replace(beta=row[0], sigma=row[1], gamma=row[2])
        return je.r0(changed, {"S": 0.999, "I": 0.001})

    start = time.perf_counter()
    batched = jax.jit(lambda rows: jax.lax.map(one, rows, batch_size=min(sets, _CHUNK)))
    compiled = batched.lower(values).compile()
    ready = time.perf_counter()
    ours = np.asarray(compiled(values))
    done = time.perf_counter()
    theirs = np.array([_by_numpy(*row) for row in values[:looped]])
    loop = (time.perf_counter() - done) * sets / len(theirs)
    return [
        {
            "workload": f"R0 of {sets:,} sets",
            "method": method,
            "seconds": seconds,
            "compile_seconds": compiling,
            "speed_up": loop / seconds,
            "error": float(np.abs(found / exact[: len(found)] - 1).max()),
        }
        for method, seconds, compiling, found in (
            (f"NumPy loop, timed on {len(theirs):,}", loop, 0.0, theirs),
            ("je.r0, batched", done - ready, ready - start, ours),
        )
    ]


def measure(
    *, models: Sequence[str] | None = None, sets: int = 1_000_000, looped: int = 100_000
) -> list[dict[str, Any]]:
    names = je.models.CATALOGUE if models is None else models
    return [*map(cold_start, names), *many_r0(sets, looped)]


def main() -> None:
    is_quick = "--quick" in sys.argv[1:]
    for row in measure(models=["two_city_screening"], looped=20_000) if is_quick else measure():
        print(
            ", ".join(
                f"{k}: {v:.3g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items()
            )
        )


if __name__ == "__main__":
    main()
