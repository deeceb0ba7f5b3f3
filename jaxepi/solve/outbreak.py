"""What is read of an outbreak as a whole, alike from a solution and from a member of a sweep."""

import numpy as np
from jaxtyping import Array

from jaxepi.core import structure
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.solve.system import Totals


def check_can_die_out(model: Model) -> None:
    if not set(model.infected) - set(model.environment):
        raise InputError(
            f"Extinction needs to know who is infected, and {model.name} does not say. List the "
            "compartments as `infected` in the model, or pass --infected."
        )


def infection_flows(model: Model) -> list[str]:
    """The names of the flows that infect someone, as against the environment."""
    flows = structure.flows_of(model)
    if names := {f.name for f in flows if f.infection and f.target not in model.environment}:
        return sorted(names)
    raise InputError(
        f"A final size counts new infections, and no flow of {model.name} is one. List the "
        "compartments that are `infected` in the model, or pass --infected."
    )


def new_infections(model: Model, totals: Totals, ys: Array) -> Array:
    """Their sum over all groups, from the state and the totals along the last axis of `ys`."""
    entries = [totals.flow_entries(model, name).ravel() for name in infection_flows(model)]
    return ys[..., np.concatenate(entries)].sum(axis=-1)
