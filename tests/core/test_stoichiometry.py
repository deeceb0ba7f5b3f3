import jax
import numpy as np

import jaxepi as je
from jaxepi.core import dynamics, stoichiometry, structure
from jaxepi.core.flow import CrossingFlow

RNG = np.random.default_rng(0)
TRAVEL = RNG.uniform(0, 0.1, (3, 3)) * (1 - np.eye(3))
CAUGHT = np.array([0.2, 0.5, 0.9])
PLACES = je.connect(
    je.stratify(je.models.SIR(beta=0.5, gamma=0.2), np.eye(2)),
    TRAVEL,
    transit=0.4,
    entry_screening=CAUGHT,
    quarantine_recovery=0.1,
)
S, I, R, Q = Y = RNG.uniform(1, 9, (4, 3, 2))
FLOWS = jax.tree.map(np.asarray, jax.jit(dynamics.evaluate)(PLACES, 0.0, Y))


def test_moving_people_pair_by_pair_gives_the_same_change():
    change, row = np.zeros_like(Y), PLACES.compartments.index
    for flow in FLOWS:
        leaving = arriving = flow.rate
        if isinstance(flow, CrossingFlow):
            pairs = np.einsum("ia,ij,j->ija", flow.origin, flow.matrix, flow.destination)
            leaving, arriving = pairs.sum(axis=1), pairs.sum(axis=0)
        change[row(flow.source)] -= leaving
        if flow.target:
            change[row(flow.target)] += arriving
    np.testing.assert_allclose(stoichiometry.net_change(PLACES.compartments, FLOWS), change)
    matrix = structure.stoichiometry_matrix(PLACES)
    rates = np.ravel([leg.rate for leg in stoichiometry.legs(FLOWS)])
    np.testing.assert_allclose(matrix @ rates, change.ravel())
    sizes = stoichiometry.turnover(PLACES.compartments, FLOWS)
    np.testing.assert_allclose(sizes, np.abs(matrix) @ rates)
    gained = stoichiometry.new_infections(PLACES.compartments, FLOWS)
    lost = stoichiometry.transitions(PLACES.compartments, FLOWS)
    np.testing.assert_allclose(gained - lost, change.ravel())


def test_a_journey_is_one_flow_and_is_counted_at_both_ends():
    journeys = [(f.source, f.target) for f in FLOWS if isinstance(f, CrossingFlow)]
    assert journeys == [tuple(ends) for ends in ("SS", "II", "IQ", "RR", "SI", "SQ")]
    people, caught = S + I + R, CAUGHT[:, None]
    on_the_way = TRAVEL.T @ (0.4 * S * (I.sum(axis=1) / people.sum(axis=1))[:, None])
    expected = {
        "departure": TRAVEL.sum(axis=1)[:, None] * people,
        "arrival": TRAVEL.T @ people - caught * (TRAVEL.T @ I),
        "entry_screening": caught * (TRAVEL.T @ I + on_the_way),
        "transit_infection": (1 - caught) * on_the_way,
    }
    for name, rate in expected.items():
        np.testing.assert_allclose(stoichiometry.named_rate(FLOWS, name), rate)
