"""Running chunks on this machine: a thread for each core, or two for each accelerator."""

import concurrent.futures
import itertools
import queue
from collections.abc import Generator, Iterator, Sequence

import jax

from jaxepi.core.errors import InputError
from jaxepi.core.host.machine import cores
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import chunk, paths
from jaxepi.ensemble.execution.sizing import Device, DeviceSpec, least_chunk
from jaxepi.ensemble.job import Job


class Threads:
    """`devices` has one entry for each thread. JAX releases the interpreter while it computes."""

    def __init__(self, devices: Sequence[Device] | None) -> None:
        devices = jax.local_devices() if devices is None else list(devices)
        if not devices or not all(hasattr(device, "platform") for device in devices):
            raise InputError("devices must list one or more of jax.local_devices().")
        # An accelerator has two, so that one thread copies results while the other's chunk runs.
        count = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        self.devices = list(itertools.islice(itertools.cycle(devices), count))

    def __len__(self) -> int:
        return len(self.devices)

    def device(self) -> DeviceSpec:
        return DeviceSpec.of(self.devices[0])

    def run(
        self, job: Job, design: Design, sink: chunk.Sink, spans: Iterator[range], size: int
    ) -> Generator[tuple[int, chunk.Failures]]:
        """Each chunk's length and failures, as it finishes. Few are under way at a time."""
        free: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for device in self.devices:
            free.put(device)

        compute = chunk.compute if job.chance is None else paths.compute

        def work(span: range) -> tuple[int, chunk.Failures]:
            device, room = free.get(), sink.room(span.start, span.stop)
            try:
                values, results, failures = compute(job, design, device, span, size, room)
                sink.keep(span.start, sink.reduce(span.start, values, results))
                return len(span), failures
            finally:
                free.put(device)

        if design.size <= min(size, least_chunk(job)):  # less work than a thread costs
            yield from map(work, spans)
            return
        pool = concurrent.futures.ThreadPoolExecutor(len(self), thread_name_prefix="jaxepi")
        pending = set()
        try:
            while pending := pending | {
                pool.submit(work, span)
                for span in itertools.islice(spans, 2 * len(self) - len(pending))
            }:
                finished, pending = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
                yield from (future.result() for future in finished)
        finally:
            # After Ctrl-C or an error, the chunks under way finish and the rest never start.
            pool.shutdown(cancel_futures=True)
