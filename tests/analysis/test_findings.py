"""No finding claims more than was computed."""

import io
import pickle
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.analysis.frozen import depends_on_time
from tests.analysis import written

START = {"S": 999, "I": 1}
# R0 is 1.25 at the peak, t = 0, and 5/6 on average, so the infection dies out.
SEASONAL = je.models.SIRS(beta=je.Seasonal(mean=0.25, amplitude=0.5), gamma=0.3)


def words(found):
    return " ".join(repr(found).split())


def with_rate(rate):
    flows = f"S > I: {rate}*S*I/(S + I)", "I > S: I"
    return written.model("I", START, {"a": 0.5, "off": 0}, *flows)[0]


HUMPED = with_rate("if(off > 0, 0.99 + (a - 42)^2, if(a < 30, 5*a/(4 + a^2), 2))")
OPEN = written.model(
    "I", START, {"a": 0}, "> S: 2", "S >: S/2", "S > I: S*I/9", "> I: a", "I >: I"
)[0]


class Campaign(je.Model):
    rate: float = 0.1
    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        extra = jnp.where((t - 100) % 730 < 1e-3, self.rate, 0)
        return [je.Flow("infection", "S", "I", y.I), je.Flow("cure", "I", "S", (2 + extra) * y.I)]


def test_any_dependence_on_time_is_seen_however_brief():
    late = je.models.SIRS(gamma=je.Steps([1e7, 1e7 + 1], [0.1, 0.2, 0.1]))
    timed = [SEASONAL, late, Campaign(), with_rate("if((t - 50)^2 < 1e-6, a, 2)")]
    timed += [with_rate("(1 + a*cos(t))"), je.stratify(SEASONAL, np.eye(2))]
    assert all(map(depends_on_time, timed))
    still = [je.models.SIRS(), with_rate("(1 + off*cos(t))"), je.stratify(with_rate("a"), [[1]])]
    assert not any(map(depends_on_time, [*still, SEASONAL.replace({"beta.amplitude": 0})]))


def test_a_seasonal_model_is_promised_no_epidemic():
    with pytest.warns(je.JaxepiWarning, match="change with time") as caught:
        found = je.analyze(SEASONAL, START, time_limit=0)
    assert (len(caught), found.r0) == (1, pytest.approx(1.25))
    assert "can start an epidemic" not in words(found)
    assert "With the rates held at t = 0, R0 is 1.25" in words(found)
    assert "held at t = 0: The search found one endemic state" in words(found)
    parts = found.next_generation_matrix, found.thresholds["gamma"], found.equilibria
    for part in (*parts, found.lyapunov, found.positivity, found.boundedness, found.dulac):
        assert "at t = 0" in words(part)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (je.r0, []),
        (je.equilibria, []),
        (je.bifurcate, [{"gamma": (0.3, 0.4)}]),
        (je.analysis.threshold, ["gamma"]),
        (je.analysis.elasticities, []),
        (je.analysis.next_generation_matrix, []),
        (je.analysis.lyapunov, []),
        (je.analysis.positivity, []),
    ],
)
def test_held_rates_are_warned_of_unless_the_time_is_chosen(function, arguments):
    with pytest.warns(je.JaxepiWarning, match="held at their values at t = 0") as caught:
        function(SEASONAL, START, *arguments)
    assert [warning.filename for warning in caught] == [__file__]
    function(SEASONAL, START, *arguments, t=0)


def test_a_traced_r0_is_silent():
    assert jax.eval_shape(lambda: je.r0(SEASONAL, START)).shape == ()


def test_a_threshold_with_two_close_crossings_gives_the_range_between():
    # R0 is below 1 only in a window far narrower than the scan's steps.
    found = je.analysis.threshold(HUMPED.replace(off=1), START, "a")
    assert found.values == pytest.approx((41.9, 42.1))
    assert found.ranges == (found.values,)
    assert repr(found).endswith("R0 < 1 between 41.9 and 42.1.")


def test_a_hump_is_controlled_on_both_sides_and_a_jump_ends_a_range():
    # R0 = 5a / (4 + a^2) is 1 at a = 1 and 4.
    found = je.analyze(HUMPED, START, time_limit=0)
    assert found.thresholds["a"].values == pytest.approx((1, 4))
    assert "1, 4 below 1 or between 4 and 30" in words(found)


def test_a_population_far_from_its_disease_free_size_is_noted():
    (note,) = je.analyze(OPEN, {"S": 94_000, "I": 100}, time_limit=0).notes
    assert "S + I is 4. It starts at 94100" in note
    assert je.analyze(OPEN, {"S": 4, "I": 0.1}, time_limit=0).notes == ()


def test_imported_cases_do_not_die_out():
    with pytest.warns(je.JaxepiWarning, match="nobody infected"):
        found = je.analyze(OPEN.replace(a=1), {"S": 4}, time_limit=0)
    assert "cases die out" not in words(found)
    assert "nobody infected" in found.notes[0]


def test_a_model_that_names_no_infected_is_not_called_disease_free():
    with pytest.warns(je.JaxepiWarning, match="No R0"):
        found = je.analyze(*written.model("", START, {}, "S > I: S*I", "I > S: I"), time_limit=0)
    assert "disease-free" not in words(found)
    assert "endemic" not in words(found)


def test_a_cycle_born_beside_an_unstable_direction_is_not_called_stable():
    radial = "(p - 1 - (X - 9)^2 - (Y - 9)^2)"
    flows = f"> X: {radial}*(X - 9) - (Y - 9)", f"> Y: {radial}*(Y - 9) + (X - 9)", "> Z: k*(Z - 2)"
    model, init = written.model("", {"X": 9, "Y": 9, "Z": 2}, {"p": 1, "k": 1}, *flows)
    found = je.bifurcate(model, init, {"p": (0.8, 1.3)})
    assert [point.direction for point in found.points] == ["supercritical"]
    assert "stable cycle" not in words(found)


def test_a_formula_that_the_time_limit_left_unsimplified_is_noted(monkeypatch):
    start = subprocess.Popen

    def stopped_at_the_first_r0(*arguments, stdout, **options):
        process = start(*arguments, stdout=subprocess.PIPE, **options)
        stream, name = io.BytesIO(process.communicate()[0]), None
        while name != "r0":
            name, _ = record = pickle.load(stream)
            pickle.dump(record, stdout)
        monkeypatch.setattr("time.monotonic", lambda: float("inf"))
        return process

    monkeypatch.setattr(subprocess, "Popen", stopped_at_the_first_r0)
    found = je.analysis.formulas(SEASONAL, START, time_limit=120, t=0)
    monkeypatch.undo()
    assert str(found.r0) == "beta/gamma"
    assert "time limit of 120 s stopped SymPy, so R0 may have a simpler form" in found.notes[0]
    assert "held at their values" in found.notes[1]
