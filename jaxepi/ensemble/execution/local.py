"""Running chunks on this machine: a thread for each core, or for each accelerator."""

import concurrent.futures
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from jaxepi.core.errors import InputError
from jaxepi.core.host.machine import cores

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def seats(devices: Sequence[Any] | None) -> list[Any]:
    """One device for each thread. JAX releases the interpreter while it computes."""
    devices = jax.local_devices() if devices is None else list(devices)
    if not devices or not all(hasattr(device, "platform") for device in devices):
        raise InputError("devices must list one or more of jax.local_devices().")
    # An accelerator has two, so that one thread copies results while the other's chunk runs.
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return list(itertools.islice(itertools.cycle(devices), count))


def in_threads(
    work: Callable[[_Task, Any], _Result], tasks: Iterable[_Task], seats: Sequence[Any]
) -> Iterator[_Result]:
    """`work(task, device)` for each task, as they finish. Few tasks are under way at a time."""
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in seats:
        free.put(device)

    def seated(task: _Task) -> _Result:
        device = free.get()
        try:
            return work(task, device)
        finally:
            free.put(device)

    pool = concurrent.futures.ThreadPoolExecutor(len(seats), thread_name_prefix="jaxepi")
    tasks, pending = iter(tasks), set()
    try:
        while True:
            room = 2 * len(seats) - len(pending)
            pending |= {pool.submit(seated, task) for task in itertools.islice(tasks, room)}
            if not pending:
                return
            finished, pending = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
            for future in finished:
                yield future.result()
    finally:
        # After Ctrl-C or an error, the chunks under way finish and the rest never start.
        pool.shutdown(cancel_futures=True)
