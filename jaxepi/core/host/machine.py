"""What this process may use of its machine."""

import errno
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxepi.core.errors import InputError

# Set by the command, in a process where no Python of a user's can run.
runs_only_jaxepi = False

_ROOT = Path("/")
_SURELY_FITS = 2**26
# The rest is for compiled programs, threads and work in progress.
_SHARE_OF_FREE_MEMORY = 0.7
# How XLA, C++, the loader of libraries and Python's threads say that they got no memory.
_NO_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|Cannot allocate memory|failed to map segment"
    "|can't start new thread"
)


def cores() -> int:
    """Those that this process may use, which in a batch job are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _left_in_cgroups(own: int) -> Iterator[int]:
    """What each enclosing control group leaves. Cached files do not count, as they give way."""
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for level in (Path(group), *Path(group).parents):
            folder = _ROOT / "sys/fs/cgroup" / mount / level.relative_to("/")
            if (limit := _text(folder / name).strip()).isdigit():
                used = re.findall(r"(?m)^(?:anon|total_rss) (\d+)", _text(folder / "memory.stat"))
                yield int(limit) - max([own, *map(int, used)])


def _ulimit(kind: str) -> int | None:
    try:
        import resource
    except ImportError:  # Windows
        return None
    return most if (most := resource.getrlimit(getattr(resource, kind))[0]) > 0 else None


def address_space() -> int | None:
    """The bytes that `ulimit -v` allows, if it is set."""
    return _ulimit("RLIMIT_AS")


def free_memory() -> int:
    """The bytes that this process may still take, within `ulimit` and cgroup v1 and v2 limits."""
    import psutil

    used = psutil.Process().memory_info()
    ulimits = [(address_space(), used.vms), (_ulimit("RLIMIT_DATA"), getattr(used, "data", 0))]
    left = [most - taken for most, taken in ulimits if most]
    return max(0, min([psutil.virtual_memory().available, *left, *_left_in_cgroups(used.rss)]))


def check_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse `what` at once if its `needed` bytes would not fit."""
    if needed > _SURELY_FITS and needed > _SHARE_OF_FREE_MEMORY * (free := free_memory()):
        raise InputError(
            f"{what} would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory is "
            f"free, of which {_SHARE_OF_FREE_MEMORY:.0%} may be used. {remedy}"
        )


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or one that led to it, is a failure to get memory."""
    return error is not None and (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or (not isinstance(error, InputError | OSError) and bool(_NO_MEMORY.search(str(error))))
        or is_out_of_memory(error.__cause__ or error.__context__)
    )
