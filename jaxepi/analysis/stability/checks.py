"""Numerical checks over the whole state space: positivity, bounded totals and Dulac's criterion."""

import dataclasses
import itertools

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.core.conserved import in_words
from jaxepi.analysis.equilibrium.steady_states import Equilibria, equilibria_of
from jaxepi.analysis.stability import region
from jaxepi.analysis.system import System, prepare, quietly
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


def _check(system: System, holds: bool, message: str, y: np.ndarray | None = None) -> Check:
    example = None if y is None else system.named(y)
    return Check(holds, frozen.condition(system.held_at) + message, example)


def states_of(found: Equilibria) -> np.ndarray:
    return np.reshape([equilibrium._y for equilibrium in found], (-1, len(found._system.y0)))


@quietly
def positivity_of(system: System) -> Check:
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
def boundedness_of(system: System, equilibria: np.ndarray) -> Check:
    centre = np.max([system.y0, *equilibria], axis=0)
    ys, findings = region.sample(system, [], centre, region.sample_count(system) // 4), []
    ys[::3, system.infected] = 0
    weights = system.totals.weights
    capped = weights[(weights >= 0).all(axis=1)].sum(axis=0) > 0
    for members in region.populations(system):
        total = in_words(members.astype(float), system.names)
        if capped[members].all():
            continue
        large = ys.copy()
        factor = 1e12 * max(centre.sum(), system.scale) / (ys @ (members & ~capped))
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
def dulac_of(system: System, equilibria: np.ndarray) -> Check:
    moving, dimension = np.flatnonzero(~system.held), len(system.y0) - len(system.totals.weights)
    if dimension != 2:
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
                if np.all(sign * shares > -1e-13) and np.mean(sign * shares > 1e-13) > 0.5:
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
    """Check that dy_i/dt >= 0 wherever y_i = 0, so that no compartment can go negative."""
    return positivity_of(prepare(model, init, t=t))


def boundedness(model: Model, init: inputs.Init, *, t: float | None = None) -> Check:
    """Check that each population's total is conserved, or does not grow once it is large."""
    system = prepare(model, init, t=t)
    return boundedness_of(system, states_of(equilibria_of(system)))


def dulac(
    model: Model, init: inputs.Init, *, proportions: bool = False, t: float | None = None
) -> Check:
    """Look for a multiplier B with div(B f) of one sign, which rules out cycles in a plane.

    A model is planar if two dimensions are left within its conserved totals.
    """
    system = prepare(model, init, t=t, proportions=proportions)
    return dulac_of(system, states_of(equilibria_of(system)))
