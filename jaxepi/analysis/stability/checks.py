"""Numerical checks over the whole state space: positivity, bounded totals and Dulac's criterion."""

import dataclasses
import itertools

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.equilibrium.steady_states import equilibria_of
from jaxepi.analysis.stability import region
from jaxepi.analysis.system import Autonomous, prepare, quietly
from jaxepi.analysis.tolerances import HUGE, ROUNDING
from jaxepi.core import inputs, stoichiometry, structure
from jaxepi.core.model import Model


@dataclasses.dataclass(frozen=True, repr=False)
class Check:
    """The outcome of a check on sampled states, which is evidence and not a proof.

    `holds` is None where the check does not apply. `counterexample` is a state at which it fails.
    """

    holds: bool | None
    message: str
    counterexample: dict[str, float] | None = None

    def __repr__(self) -> str:
        state = ", ".join(f"{k} = {v:.6g}" for k, v in (self.counterexample or {}).items())
        return self.message + (f" Counterexample: {state}." if state else "")


def _check(system: Autonomous, holds: bool, message: str, y: np.ndarray | None = None) -> Check:
    example = None if y is None else system.named(y)
    return Check(holds, frozen.condition(system.held_at) + message, example)


@quietly
def positivity_of(system: Autonomous) -> Check:
    size, moves = len(system.y0), system.field.stoichiometry
    flows = stoichiometry.legs(structure.flows_of(system.model))
    for entry in np.flatnonzero(~system.held):
        count = max(60, region.sample_count(system) // size)
        ys = region.sample(system, [], system.y0, count, empty=int(entry))
        if not len(ys):
            continue
        shares = region.imbalance(system, ys, np.arange(size) == entry)
        if shares.min() < -region.TOLERANCE:
            y = ys[shares.argmin()]
            drains = (moves[entry] * system.field.rates(y[None])[0]).argmin()
            flow = flows[drains // (size // len(system.model.compartments))].name
            message = f"The flow {flow!r} drains {system.names[entry]} when it is empty."
            return _check(system, False, f"{message} It can go negative.", y)
    message = "Solutions appear to stay non-negative: no state tried drains an empty compartment."
    return _check(system, True, message)


@quietly
def boundedness_of(system: Autonomous, equilibria: np.ndarray) -> Check:
    centre = np.max([system.y0, *equilibria], axis=0)
    ys, findings = region.sample(system, [], centre, region.sample_count(system) // 4), []
    ys[::3, system.infected] = 0
    weights = system.totals.weights
    capped = weights[(weights >= 0).all(axis=1)].sum(axis=0) > 0
    for members in system.populations:
        total = system.in_words(members)
        if capped[members].all():
            continue
        large = ys.copy()
        factor = HUGE * max(centre.sum(), system.scale) / (ys @ (members & ~capped))
        large[:, members & ~capped] *= factor[:, None]
        shares = region.imbalance(system, large, members)
        if shares.max(initial=0) > region.TOLERANCE:
            message = f"{total} can grow even when it is very large, so it may have no bound."
            return _check(system, False, message, large[shares.argmax()])
        findings.append(f"{total} does not grow once it is large")
    findings = [f"{total} is conserved" for total in system.conserved()] + findings
    listed = "; ".join(findings[:4] + ["and so on"] * (len(findings) > 4))
    return _check(system, True, f"Solutions appear to be bounded: at the states tried, {listed}.")


@quietly
def dulac_of(system: Autonomous, equilibria: np.ndarray) -> Check:
    moving = np.flatnonzero(~system.held)
    if (dimension := system.dimension) != 2:
        return Check(None, f"Dulac's criterion needs a plane, not {dimension} dimension(s).")
    count = region.sample_count(system)
    ys = region.sample(system, [], np.max([system.y0, *equilibria], axis=0), count)
    ys = np.vstack([ys, equilibria[(equilibria[:, moving] > 0).all(axis=1)]])
    (rates, slopes), moves = system.field.at(ys), system.field.stoichiometry[moving]
    diagonal = moves * np.swapaxes(slopes, 1, 2)[:, moving]
    per_head = moves * rates[:, None] / ys[:, moving, None]
    # div(B f) / B for B = 1 / (a product of entries). Conserved totals add nothing to the trace.
    for length in (2, 1, 0, 3):
        for chosen in map(list, itertools.combinations(range(len(moving)), length)):
            terms = np.hstack([diagonal, -per_head[:, chosen]])
            shares = terms.sum(axis=(1, 2)) / np.abs(terms).sum(axis=(1, 2))
            for sign, word in ((-1, "negative"), (1, "positive")):
                if np.all(sign * shares > -ROUNDING) and np.mean(sign * shares > ROUNDING) > 0.5:
                    product = " ".join(system.names[moving[i]] for i in chosen)
                    multiplier = ("1", f"1/{product}", f"1/({product})")[min(length, 2)]
                    where = " in proportions" * system.field.diluted
                    return _check(
                        system,
                        True,
                        f"There appear to be no cycles{where}: with the multiplier "
                        f"{multiplier}, the divergence is {word} or zero at every state tried "
                        "(Dulac's criterion).",
                    )
    return _check(
        system,
        False,
        "No multiplier of the form 1/(a product of up to three compartments) gives a divergence of "
        "one sign, so cycles are not ruled out.",
    )


def positivity(model: Model, init: inputs.Init, *, t: float | None = None) -> Check:
    """Check that dy_i/dt >= 0 wherever y_i = 0, so that no compartment can go negative.

    It tries sampled states of `model`. `init` and `t` are as for `equilibria`.
    """
    return positivity_of(prepare(model, init, t=t))


def boundedness(model: Model, init: inputs.Init, *, t: float | None = None) -> Check:
    """Check that each population's total is conserved, or does not grow once it is large.

    It tries sampled states of `model`, scaled to 1e12 times the start or the largest equilibrium.
    `init` and `t` are as for `equilibria`.
    """
    system = prepare(model, init, t=t)
    return boundedness_of(system, equilibria_of(system)._ys)


def dulac(
    model: Model, init: inputs.Init, *, proportions: bool = False, t: float | None = None
) -> Check:
    """Look for a multiplier B with div(B f) of one sign, which rules out cycles in a plane.

    `model` is planar if two dimensions are left within its conserved totals. The sign is checked on
    sampled states. `init`, `proportions` and `t` are as for `equilibria`.
    """
    system = prepare(model, init, t=t, proportions=proportions)
    return dulac_of(system, equilibria_of(system)._ys)
