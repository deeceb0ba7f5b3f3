"""Pulses and triggers, on a decay whose course is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import events, inputs
from jaxepi.formats import toml
from jaxepi.formats.document import from_document, to_document
from jaxepi.models import SIR


class Tank(je.Model):
    filling: float = 0.0
    k: float = 0.1
    compartments = ("X", "Y", "Z")

    def flows(self, t, y):
        return [je.Flow("in", None, "X", self.filling), je.Flow("out", "X", "Y", self.k * y.X)]


REFILL = je.Trigger("refill", when="X", below=40, until=60, set={"filling": 10})
SKIM = je.Pulse("Y", "Z", share=0.5, start=0, every=12, name="skim")
BOTH = je.add_events(Tank(), REFILL, SKIM)


def by_hand(share, every, below, until):
    """X, Y and Z at t = 16. X falls from 100, is refilled once, and falls again."""
    on = 10 * jnp.log(100 / below)
    off = on + 10 * jnp.log((100 - below) / (100 - until))
    x = until * jnp.exp(-0.1 * (16 - off))
    # The second pulse comes during the refill.
    skimmed = 8 * share
    y = 108 - skimmed + 10 * (every - on) - (100 - (100 - below) * jnp.exp(-0.1 * (every - on)))
    z = skimmed + share * y
    return jnp.array([x, 108 + 10 * (off - on) - x - z, z])


@pytest.mark.slow
def test_values_and_gradients_through_a_pulse_and_a_trigger():
    def final(numbers):
        names = ["skim_share", "skim_every", "refill_below", "refill_until"]
        run = je.simulate(BOTH.replace(dict(zip(names, numbers, strict=True))), start, [0, 16])
        return (found := jnp.array([run.final[name] for name in "XYZ"])), found

    start, numbers = {"X": 100, "Y": 8}, np.array([0.5, 12, 40, 60])
    slopes, values = jax.jacfwd(final, has_aux=True)(numbers)
    np.testing.assert_allclose(values, by_hand(*numbers), rtol=1e-7)
    expected = jax.jit(jax.jacfwd(lambda numbers: by_hand(*numbers)))(numbers)
    np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)


def test_pulses_on_the_tuned_path():
    model = je.add_events(Tank(), je.Pulse("X", "Z", share=0.5, start=0, every=12))
    swept = je.sweep(model, {"X": 100}, [0, 12, 30], {"pulse_start": [0, 7]}, "trajectory")
    halvings = np.array([[0, 1, 3], [0, 1, 2]])
    expected = 100 * np.exp([0, -1.2, -3]) / 2**halvings
    np.testing.assert_allclose(swept["trajectory"].sel(compartment="X"), expected, rtol=1e-5)


def moved(model, init):
    y0 = inputs.initial_state(model, init)
    return events.apply_pulses(model, 0.0, y0, np.ones(len(events.pulses(model)), bool))[0].tolist()


def test_pulses_of_one_name_act_together_and_never_overdraw():
    def halves(second):
        pulses = je.Pulse("X", "Y", share=0.5, at=1), je.Pulse("X", "Z", at=1, **second)
        return moved(je.add_events(Tank(), *pulses), {"X": 100})

    assert halves({"share": 0.5}) == [0, 50, 50]
    assert halves({"share": 0.5, "name": "later"}) == [25, 50, 25]
    assert halves({"amount": 150}) == [0, 25, 75]
    assert np.isnan(halves({"share": "k * 20"})[0])


def test_a_pulse_takes_from_every_stage_and_fills_the_first():
    pulses = je.Pulse("X", "Z", share=0.5, at=1), je.Pulse(None, "X", amount=7, at=1, name="more")
    model = je.add_events(je.add_stages(Tank(), X=2), *pulses)
    assert moved(model, {"X": 10, "X_2": 30}) == [12, 15, 0, 20]


def test_events_survive_a_file():
    model = je.add_events(
        je.stratify(SIR(), np.eye(2), labels="ab"),
        je.Trigger("closed", when="I[a] / 2", above=5, set={"gamma": "2 * gamma", "beta": 0.1}),
        je.Pulse("S", "R", amount=[1, 2], at=[3, 5.5, 9], name="doses"),
        je.Pulse("S", None, share="gamma", at=["1", "2 * beta"]),
        je.Pulse("R", "S", share=je.Steps([4], [0.1, 0.2]), start=2, every=7, name="weekly"),
    )
    document = to_document(model, {"S": 9, "closed": 1})
    again, start = from_document(toml.parse(toml.dumps(document), "saved"))
    assert (again.pulses, again.triggers) == (model.pulses, model.triggers)
    assert (to_document(again, start), start["closed"], document["format"]) == (document, 1, 2)
    np.testing.assert_allclose(events.next_times(again, 2.5), [3, 2 * again.beta, 9])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (je.Pulse("X", "y", share=0.5, at=1), "Did you mean 'Y'"),
        (je.Pulse("X", "Y", share=80, at=1), "write 30% as 0.3"),
        (je.Pulse("X", "Y", at=1), "`share` or an `amount`"),
        (je.Pulse(None, "Y", share=0.5, at=1), "no source"),
        (je.Pulse("X", "Y", share=0.5, every=1), "needs its times"),
        (je.Pulse("X", "Y", share=0.5, start=1, every=0), "pulse_every is 0"),
        (je.Pulse("X", "Y", share=0.5, start="X"), "known in advance"),
        (je.Pulse("X", "Y", share="kk", at=1), "Did you mean 'k'"),
        (je.Trigger("k", when="X", above=1, set={"k": 1}), "taken"),
        (je.Trigger("on", when="X", set={"k": 1}), "needs a threshold"),
        (je.Trigger("on", when="X", above=1, set={"K": 1}), "Did you mean 'k'"),
        (je.Trigger("on", when="X", above=1, until=1, set={"k": 1}), "without end"),
    ],
)
def test_mistakes(event, message):
    with pytest.raises(je.InputError, match=message):
        je.add_events(Tank(), event)


@pytest.mark.parametrize(
    "analysis", [je.equilibria, lambda *given: je.sweep(*given, [0], {"beta": [1]}, "stability")]
)
def test_an_analysis_that_would_ignore_a_trigger_refuses_it(analysis):
    model = je.add_events(SIR(), je.Trigger("closed", when="I", above=5, set={"beta": 0}))
    with pytest.raises(je.InputError, match="closed"):
        analysis(model, {"S": 9})
