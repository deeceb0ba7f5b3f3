import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.core import dynamics, inputs, stoichiometry, structure
from jaxepi.formats.document import from_document, to_document
from jaxepi.solve import system


class Ward(je.Model):
    beta: float = 0.0
    mu: float = 0.0
    compartments = ("S", "I", "R", "D")
    infected = ("I",)

    def flows(self, t, y):
        return [
            je.Flow("infection", "S", "I", self.beta * y.S * y.I / y.total),
            je.Flow("recovery", "I", "R", 0.15 * y.I),
            je.Flow("fatal", "I", "D", 0.05 * y.I),
            je.Flow("waning", "R", "S", 0.01 * y.R),
            je.Flow("again", "R", "I", 0.5 * self.beta * y.R * y.I / y.total),
            *(je.Flow("death", name, None, self.mu * y[name]) for name in "SIR"),
        ]


def test_the_stay_is_erlang_and_results_show_the_sum():
    model, ts = je.add_stages(Ward(), I=4), np.array([0.0, 2, 5, 9])
    run, stay = je.simulate(model, {"I": 100}, ts), stats.erlang(4, scale=5 / 4)
    np.testing.assert_allclose(run["I"], 100 * stay.sf(ts), rtol=1e-6)
    np.testing.assert_allclose(run["D"], 25 * stay.cdf(ts), rtol=1e-6)
    assert list(run.to_pandas()) == list(run.final) == list(run) == ["S", "I", "R", "D"]
    np.testing.assert_allclose(run.to_pandas()["I"], run["I"])
    onwards = je.simulate(model, jax.tree.map(np.asarray, run.final), ts + 9)
    np.testing.assert_allclose(onwards["I"], 100 * stay.sf(ts + 9), rtol=1e-5)


@pytest.mark.parametrize("competing", [(), ("fatal",)])
def test_death_and_infection_take_from_every_stage(competing):
    model = je.add_stages(Ward(0.4, 0.02), I=2, R=2, competing=competing)
    s, i1, i2, r1, r2, _ = y = np.array([50.0, 4, 6, 10, 20, 10])
    force, pace, beside = 0.4 * 10 / 100, *((0.3, 0.07) if competing else (0.4, 0.02))
    expected = [
        0.02 * r2 - (force + 0.02) * s,
        force * (s + 0.5 * (r1 + r2)) - (pace + beside) * i1,
        pace * i1 - (pace + beside) * i2,
        0.3 * i2 - (0.04 + 0.5 * force) * r1,
        0.02 * r1 - (0.04 + 0.5 * force) * r2,
        0.05 * (i1 + i2) if competing else 0.1 * i2,
    ]
    np.testing.assert_allclose(model.vector_field(0.0, y), expected)


def test_the_solvers_arrays_agree_with_the_flows_in_ages_and_places():
    ages = je.stratify(je.add_stages(Ward(0.4, 0.02), I=3, R=2), np.eye(2), ageing=[0.1, 0.05])
    model = je.connect(
        ages, [[0, 0.1], [0.3, 0]], transit=0.2, entry_screening=0.3, exit_screening=0.1,
        quarantine_recovery=1, infectee=["beta"],
    )  # fmt: skip
    totals = system.Totals(tuple(structure.flow_names(model)))

    @jax.jit
    def both(y):
        flows = dynamics.evaluate(model, 0.0, y)
        counts = [stoichiometry.named_rate(flows, name) for name in totals.flows]
        blocks = system.slopes(model, totals, 0.0, system.rows_of(model, y))
        rows = stoichiometry.net_change(model.compartments, flows)
        return stoichiometry.flatten(blocks), stoichiometry.flatten(rows + counts)

    y = np.random.default_rng(0).uniform(1, 9, structure.size(model))
    np.testing.assert_allclose(*both(y), atol=1e-13)
    journeys = [f for f in structure.flows_of(model) if f.name == "arrival" and f.source == "I_2"]
    assert [flow.target for flow in journeys] == ["I_2"]


def test_the_program_does_not_grow_with_the_stages():
    def operations(count):
        model = je.add_stages(Ward(), I=count)

        def slopes(y):
            return system.slopes(model, system.Totals.every(model), 0.0, system.rows_of(model, y))

        return len(jax.make_jaxpr(slopes)(np.ones(count + 3)).eqns)

    assert operations(50) == operations(3)


def test_stages_and_their_starts_survive_a_file():
    model = je.add_stages(Ward(), I=3, R=2, competing=["fatal"])
    document = to_document(model, init := {"S": 9, "I": 1, "I_3": 2, "R": 5})
    assert document["stages"] == {
        "I": {"count": 3, "competing": ["fatal"], "later": [0, 2]},
        "R": 2,
    }
    again, start = from_document(document)
    assert inputs.initial_state(again, start).tolist() == [9, 1, 0, 2, 5, 0, 0]
    assert (document["format"], again.exits) == (2, model.exits)
    assert eqx.tree_equal(inputs.initial_state(model, init), inputs.initial_state(again, start))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"i": 2}, "Did you mean 'I'"),
        ({"I": 2.5}, "whole number"),
        ({"I": 5000}, "limit is 1,000"),
        ({"D": 2}, "No flow ends the stay in D"),
        ({"I": 2, "competing": ["fetal"]}, "Did you mean 'fatal'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(je.InputError, match=message):
        je.add_stages(Ward(), **options)
