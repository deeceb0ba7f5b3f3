"""Random paths against exact distributions, and against the ODE as the population grows."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxepi as je
from jaxepi.bench.cuda.cards import CARDS
from jaxepi.bench.cuda.programs import as_if_on
from jaxepi.core import structure
from jaxepi.solve.stochastic.methods import PathStatus
from jaxepi.solve.system import Totals
from tests.solve.chance_models import Queue, sampler, within_error

METHODS = pytest.mark.parametrize("method", [("exact",), ("binomial", 0.02)], ids=lambda m: m[0])


def chi_square(counts, probabilities):
    """The p-value, with neighbouring counts pooled until 20 are expected."""
    observed = np.bincount(counts.astype(int), minlength=len(probabilities))
    assert len(observed) == len(probabilities)
    expected, bins, held = probabilities * len(counts), [0], 0
    for k, here in enumerate(expected):
        if (held := held + here) >= 20 and expected[k + 1 :].sum() >= 20:
            bins, held = [*bins, k + 1], 0
    return stats.chisquare(*(np.add.reduceat(x, bins) for x in (observed, expected))).pvalue


def test_final_sizes_are_those_of_the_exact_distribution(public_data):
    table = pd.read_csv(public_data / "stochastic" / "sir_final_size_exact.csv")
    for (size, r0), rows in table.groupby(["N", "R0"]):
        model, init = je.models.SIR(beta=r0, gamma=1), {"S": size - 1, "I": 1}
        found = je.sweep(model, init, [0, 1e4], stochastic="exact", replicates=100_000, seed=1)
        sizes = found["final"].sel(compartment="R").to_numpy().ravel()
        assert chi_square(sizes - 1, rows.sort_values("final_size").probability.to_numpy()) > 1e-3


class Wave(Queue):
    """Arrivals that are zero for a while, then switch on and off by conditions on time."""

    def flows(self, t, y):
        rate = self.arrival * jnp.where((t > 2.2) & (t < 2.3), 50, jnp.maximum(jnp.sin(t - 1), 0))
        return [je.Flow("arrival", None, "X", rate), *super().flows(t, y)[1:]]


@pytest.mark.parametrize(
    "model",
    [
        Queue(je.Steps([1, 1.1], [0, 40, 0.5], period=2), cure=je.Steps([3.3], [0.1, 2])),
        Queue(je.Seasonal(3, 1, period=1.7), cure=je.Linear([1, 4], [0, 1])),
        Wave(),
    ],
    ids=["steps", "smooth", "conditions"],
)
def test_exact_under_rates_that_change_in_time(model):
    """From empty, a network of independent stays holds Poisson counts with the ODE's means."""
    ts = [0, 1.05, 2.25, 6]
    ys = sampler(model, cpu=True)({"X": 0}, ts, 40_000).ys
    means = je.simulate(model, {"X": 0}, ts, rtol=1e-10, atol=1e-10)
    for i, name in enumerate(model.compartments):
        assert within_error(ys[:, i], np.maximum(means[name], 0), np.abs(means[name]))
        assert chi_square(ys[-1, i], stats.poisson(means[name][-1]).pmf(np.arange(99))) > 1e-4


def test_the_time_of_a_lone_event_under_a_seasonal_rate():
    model = Queue(0, cure=je.Seasonal(0.5, 1, period=3), death=0)
    times = sampler(model, cpu=True, extinction=True)({"X": 1}, [0, 60], 40_000).extinction
    hazard = 0.5 * (times + np.sin(2 * np.pi * times / 3) * 3 / (2 * np.pi))
    assert stats.kstest(hazard, "expon").pvalue > 1e-3


class Water(je.Model):
    """One case sheds until it recovers, and the water then infects visitors."""

    exposure: float = 1.5
    compartments = ("I", "W", "C")
    infected = ("I", "W")
    environment = ("W",)

    def flows(self, t, y):
        return [
            je.Flow("recovery", "I", None, 0.5 * y.I),
            je.Flow("shedding", None, "W", 0.7 * y.I),
            je.Flow("decay", "W", None, 2 * y.W),
            je.Flow("exposure", None, "C", self.exposure * y.W),
        ]


