"""Running chunks on a dask.distributed cluster. Workers need no shared disk."""

import contextlib
import functools
import itertools
import pickle
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxepi.core.errors import InputError, SolveError, require_extra
from jaxepi.core.structured.grouped import AbstractGrouped
from jaxepi.core.symbolic.tracing import NotExpressible
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.job import Job
from jaxepi.formats.building import from_document
from jaxepi.formats.describing import to_document

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The user's own client, or one for a scheduler's address that is closed afterwards."""
    distributed = require_extra("distributed", "cluster")
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str):
        raise InputError("client must be a dask.distributed Client or a scheduler's address.")
    try:
        own = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {client} ({error}). Start one with `dask scheduler`, and "
            "give the address that it prints."
        ) from None
    with own:
        yield own


def workers(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


def a_device(client: Any) -> Any:
    """Stands for the workers' devices in sizing chunks. This machine's own may differ."""
    return client.submit(_described_device, pure=False).result()


class _Described:
    def __init__(self, device: Any) -> None:
        self.platform, self._stats = device.platform, device.memory_stats()

    def memory_stats(self) -> Any:
        return self._stats


def _described_device() -> _Described:
    return _Described(jax.local_devices()[0])


def _portable(job: Job) -> Job:
    """The job, with a model from a script or notebook in its written form.

    Workers cannot import such a class, and JAX finds no parameters in a pickled copy of it.
    """
    model = inner = job.model
    while isinstance(inner, AbstractGrouped):
        inner = inner.base
    if type(inner).__module__ != "__main__" and "<locals>" not in type(inner).__qualname__:
        return job
    try:
        written, _ = from_document(to_document(model, {}))
    except NotExpressible as error:
        raise InputError(
            f"{error} To send it to workers, put its class in a module that they can import."
        ) from None
    leaves, skeleton = jax.tree.flatten(written)
    return job._replace(
        recipe=job.recipe._replace(skeleton=skeleton, constants=(None,) * len(leaves)),
        numbers=job.numbers._replace(arrays=[np.asarray(leaf, job.dtype) for leaf in leaves]),
    )


def _packed(job: Job) -> bytes:
    job = _portable(job)
    # Equinox's tree structures do not survive pickling, though its modules do.
    bare = job._replace(recipe=job.recipe._replace(skeleton=None))
    return require_extra("cloudpickle", "cluster").dumps((job.model, bare))


@functools.lru_cache(maxsize=4)  # or a worker would compile again for each chunk
def _unpacked(packed: bytes) -> Job:
    model, job = pickle.loads(packed)
    return job._replace(recipe=job.recipe._replace(skeleton=jax.tree.structure(model)))


def _compute(
    packed: bytes, values: np.ndarray, chunk_size: int
) -> tuple[chunk.Results, chunk.Tally]:
    job = _unpacked(packed)
    if jax.dtypes.canonicalize_dtype(job.dtype) != job.dtype:
        raise InputError("A worker runs in float32 only. Start it with JAX_ENABLE_X64 unset.")
    results = chunk.empty_results(job, values.shape[1])
    return results, chunk.fill_chunk(job, jax.local_devices()[0], values, results, chunk_size)


def on_cluster(
    client: Any, job: Job, design: Design, spans: Iterable[tuple[int, int]], chunk_size: int
) -> Generator[tuple[int, np.ndarray, chunk.Results, chunk.Tally]]:
    """Each chunk's start, values and results, as they finish. Dask reruns what a worker loses."""
    distributed = require_extra("distributed", "cluster")
    packed = _packed(job)
    spans, pending = iter(spans), {}
    try:
        while True:
            # Asked each time, as workers come and go.
            room = max(0, 3 * workers(client) - len(pending))
            for start, stop in itertools.islice(spans, room):
                values = design._between(start, stop)
                pending[client.submit(_compute, packed, values, chunk_size, pure=False)] = (
                    start,
                    values,
                )
            if not pending:
                return
            for future in distributed.wait(list(pending), return_when="FIRST_COMPLETED").done:
                yield *pending.pop(future), *future.result()
    except distributed.KilledWorker as error:
        raise SolveError(
            "One chunk killed several workers in turn. Give them more memory, or lower chunk_size."
        ) from error
    finally:
        client.cancel(list(pending))
