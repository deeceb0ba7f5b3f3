"""Many members of one model, at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxepi.core import inputs
from jaxepi.core.errors import warn
from jaxepi.core.host.files import PathLike
from jaxepi.core.model import Model
from jaxepi.ensemble.designs import Design, Vary, as_design
from jaxepi.ensemble.execution import running
from jaxepi.ensemble.execution.chunk import Failures, Results
from jaxepi.ensemble.execution.cluster import Scheduler
from jaxepi.ensemble.execution.sizing import Device
from jaxepi.ensemble.job import Job, make_job
from jaxepi.ensemble.outputs import Outputs
from jaxepi.ensemble.storage.memory import InMemory
from jaxepi.solve.options import as_chance
from jaxepi.solve.tolerances import MAX_STEPS

if TYPE_CHECKING:
    import xarray as xr

    from jaxepi.ensemble.storage.store import Store

_STREAM = 'Stream them to disk with --out DIR.zarr (out="DIR.zarr" in Python), or ask'


def sweep(
    model: Model,
    init: inputs.Init,
    ts: ArrayLike,
    vary: Vary | None = None,
    outputs: Outputs = ("final",),
    *,
    stochastic: str | None = None,
    dt: float | None = None,
    replicates: int | None = None,
    seed: int = 0,
    common_random_numbers: bool = False,
    noise: Mapping[str, float | str] | None = None,
    max_events: float | None = None,
    gradients: bool | Sequence[str] = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: DTypeLike | None = None,
    engine: str = "lanes",
    out: PathLike | None = None,
    overwrite: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    client: Scheduler = None,
    progress: bool = True,
) -> xr.Dataset:
    """Solve `model` for many values of its parameters and starting state.

    Each member is its own initial value problem y' = f(t, y), solved with its own adaptive steps
    by Tsitouras' 5(4) Runge-Kutta pair. One that runs out of steps is stiff, and is solved again by
    Kvaerno's implicit method. No member affects another.

    - `model`, `init`: the values of all that does not vary.
    - `ts`: the times of a trajectory. Other outputs use only the first and the last.
    - `vary`: lists of equal length by name (a dict or DataFrame), which pair up along "member";
      or a `Grid`, `LatinHypercube` or `Sobol` design. Without it, there is one member.
    - `outputs`: any of "final", "peak", "peak_time", "trajectory", "cumulative", "integral",
      "final_size", "r0", "periodic_r0" and "stability", and `{name: function}` for your own. A
      function is given one member, which reads as a `Solution` does. Random paths have
      "extinct" and "extinction_time" in place of the last three.
    - `stochastic`, `dt`, `replicates`, `seed`, `noise`, `max_events`: draw random paths, as in
      `simulate`. Every result then has an axis "replicate" after "member". A path depends on
      `seed`, its member's number and its own, and not on how many are drawn, or where.
    - `common_random_numbers`: give every member the random numbers of the first, so that the
      differences between scenarios owe less to chance.
    - `gradients`: names to differentiate in, or True for all that vary. Each output gains a
      `<name>_gradient` with a last axis "wrt". The mode is forward, or reverse if there are at
      least 48 names for each number in the outputs and no peak is among them.
    - `rtol`, `atol`: as in `simulate`, but `rtol` is 1e-6 by default.
    - `max_steps`: the most steps that a member may take, by either method.
    - `dtype`: "float32" or "float64", for the solve and the results. By default, JAX's own.
    - `engine`: "lanes" is the tuned path, and "diffrax" is plain `vmap(diffeqsolve)`.
    - `out`: a Zarr folder that takes each chunk as it finishes. The same call resumes it, and
      computes again whatever is damaged. One sweep at a time may write there.
    - `overwrite`: start anew if `out` holds a different sweep or a damaged one.
    - `chunk_size`: the members, or replicates, that are handed out and stored together. It changes
      no result.
    - `devices`, `client`: JAX devices (all local ones by default), or a dask.distributed client
      or scheduler address.
    - `progress`: show on standard error how far a long sweep has come.

    The result always has `ok`. It is False for a member that failed, whose outputs are NaN.

    >>> import jaxepi as je
    >>> results = je.sweep(je.models.SIR(gamma=0.5), {"S": 99, "I": 1}, [0, 100], {"beta": [1, 2]})
    >>> results["final"].sel(compartment="R").round(1).values.tolist()
    [80.0, 98.0]
    """
    chance = as_chance(stochastic, dt, replicates, seed, noise, max_events, common_random_numbers)
    design = as_design(vary, chance and chance.replicates)
    options = {"rtol": rtol, "atol": atol, "dtype": dtype, "engine": engine, "max_steps": max_steps}
    job = make_job(model, init, ts, design, outputs, gradients=gradients, chance=chance, **options)
    where = {"client": client, "devices": devices, "chunk_size": chunk_size}
    return run_job(job, design, out, overwrite, progress=progress, **where).dataset()


def run_job(
    job: Job,
    design: Design,
    out: PathLike | None,
    overwrite: bool,
    *,
    client: Scheduler,
    devices: Sequence[Device] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    remedy: str = _STREAM,
) -> InMemory | Store:
    """The sweep itself. It returns plain `results`, and needs xarray only for their `dataset`."""
    with running.runner(job, client, progress, devices) as runner:
        if out is None:
            memory = InMemory(job, design, remedy)
            warn_of_failures(runner.run(design, memory, chunk_size), job, design)
            return memory
        from jaxepi.ensemble.storage.store import writing

        def solve(sample: Design) -> Results:
            runner.run(sample, memory := InMemory(job, sample))
            return memory.results

        chunk_size = runner.chunk_size(design, chunk_size)
        runner.check_memory(design, chunk_size)
        with writing(out, job, design) as store:
            to_do = store.prepare(chunk_size, overwrite, solve)
            failures = runner.run(design, store, store.state.chunking.size, to_do)
            warn_of_failures(failures, job, design)
        return store


def warn_of_failures(failures: Failures, job: Job, design: Design) -> None:
    if failures.total():
        causes = " and ".join(f"{count:,} {cause}" for cause, count in failures.most_common())
        warn(f"{failures.total():,} of {design.size:,} {job.unit} failed: {causes}.")
