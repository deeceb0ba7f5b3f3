"""The chance of a major outbreak, from the branching process that a few cases start.

While cases are few, each acts alone. One in entry j causes new ones in i at the rate B[i, j], moves
to i at the rate T[i, j], and leaves j at the rate d[j] in all. These are the slopes of the flows at
the disease-free state. The chance p[j] that its line never ends is the largest root of

    (1 - p[j]) sum_i B[i, j] p[i] + sum_i T[i, j] p[i] - d[j] p[j] = 0,

which is the backward Kolmogorov equation at rest. An event that makes several cases has, in the
place of p[i], the chance that any of their lines lasts.

The environment is continuous, as it is in a stochastic solve: an amount x of it starts no lasting
line with the chance exp(-u x). Its u stands in the place of p, without the factor 1 - p[j].
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.analysis import frozen
from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.sensitivity import R0Curve
from jaxepi.analysis.reproduction.transmission import stoichiometries
from jaxepi.analysis.system import quietly
from jaxepi.analysis.tolerances import CANCELLED, EPS, ROUNDING
from jaxepi.core import inputs, stoichiometry, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import SolveError
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model
from jaxepi.solve.stochastic import jumps

_MOST_ITERATIONS = 200
_CROWDED = 0.1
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
    # Where new cases begin, and whether some infection lies in the environment.
    _entered: tuple[str, ...]
    _has_reservoir: bool

    def __repr__(self) -> str:
        return shown_by("outbreak", "outbreak_text")(self)


class Process(NamedTuple):
    """Rates for each unit of the infected entry in the column.

    Each row of `made` is what one event makes. Its rates are in `births` if the case that causes
    it stays, and in `moves` if it does not. `drift` is what the environment gains between events.
    """

    made: Float[np.ndarray, "event infected"]
    births: Float[np.ndarray, "event infected"]
    moves: Float[np.ndarray, "event infected"]
    drift: Float[np.ndarray, "infected infected"]
    leaving: Float[np.ndarray, " infected"]
    counted: Bool[np.ndarray, " infected"]

    def backward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The left side of the equations and its Jacobian, at `z`: each entry's p or u."""
        stays = 1 - self.counted * z
        ending = self.made @ np.where(self.counted, np.log1p(-z), -z)
        lasts, slopes = -np.expm1(ending), np.exp(ending)[:, None] * self.made / stays
        caused = lasts @ self.births + z @ self.drift
        jacobian = stays[:, None] * (self.births.T @ slopes + self.drift.T) + self.moves.T @ slopes
        jacobian -= np.diag(self.leaving + self.counted * caused)
        return stays * caused + lasts @ self.moves - self.leaving * z, jacobian


def process_of(model: Model, slopes: np.ndarray) -> Process:
    """Sort the `slopes` of the columns of the stoichiometry by what each does to one case."""
    infected, flows = structure.mask(model, model.infected), structure.flows_of(model)
    counted, slopes = structure.people(model)[infected], slopes[:, :-1][:, infected]
    size, groups = len(counted), structure.size(model) // len(model.compartments)
    rows, dust = iter(slopes.reshape(-1, groups, size)), CANCELLED * np.abs(slopes).max()
    # A flow that crosses groups has two legs: the departure and the arrival.
    legs = [[next(rows) for _ in stoichiometry.legs([flow])] for flow in flows]

    def entries(compartment: str | None) -> np.ndarray:
        return np.eye(size)[structure.mask(model, [compartment])[infected]]

    def own_rate(i: int) -> np.ndarray:
        """How fast each case leaves by a flow, which no other case may have a say in."""
        if not len(source := entries(flows[i].source)):
            return np.zeros(size)
        if np.abs(legs[i][0] * (1 - source)).max() > dust:
            raise _not_alone(flows[i])
        return (legs[i][0] * source).sum(axis=0)

    drift, smooth = np.zeros((size, size)), jumps.continuous(model)
    leaving, nothing = sum(map(own_rate, smooth), np.zeros(size)), np.zeros((groups, size))
    for i in smooth:
        if flows[i].target in model.environment and len(target := entries(flows[i].target)):
            drift += target.T @ legs[i][-1]
    events = [(nothing, nothing, nothing)]
    for jump in jumps.jumps_of(model):
        taken = sum(n for name, n in jump.takes.items() if name in model.infected)
        taking = (i for i in jump.flows if flows[i].source in model.infected and i not in smooth)
        own, lead = sum(map(own_rate, taking), np.zeros(size)), flows[jump.flows[0]]
        if taken > 1 and own.any():
            raise _not_alone(lead)
        leaving += own
        entering = (flows[i] for i in jump.flows if flows[i].target in model.infected)
        made = sum((flow.batch * entries(flow.target) for flow in entering), nothing)
        if made.any():
            rates = legs[jump.flows[0]][-1] / lead.batch
            events.append((made, nothing, rates) if taken else (made, rates, nothing))
    made, births, moves = map(np.concatenate, zip(*events, strict=True))
    if not all(part.min() >= -dust for part in (births, moves, drift, leaving)):
        raise SolveError("A rate is negative or not finite where cases are few.")
    return Process(made, births, moves, drift, leaving, counted)


