import random

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import events


def rates(model, ts, **values):
    model = model.replace(values)
    return [float(model.vector_field(t, np.ones(1))[0]) for t in ts]


@pytest.mark.parametrize(
    ("trigger", "at_start", "expected"),
    [
        ("time >= 2", False, [1, 1, 5]),
        ("2 < time", False, [1, 1, 5]),
        ("time == 2", False, [1, 1, 5]),
        ("!(time < 2)", False, [1, 1, 5]),
        ("day >= T", False, [1, 1, 5]),
        ("time >= 1 && time > 2 && time < 2.5", False, [1, 1, 5]),
        ("time >= 2 && time < 1", False, [1, 1, 1]),
        ("time >= 2 && T == 2", False, [1, 1, 5]),
        ("time >= 2 && T > 2", False, [1, 1, 1]),
        ("time >= 0", False, [1, 1, 1]),
        ("time >= T - 2", False, [1, 1, 1]),
        ("time > 0", False, [5, 5, 5]),
        ("time >= 0", True, [5, 5, 5]),
        ("time < 2", False, [1, 1, 1]),
        ("time < 2", True, [5, 5, 5]),
        ("true", True, [5, 5, 5]),
    ],
)
def test_triggers(probe, trigger, at_start, expected):
    made = probe("k").parameters(k=1, T=2, day=None).rule("day", "time")
    model, _ = made.event(trigger, at_start=at_start, k="5").load()
    assert rates(model, [0.1, 1.5, 3.0]) == expected


def test_level_two_never_fires_at_the_start(probe):
    made = probe("k", (2, 4)).parameters(k=1).event("time >= 0", k="5")
    assert rates(made.event("time >= 2", delay="0", k="2 * k").load()[0], [1.0, 3.0]) == [1, 2]


def test_the_assignments_of_one_event_are_simultaneous(probe):
    made = probe("10 * a + b").parameters(a=1, b=2).event("time >= 3", a="b", b="a + time")
    assert rates(made.load()[0], [0.0, 9.0]) == [12, 24]


@pytest.mark.parametrize(("early", "expected"), [(True, 10), (False, 20)])
def test_simultaneous_events_go_by_priority(probe, early, expected):
    made = probe("k").parameters(k=1).event("time >= 1", priority="1", early=early, k="10 * k")
    made.event("time >= 1", priority="2", k="k + 1")
    assert rates(made.load()[0], [2.0]) == [expected]


def test_a_strict_trigger_fires_an_instant_later(probe):
    made = probe("k").parameters(k=1).event("time > 1", k="10 * k").event("time >= 1", k="k + 1")
    assert rates(made.load()[0], [2.0]) == [20]


def test_an_order_that_sbml_leaves_open_is_refused(probe):
    made = probe("k").parameters(k=1).event("time >= 1", k="2").event("time >= 1", k="3")
    with pytest.raises(je.InputError, match="e0 and e1 both fire at time 1"):
        made.load()


def test_events_may_be_moved_past_one_another(probe):
    made = probe("k").parameters(k=1, A=1, B=2, C=3)
    changes = {"A": lambda k: k + 1, "B": lambda k: 3 * k, "C": lambda k: k * k + 0.5}
    made.event("time >= A", k="k + 1").event("time > B", k="3 * k")
    model, _ = made.event("time >= C", k="k * k + 0.5").load()
    seeded = random.Random(0)
    for _ in range(20):
        times, t, k = {name: seeded.uniform(0, 5) for name in changes}, seeded.uniform(2, 6), 1
        for name in sorted(times, key=times.get):
            k = changes[name](k) if times[name] <= t else k
        assert rates(model, [t], **times) == [k]


def test_many_events(probe):
    made = probe("k").parameters(k=0, first=1).event("time >= first", k="k + 1")
    for day in range(200, 1, -1):
        made.event(f"time >= {day}", k="k + 1")
    model, _ = made.load()
    assert rates(model, [0.5, 77.5, 300.0]) == [0, 77, 200]
    assert list(model.parameters) == ["k"]


@pytest.mark.slow
def test_a_short_pulse_and_the_gradient_in_its_end(probe):
    made = probe("k").parameters(k=0, stop=50.01).event("time >= 50", k="300")
    model, init = made.event("time >= stop", k="0").load()

    def final(stop):
        return je.simulate(model.replace(stop=stop), init, [0.0, 100.0])["X"][-1]

    assert jax.jvp(final, (50.01,), (1.0,)) == pytest.approx((4, 300), rel=1e-6)


def test_an_event_that_only_keeps_a_record_is_dropped(probe):
    made = probe("k").parameters(k=1, peak=0, when=None, twice=None).species("Seen", 0)
    made.rule("twice", "2 * peak").event("X > twice", delay="3", peak="rateOf(X)", Seen="X")
    made.event("time >= 2", k="5", when="X")
    with pytest.warns(je.JaxepiWarning, match="No rate reads Seen, peak, when, .* e0, e1"):
        model, _ = made.load()
    assert [model.vector_field(t, np.ones(2)).tolist() for t in (1, 3)] == [[1, 0], [5, 0]]


def test_a_record_that_reaches_a_rate_through_another_event_is_kept(probe):
    made = probe("k").parameters(k=1, a=1, b=1, d=None).rule("d", "2 * a")
    made.event("time >= 3", k="b").event("time >= 2", b="d").event("time >= 1", a="4")
    assert rates(made.load()[0], [2.5, 3.5]) == [1, 8]
    with pytest.raises(je.InputError, match="value for a depends on X"):
        made.event("time >= 1.5", a="X").load()


def test_a_yearly_window_written_with_a_cosine_is_not_stepped_over(probe):
    model, init = probe("piecewise(1, cos(2 * pi * time / 365) < -0.99, 0)").load()
    days = 365 * np.arccos(0.99) / np.pi
    assert je.simulate(model, init, [0.0, 365.0])["X"][-1] == pytest.approx(1 + days)


def test_events_that_change_species_are_pulses(probe):
    made = probe("0").species("S", 100).species("V", 0).parameters(p=0.3, T=5)
    made.reaction("S -> V", "0").event("time >= T", S="(1 - p) * S", V="V + p * S")
    made.event("time > T", X="S", S="X").event("time >= 0", X="1000")
    model, init = made.load()
    y = np.array(list(init.values()))
    assert events.next_times(model.replace(T=7), 1.0)[:3].tolist() == [7, events.NEVER, 7]
    after, counts = events.apply_pulses(model, 5.0, y, np.ones(4, bool), ["e0"])
    np.testing.assert_allclose([*after, *counts], [70, 1, 30, 30])