@METHODS
def test_the_environment_is_continuous(method):
    wanted = {"totals": Totals(("shedding", "decay"), ("W",)), "extinction": True}
    paths = sampler(Water(), *method, cpu=True, **wanted)({"I": 1}, [0, 2, 40], 10_000)
    stay, (_, water, _, shed, decayed, spent) = paths.extinction, paths.ys[1]
    shedding = np.minimum(stay, 2)
    expected = 0.35 * -np.expm1(-2 * shedding) * np.exp(-2 * (2 - shedding))
    assert water == pytest.approx(expected, rel=1e-5)
    assert shed - decayed == pytest.approx(water, abs=1e-12)
    assert spent == pytest.approx(decayed / 2, abs=1e-6 if method == ("exact",) else 0.01)
    # Poisson with the mean 0.525 times an exponential stay, which is geometric.
    assert chi_square(paths.ys[-1, 2], stats.geom(1 / 2.05, loc=-1).pmf(np.arange(99))) > 1e-3


def test_a_trigger_on_the_environment_flips_at_its_threshold():
    closure = je.Trigger("closed", when="W", above=0.3, set={"exposure": 0})
    model = je.add_events(Water(), closure)
    paths = sampler(model, cpu=True, totals=Totals((), ("closed",)))({"I": 1}, [0, 3], 4000)
    closed = paths.ys[-1, 4]
    assert closed[closed > 0] == pytest.approx(3 - np.log(7) / 2, abs=1e-5)
    assert within_error(closed > 0, 7**-0.25, 0.25)


@METHODS
def test_a_trigger_on_a_count(method):
    model = je.add_events(Queue(5, 0, 0), je.Trigger("full", when="X", above=7, set={"arrival": 0}))
    counts = sampler(model, *method, cpu=True)({"X": 0}, [0, 1.5], 20_000).ys[-1, 0]
    law = stats.poisson(7.5)
    assert counts.max() == 7 or method != ("exact",)
    assert chi_square(np.minimum(counts, 7), np.append(law.pmf(np.arange(7)), law.sf(6))) > 1e-3


@METHODS
def test_pulses_move_whole_people(method):
    model = je.add_events(
        je.add_stages(Queue(0, 1e-12, 0), X=2),
        je.Pulse("X", "R", share=0.25, start=1, every=1, name="both"),
        je.Pulse("X", "D", share=0.5, start=1, every=1, name="both"),
        je.Pulse("R", None, amount=2.3, at=2.5, name="leave"),
        je.Pulse("D", None, amount=1e6, at=2.5, name="clear"),
    )
    init, totals = {"X_1": 60, "X_2": 40}, Totals(("leave",))
    ys = sampler(model, *method, cpu=True, totals=totals)(init, [0, 1, 1.5, 2.7], 20_000).ys
    assert np.array_equal(ys[1], ys[0])
    assert np.all(ys[2].sum(axis=0) == 100)
    for counts, n, p in [(ys[2, 2], 100, 0.25), (ys[2, 3], 100, 0.5), (ys[3, 1], 40, 1 / 16)]:
        assert chi_square(counts, stats.binom(n, p).pmf(np.arange(n + 1))) > 1e-3
    assert set(ys[3, 4]) == {2, 3}
    assert within_error(ys[3, 4], 2.3, 0.21)
    assert not ys[3, 3].any()


@METHODS
def test_travellers_follow_the_matrix(method):
    travel = np.array([[0, 0.6, 0.1], [0, 0, 0.4], [0.2, 0.3, 0]])
    model = je.connect(je.models.SIR(0, 0), travel)
    ys = sampler(model, *method, cpu=True)({"S": [20, 0, 0]}, [0, 2], 5000).ys[-1, :3]
    p = linalg.expm(2 * (travel - np.diag(travel.sum(axis=1))))[0]
    assert np.all(ys.sum(axis=0) == 20)
    assert within_error(ys, 20 * p, 20 * p * (1 - p))


