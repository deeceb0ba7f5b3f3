"""The particle filter against published log-likelihoods, exact ones, and the equations' limit."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxepi as je


class BedFlu(je.Model):
    """King and Ionides' model of the boarding school, in which R1 are the boys in bed."""

    beta: float = je.parameter(0.004506021)
    mu_I: float = je.parameter(1.70349)
    mu_R1: float = je.parameter(512 / 1540)
    compartments, infected = ("S", "I", "R1"), ("I",)

    def flows(self, t, y):
        return [
            je.Flow("infection", "S", "I", self.beta * y.S * y.I),
            je.Flow("confinement", "I", "R1", self.mu_I * y.I),
            je.Flow("recovery", "R1", None, self.mu_R1 * y.R1),
        ]


class SIS(je.Model):
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, y):
        infection = je.Flow("infection", "S", "I", 1.5 * y.S * y.I / 12)
        return [infection, je.Flow("recovery", "I", "S", 0.5 * y.I)]


@pytest.fixture(scope="module")
def school(public_data):
    arguments = {"init": {"S": 762, "I": 1}, "data": public_data / "stochastic" / "bsflu.csv"}
    arguments |= {"observe": {"reporting * R1 + 1e-6": "B"}, "likelihood": "poisson", "origin": 0}
    return arguments | {"stochastic": "binomial", "dt": 1 / 12}


@pytest.fixture(scope="module")
def consett(public_data):
    table = pd.read_csv(public_data / "layouts" / "Measles_Consett_1948.csv").query("week <= 42")
    arguments = {"init": {"S": 22_362, "I": 1, "R": 15_637}, "data": table}
    arguments |= {"observe": {"reporting * incidence(recovery)": "cases"}}
    return arguments | {"likelihood": "negative_binomial", "stochastic": "binomial", "dt": 1 / 7}


def agrees(found, value, error):
    print(f"{found.log_likelihood:.3f} ± {found.log_likelihood_error:.3f}, against {value}")
    return abs(found.log_likelihood - value) < 3 * math.hypot(error, found.log_likelihood_error)


def test_the_boarding_school(school):
    """Rare paths carry much of this likelihood, so a plain NumPy filter vouches for the spread."""
    sizes = {"particles": 5000, "replicates": 100}
    found = je.particle_filter(BedFlu(), parameters={"reporting": 0.886159}, **sizes, **school)
    random, plain = np.random.default_rng(0), np.zeros(50)
    for i in range(len(plain)):
        state = np.tile([[762], [1], [0]], 5000)
        for y in pd.read_csv(school["data"])["B"]:
            for _ in range(12):
                hazards = np.broadcast_arrays(0.004506021 * state[1], 1.70349, 512 / 1540)
                moved = random.binomial(state, -np.expm1(-np.array(hazards) / 12))
                state -= np.diff(moved, axis=0, prepend=0)
            weights = stats.poisson.pmf(y, 0.886159 * state[2] + 1e-6)
            plain[i] += np.log(weights.mean())
            places = (np.arange(5000) + random.random()) / 5000 * weights.sum()
            state = state[:, weights.cumsum().searchsorted(places)]
    print([np.quantile(x, [0.1, 0.5, 0.9, 1]).round(2) for x in (found.log_likelihoods, plain)])
    assert agrees(found, -74.58, 0.10)
    assert stats.ks_2samp(found.log_likelihoods, plain).pvalue > 0.01


def test_consett(consett):
    values = {"reporting": 0.0578516, "dispersion": 10}
    found = je.particle_filter(je.models.SIR(3.788053, 2), parameters=values, **consett)
    assert found.log_likelihood_error < 0.05
    assert agrees(found, -104.27, 0.04)
    # The published figure is the best of many, and so a little high. This one is not.
    assert agrees(found, -104.38, 0.02)


def test_a_fit_recovers_the_boarding_school(school):
    found = je.fit(BedFlu(beta=0.002, mu_I=0.7), free=["beta", "mu_I"], **school)
    print(found)
    assert found.converged
    assert found.log_likelihood > -74.58 - 3 * math.hypot(0.10, found.log_likelihood_error)
    for name, value in {"beta": 0.004506021, "mu_I": 1.70349, "reporting": 0.886159}.items():
        assert found.parameters[name] == pytest.approx(value, abs=found.standard_errors[name])


def test_a_fit_recovers_consett(consett):
    """The course holds the dispersion at 10. Here the susceptible share is held too."""
    found = je.fit(
        je.models.SIR(8, 2), free="beta", bounds={"dispersion": (9.99, 10.01)}, **consett
    )
    print(found)
    assert found.converged
    assert agrees(found, -104.27, 0.04)
    for name, value in {"beta": 3.788053, "reporting": 0.0578516}.items():
        assert found.parameters[name] == pytest.approx(value, abs=found.standard_errors[name])