def _not_alone(flow: Flow) -> SolveError:
    return SolveError(
        f"The flow {flow.name!r} does not take one case at a time, at a rate of that case's own. "
        "So cases do not act alone even while they are few."
    )


def survival(process: Process) -> np.ndarray:
    """The largest root. The equations are concave, so Newton's method falls to it from above."""
    z, reservoirs = np.zeros(len(process.counted)), ~process.counted
    linear = process.backward(z)[1]
    if np.linalg.eigvals(linear).real.max() <= CANCELLED * np.abs(linear).max():
        return z
    most = np.where(process.counted, 1 - EPS, np.inf)
    z[process.counted] = 1 - EPS
    within = linear[np.ix_(reservoirs, reservoirs)]
    if reservoirs.any() and np.linalg.eigvals(within).real.max() >= 0:
        raise SolveError("The environment keeps or multiplies its infection without any case.")
    z[reservoirs] = np.linalg.solve(within, -process.backward(z)[0][reservoirs])
    for _ in range(_MOST_ITERATIONS):
        residual, jacobian = process.backward(z)
        z, last = np.clip(z - np.linalg.solve(jacobian, residual), 0, most), z
        # An entry at its own threshold halves its way to zero.
        if np.all(np.abs(z - last) <= ROUNDING * np.maximum(z, 1)):
            return np.where(process.counted & (z < CANCELLED), 0, z)
    raise SolveError("The equations of the branching process did not converge.")


def _crowding(field: Field, free: np.ndarray, slopes: np.ndarray, cases: np.ndarray) -> list[str]:
    """A note if one whole case, in any of the entries `cases`, infects far from what slopes say."""
    infecting = stoichiometries(field.model)[0].sum(axis=0)
    rates = field.rates(np.vstack([free, free + np.eye(len(free))[cases]])) @ infecting
    expected = infecting @ slopes[:, cases]
    gaps = np.abs((rates[1:] - rates[0])[expected > 0] / expected[expected > 0] - 1)
    if (gap := gaps.max(initial=0)) <= _CROWDED:
        return []
    return [
        f"One whole case already infects at a rate {gap:.0%} from that of the branching process, "
        "as the population is small or infection saturates. A stochastic sweep gives the chance."
    ]


@quietly
def major_outbreak_of(curve: R0Curve) -> MajorOutbreak:
    model, y0, free = curve.model, np.asarray(curve.y0), np.asarray(curve.found.start.state)
    infected, people = structure.mask(model, model.infected), structure.people(model)
    field, counted = Field(model, curve.t), people[infected]
    slopes, at_start = field.at(np.stack([free, np.where(infected, 0, y0)])).slopes
    z, from_start = survival(process_of(model, slopes)), None
    chance = np.where(counted, z, -np.expm1(-z))
    notes = [_IMPORTED] * bool(curve.found.imported) + [_HELD] * bool(curve.held_at)
    is_counts = y0[people].sum() > 1 and not (y0[people] % 1).any()
    if is_counts and chance.any():
        notes += _crowding(field, free, slopes, np.flatnonzero(infected & people))
    if is_counts and y0[infected].any() and y0[people & ~infected].any():
        with contextlib.suppress(SolveError):
            z, cases = survival(process_of(model, at_start)), y0[infected]
            from_start = float(1 - np.where(counted, (1 - z) ** cases, np.exp(-z * cases)).prod())
    names = np.array(structure.state_names(model))[infected]
    entered = stoichiometries(model)[0].any(axis=1) & counted
    return MajorOutbreak(
        dict(zip(names.tolist(), chance.tolist(), strict=True)),
        from_start,
        tuple(notes),
        curve.held_at,
        tuple(names[entered].tolist()),
        not counted.all(),
    )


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
