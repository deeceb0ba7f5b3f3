"""The final size of an epidemic that ends."""

import dataclasses

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.reproduction.next_generation import check_infected
from jaxepi.analysis.reproduction.transmission import stoichiometries
from jaxepi.analysis.system import Autonomous, prepare, quietly
from jaxepi.analysis.tolerances import AGREEMENT, CANCELLED, HUGE, RESOLUTION, TRACE
from jaxepi.core import inputs
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model

_MOST_STEPS = 5000


@dataclasses.dataclass(frozen=True, repr=False)
class FinalSize:
    """The `total` of new infections, and their number by the compartment that the `cases` enter.

    `share` is that total over the starting population. It counts reinfections and vectors too, and
    not those who are infected at the start. `state` is where the epidemic ends.
    """

    total: float
    share: float
    cases: dict[str, float]
    state: dict[str, float]
    _held_at: frozen.Held | None

    def __repr__(self) -> str:
        return (
            f"{frozen.condition(self._held_at)}From this start the epidemic ends after "
            f"{self.total:.6g} new infections, which is {100 * self.share:.4g}% of the population."
        )


@quietly
def final_size_of(system: Autonomous) -> FinalSize | None:
    """None unless the infection dies out, at a state where it cannot return."""
    from scipy.integrate import LSODA

    field, size, infected = system.field, len(system.y0), system.infected
    entering = stoichiometries(system.model)[0]
    moves, seed = np.vstack([field.stoichiometry, entering]), system.y0[infected].sum()

    def jacobian(_: float, z: np.ndarray) -> np.ndarray:
        slopes = moves @ field.at(z[None, :size]).slopes[0, :, :-1]
        return np.pad(slopes, ((0, 0), (0, len(entering))))

    start = np.append(system.y0, np.zeros(len(entering)))
    options = {"rtol": AGREEMENT / 10, "atol": CANCELLED * seed / 100, "jac": jacobian}
    solver = LSODA(
        lambda _, z: moves @ field.rates(z[None, :size])[0], 0, start, 1 / TRACE, **options
    )
    for _ in range(_MOST_STEPS):
        if solver.status != "running" or solver.step() or not solver.y.max() < HUGE * system.scale:
            return None
        y, cases = solver.y[:size].clip(0), solver.y[size:]
        if y[infected].sum() > CANCELLED * (seed + cases.sum()):
            continue
        y[infected] = 0
        # Births or waning may yet raise the susceptible to where the infection returns.
        within = np.nan_to_num(field.jacobian(y)[np.ix_(infected, infected)])
        if np.real(np.linalg.eigvals(within)).max() >= 0:
            return None
        if np.abs(field.change(y[None])[0]).max() * solver.t < RESOLUTION * system.scale:
            people = field.people[infected] * cases
            names = np.array(system.names)[infected].tolist()
            counts = {
                n: c for n, c, row in zip(names, cases.tolist(), entering, strict=True) if row.any()
            }
            share = float(people.sum() / (field.people @ system.y0))
            return FinalSize(float(people.sum()), share, counts, system.named(y), system.held_at)
    return None


def final_size(model: Model, init: inputs.Init, *, t: float | None = None) -> FinalSize:
    """How many are infected in all, if the epidemic of `model` that starts at `init` ends.

    The equations are solved until the infection is gone and cannot return, so no end time is
    needed. For SIR that gives the root of log(S0 / S) = R0 (N - R(0) - S) / N. `t` is as for `r0`.
    """
    system = prepare(model, init, t=t)
    check_infected(system.model)
    if not system.y0[system.infected].any():
        raise InputError("Nobody is infected at the start. Give some infected compartment a size.")
    if (found := final_size_of(system)) is None:
        raise SolveError(
            "The infection was not seen to die out for good, so it has no final size. Count its "
            "cases up to a time, with simulate(...).cumulative()."
        )
    return found
