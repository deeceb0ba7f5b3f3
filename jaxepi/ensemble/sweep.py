"""Many members of one model, at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.files import PathLike
from jaxepi.core.model import Model
from jaxepi.ensemble.designs import as_design
from jaxepi.ensemble.execution import running
from jaxepi.ensemble.execution.chunk import Tally
from jaxepi.ensemble.job import make_job
from jaxepi.ensemble.storage.memory import InMemory
from jaxepi.solve.tolerances import MAX_STEPS

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    model: Model,
    init: inputs.Init,
    ts: Any,
    vary: Any,
    outputs: Any = ("final",),
    *,
    gradients: bool | Sequence[str] = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: Any = None,
    engine: str = "lanes",
    out: PathLike | None = None,
    overwrite: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Solve `model` for many values of its parameters and starting state.

    - `vary`: lists of equal length by name (a dict or DataFrame), which pair up along "member";
      or a `Grid`, `LatinHypercube` or `Sobol` design.
    - `outputs`: any of "final", "peak", "peak_time", "trajectory", "cumulative", "integral",
      "r0" and "stability", and `{name: function}` for your own. A function is given one member,
      which reads as a `Solution` does.
    - `gradients`: names to differentiate in, or True for all that vary. Each output gains a
      `<name>_gradient` with a last axis "wrt".
    - `rtol`, `atol`: as in `simulate`, but `rtol` is 1e-6 by default.
    - `engine`: "lanes" is the tuned path, and "diffrax" is plain `vmap(diffeqsolve)`.
    - `out`: a Zarr folder that takes each chunk as it finishes. The same call resumes it.
    - `devices`, `client`: JAX devices (all local ones by default), or a dask.distributed client
      or scheduler address.

    The result always has `ok`. It is False for a member that failed, whose outputs are NaN.
    A stiff member is solved again by an implicit method. No member affects another.

    >>> import jaxepi as je
    >>> results = je.sweep(je.models.SIR(gamma=0.5), {"S": 99, "I": 1}, [0, 100], {"beta": [1, 2]})
    >>> results["final"].sel(compartment="R").round(1).values.tolist()
    [80.0, 98.0]
    """
    design = as_design(vary)
    options = {"rtol": rtol, "atol": atol, "dtype": dtype, "engine": engine, "max_steps": max_steps}
    job = make_job(model, init, ts, design, outputs, gradients=gradients, **options)
    if client is not None and devices is not None:
        raise InputError("Give devices or a client, not both: each worker uses its own device.")
    memory = InMemory(job, design) if out is None else None
    with running.runner(job, design, client, devices) as runner:
        chunk_size = runner.chunk_size(chunk_size)
        if memory is not None:
            warn_of_failures(runner.run(memory, chunk_size, progress), design.size)
            return memory.dataset()
        from jaxepi.ensemble.storage.store import Store, open_sweep

        store = Store(out or "", job, design, chunk_size, overwrite)
        warn_of_failures(runner.run(store, store.chunk_size, progress, store.missing), design.size)
    return open_sweep(store.path, partial=True)


def warn_of_failures(tally: Tally, members: int) -> None:
    causes = [
        f"{tally.invalid:,} had a value that is missing or out of range" if tally.invalid else "",
        f"{tally.unsolved:,} could not be solved (je.simulate on one says why)"
        if tally.unsolved
        else "",
    ]
    if any(causes):
        warn(f"{sum(tally):,} of {members:,} members failed: {' and '.join(filter(None, causes))}.")
