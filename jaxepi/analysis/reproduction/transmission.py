"""The parts of R0: F, V, the routes of infection, and the effective number as time goes on."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.disease_free import returns
from jaxepi.analysis.reproduction.next_generation import check_infected
from jaxepi.analysis.reproduction.sensitivity import Response
from jaxepi.analysis.system import quietly
from jaxepi.core import inputs, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, warn
from jaxepi.core.model import Model

if TYPE_CHECKING:
    from jaxepi.solve.solution import Solution


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NextGeneration:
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

    def __repr__(self) -> str:
        return shown_by("findings", "as_text")(self)

    def _repr_html_(self) -> str:
        return shown_by("findings", "as_html")(self)


class _Split:
    """The stoichiometry of the infected, apart for new infections and for every other move."""

    def __init__(self, field: Field) -> None:
        flows, moves = structure.flows_of(field.model), field.stoichiometry
        self.infected = structure.mask(field.model, field.model.infected)
        each = moves.shape[1] // len(flows)
        self.names = np.repeat([flow.name for flow in flows], each)
        self.infects = np.repeat([bool(flow.infection) for flow in flows], each)
        self.entering = moves[self.infected].clip(0) * self.infects
        self.leaving = self.entering - moves[self.infected]

    def slopes(self, field: Field, ys: np.ndarray, t: Any = None) -> np.ndarray:
        return field.at(ys, t=t).slopes[..., :-1][..., self.infected]


def _radius(f: np.ndarray, v: np.ndarray) -> float:
    try:
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(v.T, f.T))).max())
    except np.linalg.LinAlgError:
        return np.nan


def _shares(parts: dict[str, np.ndarray], v: np.ndarray, r0: float) -> dict[str, float]:
    radii = {name: _radius(f, v) for name, f in parts.items()}
    return radii if abs(sum(radii.values()) - r0) <= 1e-9 * r0 else {}


def _doubts(field: Field, y: np.ndarray, f: np.ndarray, v: np.ndarray) -> list[str]:
    """Where the conditions of van den Driessche and Watmough fail, beside those that r0 checks."""
    healthy, doubts = ~structure.mask(field.model, field.model.infected), []
    if np.any(f < -1e-12 * np.abs(f).max()):
        doubts.append("F has a negative entry: more cases make some infection rarer.")
    if np.any(v - np.diag(np.diag(v)) > 1e-12 * np.abs(v).max()):
        doubts.append("V has a positive entry off its diagonal, so R0 = 1 may not be a threshold.")
    if np.linalg.eigvals(v).real.min() <= 0:
        doubts.append(
            "The infected multiply even without new infections, so R0 = 1 is not a threshold. Mark "
            "the flow by which they multiply with infection=True."
        )
    rates, slopes = field.at(y[None])
    within = (field.stoichiometry @ slopes[0, :, :-1])[np.ix_(healthy, healthy)]
    is_steady = abs(field.people @ field.stoichiometry @ rates[0]) <= 1e-9 * np.abs(rates).sum()
    fastest = np.linalg.eigvals(np.nan_to_num(within)).real.max()
    if is_steady and fastest > 1e-7 * np.abs(within).max():
        doubts.append(
            "The disease-free state is unstable even without infection, so R0 < 1 does not make it "
            "stable. Check that every population has a size in init."
        )
    return doubts


@quietly
def next_generation_of(response: Response) -> NextGeneration:
    model, y = response.model, np.asarray(response.found.start.state)
    field, r0 = Field(model, response.t), float(response.found.value)
    split, names = _Split(field), structure.state_names(model)
    slopes = split.slopes(field, y[None])[0]
    f, v = split.entering @ slopes + 0.0, split.leaving @ slopes + 0.0
    routes = {
        str(name): (split.entering * (split.names == name)) @ slopes
        for name in dict.fromkeys(split.names[split.infects])
    }
    columns = {name: f * structure.mask(model, [name])[split.infected] for name in model.infected}
    doubts = _doubts(field, y, f, v)
    for doubt in doubts:
        warn(doubt)
    return NextGeneration(
        r0,
        tuple(name for name, is_in in zip(names, split.infected, strict=True) if is_in),
        f,
        v,
        np.linalg.solve(v.T, f.T).T + 0.0,
        dict(zip(names, y.tolist(), strict=True)),
        _shares(routes, v, r0),
        _shares({name: part for name, part in columns.items() if part.any()}, v, r0),
        tuple(doubts),
        y,
    )


def next_generation_matrix(model: Model, init: inputs.Init, *, t: float = 0.0) -> NextGeneration:
    """F, V and F V^-1 at the disease-free state, and R0 split by route where the routes add up.

    It warns of each assumption of the method that fails.
    """
    return next_generation_of(Response(model, init, t))


@quietly
def effective_numbers(model: Model, ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
    field = Field(model, 0.0)
    split, numbers = _Split(field), []
    home = np.kron(returns(model), np.eye(field.size // len(model.compartments)))
    for t, y in zip(ts, ys.clip(0), strict=True):
        cases = np.where(split.infected, np.maximum(y, 1e-30 * y.sum()), 0)
        y = np.where(split.infected, cases, y)
        # Rates per case in a population of the same size, scaled to give each flow's actual rate.
        slopes = split.slopes(field, (y - cases + home @ cases)[None], t)[0]
        linear = slopes @ cases[split.infected]
        slopes = slopes * np.where(linear == 0, 1, field.rates(y[None], t=t)[0] / linear)[:, None]
        numbers.append(_radius(split.entering @ slopes, split.leaving @ slopes))
    return np.array(numbers)


def effective_r(solution: Solution) -> np.ndarray:
    """The effective reproduction number at each time of a solution.

    It is the spectral radius of F V^-1, where F and V hold each flow's actual rate per case at
    that moment. So it is R0 S/N for SIR, follows schedules, and is 1 at an endemic equilibrium.
    """
    if not hasattr(solution, "ts"):
        raise InputError("effective_r takes the result of je.simulate.")
    solution._check_one("effective_r")
    check_infected(solution.model)
    return effective_numbers(solution.model, np.asarray(solution.ts), np.asarray(solution._ys))
