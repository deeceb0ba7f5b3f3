"""Handing a design's chunks to threads or to a cluster, and their results to a sink."""

import contextlib
from collections.abc import Iterator, Sequence

from jaxepi.core.errors import InputError
from jaxepi.core.host.machine import check_memory
from jaxepi.core.values import checked_count
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import cluster, local, paths, sizing
from jaxepi.ensemble.execution.chunk import Failures, Sink
from jaxepi.ensemble.execution.chunking import Chunking
from jaxepi.ensemble.execution.progress import progress_bar
from jaxepi.ensemble.job import Job


class Runner:
    """Runs one job on one set of workers, for any design."""

    def __init__(self, job: Job, workers: local.Threads | cluster.Cluster, progress: bool) -> None:
        self._job, self._workers, self._progress = job, workers, progress

    def chunk_size(self, design: Design, wanted: int | None = None) -> int:
        if wanted is not None:
            return checked_count("chunk_size", wanted)
        sized = sizing.chunk_size if self._job.chance is None else paths.chunk_size
        return sized(self._job, self._workers.device(), design.size, len(self._workers))

    def check_memory(self, design: Design, chunk_size: int) -> None:
        """Refuse to stream chunks if those under way, with their encoded copies, would not fit."""
        at_once = len(self._workers) if isinstance(self._workers, local.Threads) else 1
        members = min(design.size, at_once * chunk_size)
        check_memory(
            2 * self._job.bytes_of(design) * members // max(1, design.size),
            f"The {members:,} {self._job.unit} that are under way at once",
            "Ask for fewer outputs or times, or in Python for a smaller chunk_size.",
        )

    def run(
        self,
        design: Design,
        sink: Sink,
        chunk_size: int | None = None,
        indices: Sequence[int] | None = None,
    ) -> Failures:
        """Compute the chunks at `indices`, or all of them."""
        size, length = design.size, self.chunk_size(design, chunk_size)
        chunking = Chunking.of(tuple(design._leading.values()), length)
        spans = map(chunking.span, range(chunking.total) if indices is None else indices)
        done = 0 if indices is None else size - sum(len(chunking.span(i)) for i in indices)
        failures, chunks = Failures(), self._workers.run(self._job, design, sink, spans, length)
        with (
            progress_bar(size, done, self._job.unit, self._progress) as advance,
            contextlib.closing(chunks),
        ):
            for members, failed in chunks:
                failures += failed
                advance(members)
        return failures


@contextlib.contextmanager
def runner(
    job: Job,
    client: cluster.Scheduler,
    progress: bool,
    devices: Sequence[sizing.Device] | None = None,
) -> Iterator[Runner]:
    if client is None:
        yield Runner(job, local.Threads(devices), progress)
    elif devices is None:
        with cluster.connected(client) as connection:
            yield Runner(job, cluster.Cluster(connection), progress)
    else:
        raise InputError("Give devices or a client, not both: each worker uses its own device.")
