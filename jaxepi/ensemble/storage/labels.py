"""The names and labels of a sweep's arrays, the same in memory and on disk."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core import structure
from jaxepi.core.errors import InputError
from jaxepi.ensemble.designs import Design, Grid
from jaxepi.ensemble.job import Job

if TYPE_CHECKING:
    import xarray as xr


def _dims(job: Job) -> list[str]:
    return [dim for variable in job.recipe.variables for dim in variable.dims]


def axis_labels(job: Job) -> dict[str, np.ndarray]:
    """The labels of those axes of the results that have any."""
    model = job.model
    known = {
        "time": job.numbers.ts,
        "compartment": structure.reported(model).compartments,
        "flow": job.recipe.totals.flows,
        "wrt": job.recipe.wrt,
        **model.groups,
    }
    return {dim: np.array(known[dim]) for dim in _dims(job) if dim in known}


def varied_names(job: Job, design: Design) -> list[str]:
    """What each varied input is called in the results: its own name, unless that is taken."""
    taken = {*design._leading, "ok", "done", *_dims(job), *(v.name for v in job.recipe.variables)}
    names = (name.strip().replace("/", "_").replace("\\", "_") for name in design._members.names)
    return [f"varied_{name}" if name in taken or name.startswith("__") else name for name in names]


def attributes(job: Job, design: Design) -> dict[str, str | float]:
    described = {"model_name": job.model.name, "varied": json.dumps(varied_names(job, design))}
    if isinstance(design._members, Grid):
        described["grid_shape"] = json.dumps(design._describe()["shape"])
    if job.chance is not None:
        described["infected"] = json.dumps(structure.reported(job.model).infected)
    return {**described, **of_chance(job)}


def of_chance(job: Job) -> dict[str, str | float]:
    """How the replicates were drawn. A sweep of the equations has none of these."""
    if (chance := job.chance) is None:
        return {}
    return {
        "stochastic": chance.method.name,
        "dt": chance.method.dt or "none",
        "noise": json.dumps(dict(chance.method.noise or ()), sort_keys=True),
        "max_events": limit if np.isfinite(limit := chance.method.max_events) else "none",
        "end": float(job.numbers.ts[-1]),
        "seed": chance.seed,
        "replicates": chance.replicates,
        "random_numbers": "common" if chance.common else "independent",
    }


def varied_in(results: xr.Dataset) -> list[str]:
    if "varied" not in results.attrs:
        raise InputError("This is not the Dataset of a sweep. Pass what je.sweep returned.")
    return json.loads(results.attrs["varied"])


def to_grid(results: xr.Dataset) -> xr.Dataset:
    """The `results` of a `Grid` with one axis for each varied name, in place of "member".

    `je.to_grid(results)["peak"].sel(compartment="I").sel(beta=1.5, method="nearest")`
    """
    import xarray as xr

    names, shape = varied_in(results), json.loads(results.attrs.get("grid_shape", "[]"))
    if not shape or np.prod(shape) != results.sizes.get("member"):
        raise InputError("These are not all the members of a grid. Sweep over je.Grid({...}).")
    axes = {}
    for i, name in enumerate(names):
        stride = int(np.prod(shape[i + 1 :]))
        axes[name] = results[name][: stride * shape[i] : stride].to_numpy()
    variables = {
        name: ((*names, *array.dims[1:]), array.to_numpy().reshape(*shape, *array.shape[1:]))
        for name, array in results.transpose("member", ...).data_vars.items()
    }
    others = {name: c for name, c in results.coords.items() if "member" not in c.dims}
    return xr.Dataset(variables, axes | others, results.attrs)
