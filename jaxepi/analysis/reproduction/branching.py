"""The chance of a major outbreak, from the branching process that a few cases start.

While cases are few, each acts alone. One in entry j causes new ones in i at the rate B[i, j], moves
to i at the rate T[i, j], and leaves j at the rate d[j] in all. These are the slopes of the flows at
the disease-free state. The chance p[j] that its line never ends is the largest root of

    (1 - p[j]) sum_i B[i, j] p[i] + sum_i T[i, j] p[i] - d[j] p[j] = 0,

which is the backward Kolmogorov equation at rest. The environment is continuous, as it is in a
stochastic solve: an amount x of it starts no lasting line with the chance exp(-u x). Its u stands
in the same equations in the place of p, without the factor 1 - p[j].
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.sensitivity import R0Curve
from jaxepi.analysis.system import quietly
from jaxepi.analysis.tolerances import CANCELLED
from jaxepi.core import inputs, stoichiometry, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import SolveError
from jaxepi.core.model import Model

_MOST_ITERATIONS = 200
_IMPORTED = "Cases also arise with nobody infected, and each of those has this chance anew."
_HELD = (
    "The true chance depends on when the first case comes, and on all that changes after it. A "
    "stochastic sweep that starts at that time gives it."
)


@dataclasses.dataclass(frozen=True, repr=False)
class MajorOutbreak:
    """The chance that infection does not die out while it is rare, in a large population.

    - `chance`: from one case in the disease-free population, by the compartment that it is in. For
      a compartment of the environment it is from an amount of 1.
    - `from_start`: from all the infected of the start, with the others held as they are there. It
      is None unless the start has some infection, and counts whole people.
    - `notes`: what these chances leave out.
    """

    chance: dict[str, float]
    from_start: float | None
    notes: tuple[str, ...]
    _held_at: frozen.Held | None
    _environment: tuple[str, ...]

    def __repr__(self) -> str:
        return shown_by("outbreak", "outbreak_text")(self)


class Process(NamedTuple):
    """Rates for each unit of the infected entry in the column. `drift` is what is no jump."""

    births: np.ndarray
    moves: np.ndarray
    drift: np.ndarray
    leaving: np.ndarray
    counted: np.ndarray

    def backward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The left side of the equations and its Jacobian, at `z`: each entry's p or u."""
        lasts = np.where(self.counted, z, -np.expm1(-z))
        slope, stays = np.where(self.counted, 1, np.exp(-z)), 1 - self.counted * z
        caused = lasts @ self.births + z @ self.drift
        jacobian = stays[:, None] * (self.births.T * slope + self.drift.T) + self.moves.T * slope
        jacobian -= np.diag(self.leaving + self.counted * caused)
        return stays * caused + lasts @ self.moves - self.leaving * z, jacobian


def process_of(model: Model, slopes: np.ndarray) -> Process:
    """Sort the `slopes` of the columns of the stoichiometry by what each does to one case."""
    infected = structure.mask(model, model.infected)
    counted, slopes = structure.people(model)[infected], slopes[:, :-1][:, infected]
    size, groups = len(counted), structure.size(model) // len(model.compartments)
    births, moves, drift, leaving = *np.zeros((3, size, size)), np.zeros(size)
    rows, dust = iter(slopes.reshape(-1, groups, size)), CANCELLED * np.abs(slopes).max()
    for flow in structure.flows_of(model):
        is_jump = not {flow.source, flow.target} <= {None, *model.environment}
        # The last leg of a flow that crosses groups is the arrival, and the first the departure.
        legs = [next(rows) for _ in stoichiometry.legs([flow])]
        source, target = (
            np.flatnonzero(structure.mask(model, [end])[infected])
            for end in (flow.source, flow.target)
        )
        if not len(source) and not len(target):
            continue
        if len(source):
            own = legs[0][np.arange(groups), source]
            others = np.abs(legs[0]).sum(axis=1) - np.abs(own)
            if others.max() > dust or (is_jump and flow.source in model.environment):
                raise SolveError(
                    f"The flow {flow.name!r} does not take from {flow.source} at a rate of its own "
                    "for each case, so cases do not act alone even while they are few."
                )
            leaving[source] += own
        if len(target):
            (drift if not is_jump else moves if len(source) else births)[target] += legs[-1]
    if not min(part.min() for part in (births, moves, drift, leaving)) >= -dust:
        raise SolveError("A rate is negative or not finite where cases are few.")
    return Process(births, moves, drift, leaving, counted)


def survival(process: Process) -> np.ndarray:
    """The largest root. The equations are concave, so Newton's method falls to it from above."""
    z, reservoirs = np.zeros(len(process.counted)), ~process.counted
    linear = process.backward(z)[1]
    if np.linalg.eigvals(linear).real.max() <= CANCELLED * np.abs(linear).max():
        return z
    z[process.counted] = 1
    within = linear[np.ix_(reservoirs, reservoirs)]
    if reservoirs.any() and np.linalg.eigvals(within).real.max() >= 0:
        raise SolveError("The environment keeps or multiplies its infection without any case.")
    z[reservoirs] = np.linalg.solve(within, -(linear @ z)[reservoirs])
    for _ in range(_MOST_ITERATIONS):
        residual, jacobian = process.backward(z)
        z, last = np.maximum(z - np.linalg.solve(jacobian, residual), 0), z
        # An entry at its own threshold halves its way to zero.
        if np.all(np.abs(z - last) <= 1e-13 * np.maximum(z, 1)):
            return np.where(process.counted & (z < 1e-12), 0, z)
    raise SolveError("The equations of the branching process did not converge.")


@quietly
def major_outbreak_of(curve: R0Curve) -> MajorOutbreak:
    model, y0 = curve.model, np.asarray(curve.y0)
    infected, people = structure.mask(model, model.infected), structure.people(model)
    states = np.stack([curve.found.start.state, np.where(infected, 0, y0)])
    free, at_start = Field(model, curve.t).at(states).slopes
    counted, z = people[infected], survival(process_of(model, free))
    names = np.array(structure.state_names(model))[infected].tolist()
    chance, from_start = np.where(counted, z, -np.expm1(-z)), None
    if y0[infected].any() and y0[people & ~infected].any() and not (y0[people] % 1).any():
        with contextlib.suppress(SolveError):
            z, cases = survival(process_of(model, at_start)), y0[infected]
            from_start = float(1 - np.where(counted, (1 - z) ** cases, np.exp(-z * cases)).prod())
    notes = [_IMPORTED] * bool(curve.found.imported) + [_HELD] * bool(curve.held_at)
    by_name = dict(zip(names, chance.tolist(), strict=True))
    reservoirs = tuple(name for name, is_in in zip(names, ~counted, strict=True) if is_in)
    return MajorOutbreak(by_name, from_start, tuple(notes), curve.held_at, reservoirs)


def major_outbreak(model: Model, init: inputs.Init, *, t: float | None = None) -> MajorOutbreak:
    """The chance that one case starts a major outbreak, by the compartment that it is in.

    That is the chance that the multitype branching process of `model` at its disease-free state
    never ends. It is 0 unless R0 > 1. For SIR it is 1 - 1/R0, but it depends on more than R0: on
    the stages of a stay, on who is infected first, and on whether infection passes through vectors
    or the environment. `init` and `t` are as for `r0`.

    >>> import jaxepi as je
    >>> model = je.models.SIR(beta=1.0, gamma=0.25)
    >>> round(je.analysis.major_outbreak(model, {"S": 999, "I": 1}).chance["I"], 9)
    0.75
    """
    return major_outbreak_of(R0Curve(model, init, t))
