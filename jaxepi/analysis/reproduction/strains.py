"""R0 for each strain or disease, and the invasion number of each where others are endemic."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.equilibrium.steady_states import Equilibria, Equilibrium, equilibria_of
from jaxepi.analysis.reproduction import transmission
from jaxepi.analysis.stability.spectrum import blocks
from jaxepi.analysis.system import Autonomous, Findings, prepare, quietly
from jaxepi.core import inputs, stoichiometry, structure
from jaxepi.core.model import Model


class Invasion(NamedTuple):
    """Above a `number` of 1, `invader` spreads at `state`, where `residents` are endemic."""

    invader: str
    residents: tuple[str, ...]
    number: float
    state: dict[str, float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Strains(Findings):
    """`r0` and the `compartments` of each strain by name. The model's R0 is the largest."""

    r0: dict[str, float]
    compartments: dict[str, tuple[str, ...]]
    invasions: tuple[Invasion, ...]
    _held_at: frozen.Held | None


def _radius(f: np.ndarray, v: np.ndarray, block: np.ndarray) -> float:
    return transmission.radius(f[np.ix_(block, block)], v[np.ix_(block, block)])


def _named(system: Autonomous, generation: transmission.NextGeneration) -> dict[str, np.ndarray]:
    """The irreducible blocks of F - V that hold a new infection, as indices among the infected."""
    f, v, y = generation.F, generation.V, generation._y
    parts = sorted((b for b in blocks(abs(f) + abs(v)) if f[np.ix_(b, b)].any()), key=min)
    entering = transmission.stoichiometries(system.model)[0]
    flows = stoichiometry.legs(structure.flows_of(system.model))
    labels = np.repeat([flow.name for flow in flows], entering.shape[1] // len(flows))
    slopes = system.field.at(y[None]).slopes[0, :, :-1][:, system.infected]
    routes = [set(labels[entering[b].any(axis=0) & slopes[:, b].any(axis=1)]) for b in parts]
    named = {}
    for block, own in zip(parts, routes, strict=True):
        is_own = len(own) == 1 and sum(bool(own & other) for other in routes) == 1
        # A model file calls a flow that has no name after its ends.
        is_own = is_own and "_to_" not in min(own)
        named[str(*own) if is_own else " + ".join(generation.infected[i] for i in block)] = block
    return named


def _invasions(
    system: Autonomous, found: Equilibrium, own: dict[str, np.ndarray]
) -> list[Invasion]:
    """At a boundary equilibrium, every flow into the absent entries from the rest is a new case."""
    y, moves = found._y, system.field.stoichiometry
    absent = system.infected & (y == 0)
    residents = tuple(name for name, entries in own.items() if y[entries].any())
    slopes = system.field.at(y[None]).slopes[0, :, :-1][:, absent]
    is_new = transmission.stoichiometries(system.model)[0].any(axis=0) | (moves[~absent] < 0).any(
        axis=0
    )
    f = (moves[absent].clip(0) * is_new) @ slopes
    v = f - moves[absent] @ slopes
    # Residents that would leave this state by themselves are never there to be invaded.
    growing = np.sum(np.real(np.linalg.eigvals(np.nan_to_num(f - v))) > 0)
    if not residents or np.sum(np.real(found.eigenvalues) > 0) > growing:
        return []
    return [
        Invasion(name, residents, _radius(f, v, block), found.state)
        for name, entries in own.items()
        for block in blocks(abs(f) + abs(v))
        if name not in residents and entries[0] in np.flatnonzero(absent)[block]
    ]


@quietly
def strains_of(generation: transmission.NextGeneration, found: Equilibria) -> Strains:
    system = found._system
    named, entries = _named(system, generation), np.flatnonzero(system.infected)
    own = {name: entries[block] for name, block in named.items()}
    isolated = (one for one in found if not one.dimension and len(named) > 1)
    return Strains(
        {name: _radius(generation.F, generation.V, block) for name, block in named.items()},
        {name: tuple(system.names[i] for i in own[name]) for name in named},
        tuple(invasion for one in isolated for invasion in _invasions(system, one, own)),
        system.held_at,
    )


def strains(model: Model, init: inputs.Init, *, t: float | None = None) -> Strains:
    """R0 for each strain or disease of `model`, and its invasion number among the others.

    A strain is a set of infected compartments that feed one another near the disease-free state,
    and its R0 is the spectral radius of F V^-1 among them. It takes the name of its infecting
    flows if they alone share one, or else those of its compartments.

    The invasion number is the same radius at an equilibrium where only other strains are present,
    and which they do not leave by themselves. There, catching a second disease is a new case too.
    `init` and `t` are as for `equilibria`, whose search finds those states.
    """
    system = prepare(model, init, t=t)
    generation = transmission.next_generation_matrix(model, init, t=system.field.t)
    return strains_of(generation, equilibria_of(system))
