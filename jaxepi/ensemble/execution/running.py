"""Handing a design's chunks to threads or to a cluster, and their results to a sink."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from jaxepi.core.values import checked_count
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import chunk, cluster, local, sizing
from jaxepi.ensemble.execution.progress import Progress
from jaxepi.ensemble.job import Job


class Sink(Protocol):
    """Where results go. Several threads may call it at once, each for a chunk of its own."""

    def room(self, start: int, stop: int) -> chunk.Results: ...

    def keep(self, start: int, values: np.ndarray, results: chunk.Results) -> None: ...


class Runner:
    def __init__(
        self, job: Job, design: Design, client: Any, devices: Sequence[Any] | None
    ) -> None:
        self._job, self._design, self._client = job, design, client
        self._seats = local.seats(devices) if client is None else []

    def chunk_size(self, wanted: int | None) -> int:
        if wanted is not None:
            return checked_count("chunk_size", wanted)
        if self._client is None:
            device, workers = self._seats[0], len(self._seats)
        else:
            device, workers = cluster.a_device(self._client), cluster.workers(self._client)
        return sizing.chunk_size(self._job, device, self._design.size, workers)

    def run(
        self, sink: Sink, chunk_size: int, progress: bool, starts: Sequence[int] | None = None
    ) -> chunk.Tally:
        """Compute the chunks that begin at `starts`, or all of them."""
        size = self._design.size
        starts = range(0, size, chunk_size) if starts is None else starts
        spans = ((start, min(start + chunk_size, size)) for start in starts)
        to_do = sum(min(chunk_size, size - start) for start in starts)
        finish = self._here if self._client is None else self._away
        tally = chunk.Tally()
        with (
            Progress(size, size - to_do, progress) as bar,
            contextlib.closing(finish(sink, spans, chunk_size)) as finished,
        ):
            for members, counted in finished:
                tally = tally.plus(counted)
                bar.advance(members)
        return tally

    def _here(self, sink: Sink, spans: Iterator[tuple[int, int]], chunk_size: int) -> Any:
        def work(span: tuple[int, int], device: Any) -> tuple[int, chunk.Tally]:
            values, results = self._design._between(*span), sink.room(*span)
            counted = chunk.fill_chunk(self._job, device, values, results, chunk_size)
            sink.keep(span[0], values, results)
            return values.shape[1], counted

        return local.in_threads(work, spans, self._seats)

    def _away(self, sink: Sink, spans: Iterator[tuple[int, int]], chunk_size: int) -> Any:
        chunks = cluster.on_cluster(self._client, self._job, self._design, spans, chunk_size)
        with contextlib.closing(chunks):
            for start, values, results, counted in chunks:
                sink.keep(start, values, results)
                yield values.shape[1], counted


@contextlib.contextmanager
def runner(
    job: Job, design: Design, client: Any, devices: Sequence[Any] | None
) -> Iterator[Runner]:
    with contextlib.nullcontext() if client is None else cluster.connected(client) as connection:
        yield Runner(job, design, connection, devices)
