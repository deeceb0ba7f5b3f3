"""How much to do at once, on this machine and on its devices."""

from typing import NamedTuple, Protocol, Self

from jaxepi.ensemble.execution.program import Blocking, takes_reverse_mode
from jaxepi.ensemble.job import Job

_BLOCK_BYTES = 2**23
_CHUNK_BYTES = 2**25
_LEAST_CHUNK_BYTES = 2**19
# The stages of a tile should stay in one core's cache.
_CACHE_BYTES = 2**20
_MOST_IN_CHUNK = 2**16
_LEAST_ON_ACCELERATOR = 2**10
_MOST_ON_ACCELERATOR = 2**20


class Device(Protocol):
    """One of `jax.local_devices()`."""

    platform: str

    def memory_stats(self) -> dict[str, int] | None: ...


class DeviceSpec(NamedTuple):
    """All that sizing needs to know of a device."""

    cpu: bool
    memory: int

    @classmethod
    def of(cls, device: Device) -> Self:
        return cls(
            device.platform == "cpu", (device.memory_stats() or {}).get("bytes_limit", 2**32)
        )


def _power_of_two(most: float) -> int:
    return 1 << max(int(most).bit_length() - 1, 0)


def _working_bytes(job: Job) -> int:
    """Roughly what one member takes while it is being solved."""
    recipe = job.recipe
    kept = 32 + 2 * (len(job.numbers.ts) if recipe.path else 0)
    return recipe.rows * kept * (1 + len(recipe.wrt)) * job.dtype.itemsize + 2 * job.member_bytes


def blocking(job: Job, engine: str, device: DeviceSpec, members: int) -> Blocking:
    """The shape of a block. On a CPU it is the same for any number of `members`."""
    working = _working_bytes(job)
    if engine == "implicit":
        # Each lane has a Jacobian, so only a small model gains from many.
        lanes = min(64, max(8, _power_of_two(2**14 / job.recipe.rows**2)))
        return Blocking(min(lanes, _power_of_two(2**27 / working)), 1, False)
    if not device.cpu:
        room = device.memory / 4
        wanted = _power_of_two(max(2 * members - 1, _LEAST_ON_ACCELERATOR))
        return Blocking(min(_power_of_two(room / working), wanted, _MOST_ON_ACCELERATOR), 1, False)
    if takes_reverse_mode(job.recipe):
        return Blocking(min(16, _power_of_two(2**27 / working)), 1, True)
    if engine == "diffrax":
        return Blocking(min(512, _power_of_two(2**27 / working)), 1, True)
    # LLVM unrolls a loop over 32 lanes or fewer, and then does not vectorise it.
    lanes = min(48 if job.recipe.wrt else 64, _power_of_two(2**27 / working))
    if job.model.groups:
        fitting = _power_of_two(_CACHE_BYTES / (32 * job.recipe.rows * job.dtype.itemsize))
        # Too few lanes to fill a vector are worse than one, whose rows can fill it.
        lanes = min(lanes, fitting if fitting >= 8 else 1)
    return Blocking(lanes, min(64, _power_of_two(_BLOCK_BYTES / (job.member_bytes * lanes))), True)


def least_chunk(job: Job) -> int:
    """So few members take about a millisecond, and are not worth sharing out."""
    return _LEAST_CHUNK_BYTES // _working_bytes(job)


def chunk_size(job: Job, device: DeviceSpec, members: int, workers: int) -> int:
    """Members in a chunk: the unit that is handed to a worker, and that is stored."""
    share = -(-members // workers)
    shape = blocking(job, job.engine, device, share)
    if not shape.cpu:
        return min(shape.size, _power_of_two(2**29 / job.member_bytes))
    most = min(_MOST_IN_CHUNK, _CHUNK_BYTES // job.member_bytes, 2**28 // _working_bytes(job))
    # Several chunks for each worker, so that none stands idle at the end, unless that makes them
    # so small that handing them out would cost more.
    wanted = min(most, max(share // 4, min(share, 32768), min(members, least_chunk(job))))
    return max(1, -(-wanted // shape.lanes)) * shape.lanes
