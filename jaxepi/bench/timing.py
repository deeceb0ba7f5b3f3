"""Timing methods side by side, in one run."""

import importlib.metadata
import platform
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxepi.bench.methods import Method, with_diffrax, with_jaxepi, with_scipy
from jaxepi.bench.workloads import Workload
from jaxepi.core.host.machine import cores

HEADER = (
    "workload",
    "members",
    "method",
    "µs a member",
    "jaxepi is faster by",
    "error",
    "first call, s",
)
_CHECKED_MEMBERS = 32
_SECONDS_OF_REPEATS = 3.0


def machine() -> dict[str, Any]:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    packages = ("jaxepi", "jax", "diffrax", "numpy", "scipy")
    return {
        "devices": ", ".join(device.device_kind for device in jax.local_devices()),
        "processor": processor,
        "cores": cores(),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
    }


def _timed(method: Method, values: np.ndarray) -> tuple[float, np.ndarray]:
    started = time.perf_counter()
    results = method(values)
    return time.perf_counter() - started, results[:_CHECKED_MEMBERS].copy()


def compare(
    work: Workload,
    members: int,
    peers: Mapping[str, Method] | None = None,
    most_members: Mapping[str, int] | None = None,
) -> list[dict[str, Any]]:
    """One row for jaxepi and one for each peer: the best warm time, and the largest error.

    The error is absolute, over the first members, against SciPy at rtol 1e-12. A slow peer may
    be held to `most_members`.
    """
    peers = {"vmap(diffeqsolve)": with_diffrax(work)} if peers is None else peers
    values = work.draw(members)
    reference = with_scipy(work, tight=True)(values[:, :_CHECKED_MEMBERS])
    rows = []
    for name, method in {"jaxepi": with_jaxepi(work), **peers}.items():
        own = values[:, : (most_members or {}).get(name, members)]
        first, results = _timed(method, own)
        times = [_timed(method, own)[0]]
        while len(times) < 20 and sum(times) < _SECONDS_OF_REPEATS:
            times.append(_timed(method, own)[0])
        each = 1e6 * min(times) / own.shape[1]
        rows.append(
            {
                "workload": work.name,
                "members": own.shape[1],
                "method": name,
                "microseconds": each,
                "ratio": each / rows[0]["microseconds"] if rows else None,
                "error": float(np.abs(results.reshape(reference.shape) - reference).max()),
                "first_call_seconds": first,
            }
        )
    return rows


def rounded(row: Mapping[str, Any]) -> list[Any]:
    """A row to three digits, which is more than a timing can bear."""
    return [float(f"{v:.3g}") if isinstance(v, float) else v for v in row.values()]