def test_exact_events_and_a_pulse_against_the_matrix_exponential():
    """SIS among 12 people, at uneven times, and half of the ill are cured just after t = 2."""
    k, times, ill = np.arange(13), [0.5, 1.2, 2, 2.3, 4, 4.1], [2.4, 5.1, 6.6, 2.9, 7.3, 6.8]
    rates = np.diag((1.5 * k * (12 - k) / 12)[:-1], 1) + np.diag(0.5 * k[1:], -1)
    generator, belief = rates - np.diag(rates.sum(axis=1)), (k == 2) * 1.0
    for before, now, y in zip([0, *times], times, ill, strict=False):
        belief = belief @ stats.binom.pmf(k, k[:, None], 0.5) if before == 2 else belief
        belief = belief @ linalg.expm(generator * (now - before)) * stats.norm.pdf(y, k, 0.8)
    model = je.add_events(SIS(), je.Pulse("I", "S", share=0.5, at=2))
    options = {"observe": {"I": "ill"}, "parameters": {"noise_sd": 0.8}, "origin": 0}
    data = {"time": times, "ill": ill}
    found = je.particle_filter(model, {"S": 10, "I": 2}, data, stochastic="exact", **options)
    assert agrees(found, math.log(belief.sum()), 0)


def test_every_kind_of_report_tends_to_that_of_the_equations():
    """Among 2e12 people chance is nothing, so the filter must give an ordinary fit's likelihood."""
    staged = je.add_stages(je.models.SEIRS(beta=0.5, sigma=0.4, gamma=0.2, omega=0.01), E=2)
    init, days = {"S": 2e12, "E": 4e9, "I": 4e9}, np.arange(0.0, 29)
    run, random = je.simulate(staged, init, days), np.random.default_rng(0)
    delayed = np.convolve(run.incidence("infection"), [0.03, 0.32, 0.38, 0.19, 0.08])[:28]
    new, ill = np.r_[np.nan, delayed] / 2, np.asarray(run["I"])
    noisy = [(x * random.lognormal(0, 0.2, 29)).round() for x in (new, ill, ill)]
    total = np.where(days % 7, np.nan, 3e9 + np.asarray(run["R"]) * random.lognormal(0, 0.05, 29))
    data = dict(zip(("day", "cases", "a", "b", "total"), [days, *noisy, total], strict=True))
    late = {"delay": "gamma(2, 1)", "weekday": True, "share": "fitted", "completeness": [0.9, 0.7]}
    observe = {
        "incidence(infection)": je.Reporting("cases", likelihood="robust", **late),
        "5 * gamma * I": ["a", "b"],
        "cumulative(recovery)": je.Reporting("total", likelihood="lognormal"),
    }
    options = {"observe": observe, "likelihood": "negative_binomial", "origin": 0}
    plain = je.fit(staged, init, data, free="beta", starts=1, **options)
    values = plain.parameters | {"noise_sd": plain.noise_sd}
    options |= {"stochastic": "binomial", "dt": 1 / 4096, "particles": 10, "replicates": 1}
    found = je.particle_filter(staged, init, data, parameters=values, **options)
    assert found.log_likelihood == pytest.approx(float(plain.log_density(values)), abs=0.02)
    expected = [one.residuals()["expected"].to_numpy() for one in (found, plain)]
    assert expected[0] == pytest.approx(expected[1], rel=2e-3, nan_ok=True)


@pytest.mark.filterwarnings("default::jaxepi.core.errors.JaxepiWarning")
def test_the_command(tmp_path, cli):
    je.models.boarding_school().to_csv(file := tmp_path / "school.csv", index=False)
    flags = (
        "--init S=762 --init I=2.5 --observe I=infected --free beta,gamma,I --stochastic binomial"
    )
    flags += " --dt 0.25 --likelihood poisson --noise infection=0.2 --ahead 3 --rt --json"
    files = ["--out", tmp_path / "fit.json", "--states", tmp_path / "states.png"]
    found = cli("fit", "sir", file, *flags.split(), *files).json
    assert found["converged"]
    assert found["parameters"]["I"] % 1 == 0
    assert sum(row["log_likelihood"] for row in found["filter"]) == pytest.approx(
        found["log_likelihood"]
    )
    assert (tmp_path / "states.png").exists()
    swept = cli("sweep", "--fit", tmp_path / "fit.json", "--until", "5")
    assert "--stochastic binomial --dt 0.25 --noise infection=0.2" in swept.err