def test_gamma_noise_makes_arrivals_negative_binomial():
    """A Poisson count over a gamma time. It is so for any step, as gamma increments add up."""
    draw = sampler(Queue(4, 0, 0), "binomial", 0.3, noise={"arrival": "harvest"}, cpu=True)
    quiet = draw({"X": 0}, [0, 2], 40_000).ys[-1, 0]
    assert chi_square(quiet, stats.poisson(8).pmf(np.arange(99))) > 1e-3
    draw = sampler(Queue(4, 0, 0), "binomial", 0.3, noise={"arrival": 0.8}, cpu=True)
    law = stats.nbinom(2 / 0.64, 1 / (1 + 4 * 0.64))
    assert chi_square(draw({"X": 0}, [0, 2], 40_000).ys[-1, 0], law.pmf(np.arange(199))) > 1e-3


def everything():
    model = je.models.SEIRS(beta=je.Seasonal(1.2, 0.3, period=9), sigma=0.7, gamma=0.4, omega=0.05)
    model = je.stratify(model, [[0.7, 0.3], [0.3, 0.5]], ageing=[0.05, 0])
    model = je.connect(model, [[0, 0.1], [0.05, 0]], transit=0.3)
    return je.add_events(
        je.add_stages(model, E=2),
        je.Pulse("S", "R", share=0.2, at=2.5),
        je.Trigger("lockdown", when="I / (S + E + I + R)", above=0.07, set={"gamma": 0.6}),
    )


@pytest.mark.parametrize(
    ("method", "sizes"), [(("exact",), (100, 10_000)), (("binomial", 0.001), (100, 10**6))]
)
def test_paths_approach_the_ode_as_the_population_grows(method, sizes):
    model, ts, errors = everything(), [0, 3, 8], []
    draw = sampler(model, *method, cpu=True)
    people = structure.people(model)
    for size in sizes:
        cases = size / 10 * np.array([[1, 0], [0, 0]])
        init = {"S": size - cases, "I": cases}
        ys = draw(init, ts, 16).ys[:, people]
        assert np.all(ys.sum(axis=1) == 4 * size)
        assert ys.min() >= 0
        ode = je.simulate(model, init, ts)
        expected = np.stack([ode[name] for name in model.compartments[:-1]], axis=1)
        gaps = ys - expected.reshape(3, -1, 1)
        errors.append(np.sqrt(np.mean(gaps**2)) / size)
    # The spread falls with the root of the size, and a bias would not.
    assert errors[1] < 2 * errors[0] * np.sqrt(sizes[0] / sizes[1])


@pytest.mark.parametrize("method", [("exact",), ("binomial", 0.25)], ids=lambda m: m[0])
@pytest.mark.parametrize("beta", [0.5, je.Seasonal(0.5, 0.4, period=20)], ids=["steady", "wave"])
def test_a_replicate_is_the_same_in_any_lane_and_layout(method, beta):
    model, init, ts = je.models.SIR(beta, 0.2), {"S": 199, "I": 1}, [0, 20, 200]
    draw = sampler(model, *method, cpu=True, extinction=True, peaks=True)
    order = np.random.default_rng(0).permutation(1000)
    first, second = draw(init, ts, 1000), draw(init, ts, order)
    for one, other in zip(first, second, strict=True):
        assert np.array_equal(one[..., order], other)
    assert np.all(first.peak >= first.ys.max(axis=0))
    with as_if_on(CARDS["a100"]):
        wide = sampler(model, *method, extinction=True)(init, ts, order[:77])
    assert np.array_equal(wide.ys, second.ys[..., :77])
    assert wide.extinction == pytest.approx(second.extinction[:77], rel=1e-6)


def test_float32_results_are_exact_or_fail():
    draw = sampler(Queue(1000, 0, 0), "binomial", 1.0)
    small, large = (draw({"X": n}, [0, 1], 8, dtype="float32") for n in (2**23, 2**24 - 10))
    assert small.ys.dtype == np.float32
    assert np.all(np.abs(small.ys[-1, 0] - 2**23 - 1000) < 150)
    assert set(large.status) == {PathStatus.TOO_LARGE}
    assert np.isnan(large.ys).all()


def test_a_path_with_too_many_events_fails():
    paths = sampler(Queue(1000), max_events=2000)({"X": 0}, [0, 1], 8)
    assert set(paths.status) == {PathStatus.TOO_MANY_EVENTS}
    assert np.isnan(paths.ys).all()
