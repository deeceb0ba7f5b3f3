"""Controllability: in how many independent directions the controls can move the state."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxepi.analysis.frozen import depends_on_time
from jaxepi.control import quantities
from jaxepi.control.parameterization import single_controls
from jaxepi.control.plan import Printable
from jaxepi.control.rank import staircase
from jaxepi.control.rank.linearisation import Linearisation, or_one
from jaxepi.control.shooting import Mesh, Shooting, Signature
from jaxepi.core import conserved, events, inputs, structure, switches
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model
from jaxepi.core.values import require_float64

# At an equilibrium, no compartment changes by more than this share of what passes through it.
_AT_REST = 1e-3
# Below this share of the population, a compartment counts as empty.
_EMPTY = 1e-12
_RTOL = 1e-11
_GRAMIAN_TOLERANCE = 1e-8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Controllability(Printable):
    """The controls reach `rank` directions of the space of `states`.

    `states` leaves out one compartment for each total that nothing can change. `matrix` is the
    Kalman matrix, or a square root of the Gramian, with a row for each of `states` in the model's
    own units. `singular_values` are those of its scaled form.
    """

    rank: int
    states: tuple[str, ...]
    controls: tuple[str, ...]
    singular_values: np.ndarray
    matrix: np.ndarray
    _where: str

    @property
    def controllable(self) -> bool:
        return self.rank == len(self.states)


def controllability(
    model: Model,
    init: inputs.Init,
    until: float | None = None,
    *,
    controls: Iterable[str],
    proportions: bool = False,
) -> Controllability:
    """Linearise as x' = A x + B u in the parameters `controls`, and find what they can reach.

    Without `until`, `init` must be an equilibrium, and the rank is that of Kalman's matrix
    [B, AB, ..., A^(n-1) B]. With `until`, A and B vary along the solution from `init`, and the
    rank is that of the Gramian, the integral of P B B' P' dt, where P carries a change at t to
    the end. With `proportions`, the state is each compartment's share of the population.

    Units decide nothing: a compartment is measured against its own size, time against the fastest
    rate (or the span), and a control against its strongest effect on a compartment. A small
    singular value marks a direction that is reached only weakly.

    At an equilibrium, whose rates must not change with time, the rank comes from an orthogonal
    staircase. That stays reliable in large models, where Kalman's singular values sink below
    rounding error. Along a solution it counts the singular values above 1e-8 of the largest, so a
    large model may show less than its exact rank. Compartments that only count a flow are left out.
    """
    require_float64("Designing interventions")
    model = inputs.with_arrays(model)
    events.refuse(model, "Controllability")
    counted = _counted(init) if until is None else []
    init = {**init, **dict.fromkeys(counted, 0)} if counted else init
    y0 = np.asarray(inputs.initial_state(model, init))
    counters = np.asarray(inputs.gathered(model, dict.fromkeys(counted, 1))) > 0
    names = tuple(single_controls(model, [controls] if isinstance(controls, str) else controls))
    total = quantities.population(model, y0)
    if until is None and depends_on_time(model):
        raise InputError(
            "A model with a schedule has no equilibrium, nor has one whose rates use t. Give an "
            "end time, to linearise along the solution, or make those rates constant."
        )
    span = 0.0 if until is None else quantities.positive("until", until)
    system = Linearisation(model, names, bool(proportions), tuple(counters.tolist()))
    free, embedding = conserved.free_coordinates(system.invariants(total, span), np.zeros(len(y0)))
    if not free.size:
        raise InputError(f"Nothing in {model.name} can change. Give its flows positive rates.")
    if until is None:
        rank, matrix, scaled = _at_rest(system, y0, free, embedding)
        matrix = matrix / (total if proportions else 1)
    else:
        switches.check(model, np.array([0, span]))
        rank, matrix, scaled = _along(system, y0, span, free)
    states = tuple(structure.state_names(model)[i] for i in free)
    where = "at the equilibrium" if until is None else f"along the solution to t = {span:g}"
    where += ", in proportions" * proportions
    return Controllability(rank, states, names, np.linalg.svdvals(scaled), matrix, where)


def _counted(state: inputs.Init) -> list[str]:
    """What an equilibrium leaves without a value, since it only counts a flow."""
    items = state.items() if hasattr(state, "items") else ()
    return [name for name, value in items if isinstance(value, float) and np.isnan(value)]


def _sizes(model: Model, y: np.ndarray) -> np.ndarray:
    total = quantities.population(model, y)
    return np.where(y > _EMPTY * total, y, total)


def _at_rest(
    system: Linearisation, y: np.ndarray, free: np.ndarray, embedding: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    model = system.model
    y = np.where(y == _sizes(model, y), y, 0)
    slope, a, b, gross, effects = system.at(0.0, y)
    if np.any(moving := np.abs(slope) > _AT_REST * gross + _EMPTY * gross.max()):
        raise InputError(
            f"That state is not an equilibrium: {structure.state_names(model)[moving.argmax()]} "
            "is changing. Take one from je.equilibria (with the same `proportions`), or give an "
            "end time to linearise along the solution."
        )
    if a[:, np.array(system.counters)].any():
        raise InputError("A compartment that rates depend on is NaN. Give it a finite number.")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise SolveError("The rates have no finite derivative at that state.")
    a, b, sizes = a[free] @ embedding, b[free], _sizes(model, y)[free, None]
    scaled_a = a * sizes.T / sizes
    scaled_a /= np.linalg.norm(scaled_a, 2) or 1
    scaled_b = b / sizes / or_one((effects[free] / sizes).max(axis=0))
    rank = staircase.staircase_rank(scaled_a, scaled_b)
    return rank, staircase.kalman_matrix(a, b), staircase.kalman_matrix(scaled_a, scaled_b)


def _along(
    system: Linearisation, y0: np.ndarray, span: float, free: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """A square root M of the Gramian, W = M M', from the end's response to pulses of unit energy.

    There is a pulse for each interval and control. They shorten towards the end, for fast modes.
    """
    model, names, proportions = system.model, system.controls, system.proportions
    even = np.linspace(0, 1, max(64, len(free)) + 1)
    edges = span * np.concatenate([even[:-5], 1 - (1 - even[-5]) * 0.75 ** np.arange(32), [1]])
    widths, pulse = np.diff(edges), np.arange(len(edges) - 1)
    mesh = Mesh(np.c_[edges[:-1], edges[1:]], pulse, pulse, np.zeros((len(pulse), 2)))
    signature, shape = Signature(names, additive=True), (len(pulse), len(names))
    shooting = Shooting(model, signature, mesh, y0[None], {}, np.ones((1, len(names))), _RTOL)
    pulses = np.eye(shape[0] * shape[1]).reshape(-1, *shape) / np.sqrt(widths)[:, None]
    values, slopes = shooting(np.zeros((1, *shape)), pulses, np.zeros(1, int))
    states, matrix = values.states[0, 0], slopes.states[0, 0, -1]
    end, people = states[-1], structure.people(model)
    if proportions:
        matrix = matrix - np.outer(end, people @ matrix) / (people @ end)
    effects = (
        system.at(t, y).effects / _sizes(model, y)[:, None]
        for t, y in zip(edges, [y0, *states], strict=True)
    )
    strongest = or_one(np.max([effect[free] for effect in effects], axis=(0, 1)))
    scaled = (matrix / _sizes(model, end)[:, None])[free] / np.tile(strongest, len(pulse))
    scaled /= np.sqrt(span)
    lengths = np.linalg.svdvals(scaled)
    rank = int(np.sum(lengths > max(_GRAMIAN_TOLERANCE * lengths[0], 10 * _RTOL)))
    return rank, matrix[free] / (people @ end if proportions else 1), scaled
