"""The parts of R0: F, V and the routes of infection."""

import dataclasses

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.sensitivity import R0Curve
from jaxepi.analysis.system import Findings, quietly
from jaxepi.analysis.tolerances import AGREEMENT, CANCELLED, RESOLUTION
from jaxepi.core import inputs, stoichiometry, structure
from jaxepi.core.errors import warn
from jaxepi.core.model import Model


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NextGeneration(Findings):
    """R0 and what it is made of. The matrices' rows and columns follow `infected`.

    - `matrix`: F V^-1. Entry (i, j) counts the new cases in i that one case starting in j causes.
    - `routes`: R0 split by the names of the infecting flows; empty unless the parts add up.
    - `sources`: R0 split by the compartment that infects, on the same terms.
    - `doubts`: each assumption of the method that fails.
    """

    r0: float
    infected: tuple[str, ...]
    F: np.ndarray
    V: np.ndarray
    matrix: np.ndarray
    disease_free: dict[str, float]
    routes: dict[str, float]
    sources: dict[str, float]
    doubts: tuple[str, ...]
    _y: np.ndarray
    _held_at: frozen.Held | None


def stoichiometries(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The infected rows of the stoichiometry, split so that F and V are each times the slopes."""
    moves = structure.stoichiometry_matrix(model)[structure.mask(model, model.infected)]
    infects = [bool(flow.infection) for flow in stoichiometry.legs(structure.flows_of(model))]
    entering = moves.clip(0) * np.repeat(infects, moves.shape[1] // len(infects))
    return entering, entering - moves


def radius(f: np.ndarray, v: np.ndarray) -> float:
    """The spectral radius of F V^-1, or NaN."""
    try:
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(v.T, f.T))).max())
    except np.linalg.LinAlgError:
        return np.nan


def _shares(parts: dict[str, np.ndarray], v: np.ndarray, r0: float) -> dict[str, float]:
    radii = {name: radius(f, v) for name, f in parts.items()}
    return radii if abs(sum(radii.values()) - r0) <= AGREEMENT * r0 else {}


def _doubts(field: Field, y: np.ndarray, f: np.ndarray, v: np.ndarray) -> list[str]:
    """Where the conditions of van den Driessche and Watmough fail, beside those that r0 checks."""
    healthy, doubts = ~structure.mask(field.model, field.model.infected), []
    if np.any(f < -CANCELLED * np.abs(f).max()):
        doubts.append("F has a negative entry: more cases make some infection rarer.")
    if np.any(v - np.diag(np.diag(v)) > CANCELLED * np.abs(v).max()):
        doubts.append("V has a positive entry off its diagonal, so R0 = 1 may not be a threshold.")
    if np.linalg.eigvals(v).real.min() <= 0:
        doubts.append(
            "The infected multiply even without new infections, so R0 = 1 is not a threshold. Mark "
            "the flow by which they multiply with infection=True."
        )
    rates, slopes = field.at(y[None])
    within = (field.stoichiometry @ slopes[0, :, :-1])[np.ix_(healthy, healthy)]
    is_steady = (
        abs(field.people @ field.stoichiometry @ rates[0]) <= AGREEMENT * np.abs(rates).sum()
    )
    fastest = np.linalg.eigvals(np.nan_to_num(within)).real.max()
    if is_steady and fastest > RESOLUTION * np.abs(within).max():
        doubts.append(
            "The disease-free state is unstable even without infection, so R0 < 1 does not make it "
            "stable. Check that every population has a size in init."
        )
    return doubts


@quietly
def next_generation_of(curve: R0Curve) -> NextGeneration:
    model, y = curve.model, np.asarray(curve.found.start.state)
    field, r0 = Field(model, curve.t), float(curve.found.value)
    (entering, leaving), names = stoichiometries(model), structure.state_names(model)
    flows = stoichiometry.legs(structure.flows_of(model))
    infected = structure.mask(model, model.infected)
    slopes = field.at(y[None]).slopes[0, :, :-1][:, infected]
    f, v = entering @ slopes + 0.0, leaving @ slopes + 0.0
    named = np.repeat([flow.name for flow in flows], len(slopes) // len(flows))
    routes = {f.name: (entering * (named == f.name)) @ slopes for f in flows if f.infection}
    columns = {name: f * structure.mask(model, [name])[infected] for name in model.infected}
    doubts = _doubts(field, y, f, v)
    for doubt in doubts:
        warn(doubt)
    return NextGeneration(
        r0,
        tuple(name for name, is_in in zip(names, infected, strict=True) if is_in),
        f,
        v,
        np.linalg.solve(v.T, f.T).T + 0.0,
        dict(zip(names, y.tolist(), strict=True)),
        _shares(routes, v, r0),
        _shares({name: part for name, part in columns.items() if part.any()}, v, r0),
        (*curve.doubts, *doubts),
        y,
        curve.held_at,
    )


def next_generation_matrix(
    model: Model, init: inputs.Init, *, t: float | None = None
) -> NextGeneration:
    """F, V and F V^-1 at the disease-free state, and R0 split by route where the routes add up.

    Near that state the infected x obey x' = (F - V) x, where F holds new infections and V all other
    moves. It warns of each assumption of the method that fails. `model`, `init` and `t` are as for
    `r0`.
    """
    return next_generation_of(R0Curve(model, init, t))
