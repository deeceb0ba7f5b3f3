"""Timing methods side by side, in one run."""

import dataclasses
import importlib.metadata
import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxepi.bench import methods
from jaxepi.bench.methods import Method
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
BEST, PLAIN = "Diffrax at its best", "vmap(diffeqsolve)"
Row = dict[str, str | float | None]

_CHECKED_MEMBERS = 32
_MOST_REPEATS, _SECONDS_OF_REPEATS = 20, 3.0


def machine() -> dict[str, str | int]:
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


def diffrax_peers(work: Workload) -> dict[str, Method]:
    """The peer that counts, and beside it the single call that is usually written."""
    return {BEST: methods.with_best_diffrax(work), PLAIN: methods.with_plain_diffrax(work)}


def compare(
    work: Workload,
    members: int,
    peers: Mapping[str, Method],
    most_members: Mapping[str, int] | None = None,
    exact: Callable[[Workload], Method] = methods.with_scipy,
) -> list[Row]:
    """One row for jaxepi and one for each peer: the best warm time, and the largest error.

    The sides are timed in turn, so that a slow spell of the machine falls on all. The error is
    absolute, over the first members, against the method `exact` at rtol 1e-12. A slow peer may be
    held to `most_members`.
    """
    sides, values = {"jaxepi": methods.with_jaxepi(work), **peers}, work.draw(members)
    sizes = {name: min(members, (most_members or {}).get(name, members)) for name in sides}
    reference = exact(dataclasses.replace(work, tight=True))(values[:, :_CHECKED_MEMBERS])
    seconds, errors = {name: [] for name in sides}, {}
    for _ in range(1 + _MOST_REPEATS):
        for name, method in sides.items():
            if sum(seconds[name][1:]) < _SECONDS_OF_REPEATS:
                started = time.perf_counter()
                results = method(values[:, : sizes[name]])
                seconds[name].append(time.perf_counter() - started)
                checked = results[:_CHECKED_MEMBERS].reshape(reference.shape)
                errors[name] = np.abs(checked - reference).max()
                del results, checked  # or the next side would pay for freeing them
    each = {name: 1e6 * min(seconds[name][1:]) / sizes[name] for name in sides}
    return [
        {
            "workload": work.name,
            "members": sizes[name],
            "method": name,
            "microseconds": each[name],
            "ratio": each[name] / each["jaxepi"] if name in peers else None,
            "error": float(errors[name]),
            "first_call_seconds": seconds[name][0],
        }
        for name in sides
    ]


def rounded(row: Row) -> list[str | float | None]:
    """A row to three digits, which is more than a timing can bear."""
    return [float(f"{v:.3g}") if isinstance(v, float) else v for v in row.values()]
