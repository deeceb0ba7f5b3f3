"""The periodic R0 and cycles. The published values are checked in validation/."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.analysis.periodic.forcing import known_period
from tests.analysis import written
from tests.analysis.test_findings import SEASONAL, START, with_rate, words


def mean_susceptible(share, births):
    """Between pulses, 1 - S falls by the factor exp(-births)."""
    grown = np.expm1(births)
    return 1 - share * grown / (births * (share + grown))


class Weekends(je.Model):
    compartments = ("S", "I")

    def flows(self, t, y):
        return [je.Flow("infection", "S", "I", jnp.where(t // 1 % 7 < 5, 2, 1) * y.I)]


@pytest.mark.parametrize(
    ("model", "period"),
    [
        (je.models.SIRS(), 0),
        (Weekends(), 7),
        (SEASONAL.replace(gamma=je.Steps([5], [0.3, 0.2], period=7)), 7 * 365),
        (with_rate("if(mod(t + a, 12) < 1, 2, 1 + a*sin(pi*t/2))"), 12),
        (SEASONAL.replace(gamma=je.Steps([900, 900.01], [0.3, 0.2, 0.3])), np.nan),
        (with_rate("(2 + cos(t) + cos(pi*t))"), np.nan),
        (with_rate("(2 + cos(t*t) + a*t)"), np.nan),
    ],
)
def test_the_period_is_read_from_the_model(model, period):
    np.testing.assert_allclose(known_period(model), period)


def test_with_one_infected_stage_it_is_the_mean_infection_over_the_mean_recovery():
    assert je.analysis.periodic_r0(SEASONAL, START) == pytest.approx(0.25 / 0.3, rel=1e-9)
    assert je.analysis.periodic_r0(SEASONAL.replace(gamma=1e-3), START) == pytest.approx(250)
    with pytest.raises(je.SolveError, match="no way out"):
        je.analysis.periodic_r0(SEASONAL.replace(gamma=0), START)
    with pytest.raises(je.InputError, match="above 0"):
        je.analysis.periodic_r0(SEASONAL, START, period=0)


def test_it_is_the_headline_of_the_report():
    found = je.analyze(SEASONAL, START, t=0, time_limit=0)
    assert (found.r0, found.periodic_r0) == pytest.approx((1.25, 0.25 / 0.3))
    headline = "The periodic R0 is 0.833333, over a period of 365: a few cases die out."
    assert words(found).startswith(f"Findings ======== {headline}")


@pytest.mark.slow
def test_pulse_vaccination_has_its_closed_form_and_no_other_finding_ignores_it():
    pulse = je.Pulse("S", "R", share=0.6, start=9, every=4)
    model = je.add_events(je.models.SIRVital(beta=3, gamma=0.9, mu=0.1), pulse)
    with pytest.warns(je.JaxepiWarning, match="take the pulses into account"):
        found = je.analyze(model, START, time_limit=0)
    assert (found.r0, found.periodic_r0) == pytest.approx((3, 3 * mean_susceptible(0.6, 0.4)))
    assert "Without the pulses: The search found one endemic state" in words(found)
    with pytest.raises(je.InputError, match="cannot take pulses"):
        je.equilibria(model, START)


def test_cycles_are_refused_where_the_rates_do_not_repeat():
    model = SEASONAL.replace(gamma=je.Steps([900, 900.01], [0.3, 0.2, 0.3]))
    with pytest.raises(je.InputError, match="do not repeat"):
        je.bifurcate(model, START, {"beta.mean": (0.1, 1)}, cycles=True)
    with pytest.raises(je.InputError, match="Leave out --at"):
        je.bifurcate(SEASONAL, START, {"gamma": (0.1, 1)}, cycles=True, t=0)


@pytest.mark.slow
def test_a_subcritical_cycle_turns_at_its_fold(cli, tmp_path):
    # r' = r (p - 1 + r^2 - r^4) with a period of pi, so the cycles have r^4 - r^2 = p - 1.
    square = "((X - 9)^2 + (Y - 9)^2)"
    radial = f"(p - 1 + {square} - {square}^2)"
    flows = f"> X: {radial}*(X - 9) - 2*(Y - 9)", f"> Y: {radial}*(Y - 9) + 2*(X - 9)"
    (model := tmp_path / "model.toml").write_text(
        written.text("", {"X": 9, "Y": 9}, {"p": 1}, *flows)
    )
    files = "--out", tmp_path / "cycles.csv", "--plot", tmp_path / "cycles.png"
    found = cli("bifurcate", model, "--vary", "p=0.7:1.1", "--cycles", "--json", *files).json
    points = [(point["type"], point["value"]) for point in found["points"]]
    assert points == [("cycle_fold", pytest.approx(0.75)), ("hopf", pytest.approx(1))]
    (cycle,) = found["cycles"]
    r2 = (np.array(cycle["states"]["X"]) - 9) ** 2 + (np.array(cycle["states"]["Y"]) - 9) ** 2
    np.testing.assert_allclose(cycle["values"], 1 + r2**2 - r2, atol=1e-7)
    np.testing.assert_allclose(cycle["periods"], np.pi, rtol=1e-6)
    multipliers = np.array(cycle["multipliers"])[:, 0, 0]
    np.testing.assert_allclose(multipliers, np.exp(np.pi * (2 * r2 - 4 * r2**2)), atol=1e-6)
    assert (cycle["stability"][0], cycle["stability"][-1]) == ("unstable", "stable")
    assert "period" in files[1].read_text().splitlines()[0]
