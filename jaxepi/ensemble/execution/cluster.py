"""Running chunks on a dask.distributed cluster. Workers need no shared disk."""

import contextlib
import dataclasses
import functools
import io
import itertools
import pickle
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, TypeAlias, cast

import equinox as eqx
import jax

from jaxepi.core.errors import InputError, SolveError, require_extra
from jaxepi.core.skeleton import split
from jaxepi.ensemble.designs import Design, Paired
from jaxepi.ensemble.execution import chunk, paths
from jaxepi.ensemble.execution.sizing import DeviceSpec
from jaxepi.ensemble.job import Job

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "Client | str | None"
_CONNECT_SECONDS = 10
_CANNOT_TRAVEL = (
    "The model or an output cannot be sent to the workers ({}). Put your classes and functions in "
    "a module that every worker can import, for instance with client.upload_file."
)


def connected(client: Scheduler) -> "contextlib.AbstractContextManager[Client]":
    """The user's own client, or one for a scheduler's address that is closed afterwards."""
    distributed = require_extra("distributed", "cluster")
    if isinstance(client, distributed.Client):
        return contextlib.nullcontext(cast("Client", client))
    if not isinstance(client, str):
        raise InputError("client must be a dask.distributed Client or a scheduler's address.")
    try:
        return distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {client} ({error}). Start one with `dask scheduler`, and "
            "give the address that it prints."
        ) from None


def pickled(value: object) -> bytes:
    """`value` as bytes, with any class that a script or notebook defines."""

    class Pickler(require_extra("cloudpickle", "cluster").Pickler):
        def reducer_override(self, value: object) -> tuple[object, ...]:
            reduced = super().reducer_override(value)
            if reduced is NotImplemented or not isinstance(value, type(eqx.Module)):
                return reduced
            # Cloudpickle makes an empty class and then fills it, but Equinox tells JAX of a class's
            # fields as it is made. So they must be there from the start.
            make, (metaclass, name, bases, body, *others), *state = reduced
            fields = {
                f.name: eqx.field(static=f.metadata.get("static", False), kw_only=True)
                for f in dataclasses.fields(cast(type, value))
            }
            body = {**body, **fields, "__annotations__": dict.fromkeys(fields, object)}
            return make, (metaclass, name, bases, body, *others), *state

    try:
        Pickler(packed := io.BytesIO()).dump(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(_CANNOT_TRAVEL.format(error)) from None
    return packed.getvalue()


@functools.lru_cache(maxsize=4)  # or a worker would compile again for each chunk
def _unpacked(packed: bytes) -> Job:
    try:
        job = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(_CANNOT_TRAVEL.format(error)) from None
    skeleton, arrays = split(job.model)
    if len(arrays) != len(job.numbers.arrays):
        raise InputError(_CANNOT_TRAVEL.format("JAX does not know one of its classes there"))
    return job._replace(recipe=job.recipe._replace(skeleton=skeleton))


def _compute(
    packed: bytes, design: Design, reduce: Callable[..., object], span: range, start: int, size: int
) -> tuple[object, chunk.Failures]:
    job = _unpacked(packed)
    if jax.dtypes.canonicalize_dtype(job.dtype) != job.dtype:
        raise InputError("A worker runs in float32 only. Start it with JAX_ENABLE_X64 unset.")
    compute = chunk.compute if job.chance is None else paths.compute
    values, results, failures = compute(job, design, jax.local_devices()[0], span, size, None)
    return reduce(start, values, results), failures


class Cluster:
    def __init__(self, client: "Client") -> None:
        self._client = client

    def __len__(self) -> int:
        """Asked each time, as workers come and go."""
        return max(1, sum(self._client.nthreads().values()))  # type: ignore[union-attr]

    def device(self) -> DeviceSpec:
        """A worker's, for sizing chunks. This machine's own may differ."""
        asked = self._client.submit(lambda: DeviceSpec.of(jax.local_devices()[0]), pure=False)
        return asked.result()  # type: ignore[return-value]

    def run(
        self,
        job: Job,
        design: Design,
        sink: chunk.Sink,
        spans: Iterator[range],
        size: int,
    ) -> Generator[tuple[int, chunk.Failures]]:
        """Each chunk's length and failures, as it finishes. Dask reruns what a worker loses."""
        distributed = require_extra("distributed", "cluster")
        # Equinox's tree structures do not survive pickling, though its modules do.
        bare = job._replace(recipe=job.recipe._replace(skeleton=None))
        packed, pending = pickled(bare), {}
        submit = functools.partial(self._client.submit, pure=False)
        # These are sent once. Only lists of values are not, since they may be long.
        reduce = submit(pickle.loads, pickled(sink.reduce))
        whole = None if isinstance(design, Paired) else submit(pickle.loads, pickled(design))
        try:
            while True:
                for span in itertools.islice(spans, max(0, 3 * len(self) - len(pending))):
                    part, within = whole, span
                    if part is None:
                        values = design._between(span.start, span.stop)
                        part = Paired(dict(zip(design.names, values, strict=True)))
                        within = range(len(span))
                    pending[submit(_compute, packed, part, reduce, within, span.start, size)] = span
                if not pending:
                    return
                for future in distributed.wait(list(pending), return_when="FIRST_COMPLETED").done:
                    span, (handed, failures) = pending.pop(future), future.result()
                    sink.keep(span.start, handed)
                    yield len(span), failures
        except distributed.KilledWorker as error:
            raise SolveError(
                "One chunk killed several workers in turn. Give them more memory, or lower "
                "chunk_size."
            ) from error
        finally:
            self._client.cancel(list(pending))
