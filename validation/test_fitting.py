"""Fits against known truths: coverage, a published fit, and optima that are hard to find."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import odeint

import jaxepi as je


def new_cases(beta, gamma, ts):
    def slope(y, t):
        return [-beta * y[0] * y[1] / 1e5, (beta * y[0] / 1e5 - gamma) * y[1]]

    return -np.diff(odeint(slope, [99_990, 10], np.r_[0, ts], rtol=1e-11, atol=1e-11)[:, 0])


@pytest.mark.parametrize(
    ("beta", "gamma", "every", "rows", "size"),
    [(0.3, 0.2, 7, 20, 15), (0.4, 0.2, 7, 20, 15), (0.4, 0.2, 3, 40, 8)],
)
def test_intervals_from_few_negative_binomial_counts_cover_the_truth(
    beta, gamma, every, rows, size
):
    ts = every * np.arange(1.0, rows + 1)
    noise = stats.nbinom(size, size / (size + new_cases(beta, gamma, ts)))
    draws = noise.rvs((1000, rows), random_state=0)
    with warnings.catch_warnings(action="ignore", category=je.JaxepiWarning):
        fits = je.fit(
            je.models.SIR(beta=0.35, gamma=0.2),
            {"S": 99_990, "I": 10},
            {i: {"day": ts, "cases": cases} for i, cases in enumerate(draws)},
            observe={"incidence(infection)": "cases"},
            free=["beta", "gamma"],
            likelihood="negative_binomial",
            starts=1,
        )
    tables = np.array(
        [found.intervals(["beta", "gamma", "beta / gamma"]) for found in fits.values()]
    )
    truth = np.array([beta, gamma, beta / gamma])
    covered = ((tables[..., 1] < truth) & (truth < tables[..., 2])).mean(axis=0)
    print(f"beta, gamma and R0 are covered in {covered} of the runs")
    assert np.all(np.abs(covered - 0.95) <= [0.02, 0.02, 0.03]), covered


def test_althaus_sierra_leone_with_the_start_date_free(public_data):
    """Althaus (2014): R0 2.53 from 23 April 2014, by Poisson errors on both running totals."""
    (path,) = (public_data / "layouts").glob("ebola_*")
    with warnings.catch_warnings(action="ignore", category=je.JaxepiWarning):
        found = je.fit(
            je.models.SEIRS(beta=je.Decay(0.3, 0.01), sigma=1 / 5.3, gamma=1 / 5.61, omega=0),
            {"S": 1e6 - 1, "I": 1},
            path,
            observe={
                "1 + cumulative(I)": "SierraLeone_Cases",
                "reporting * cumulative(recovery)": "SierraLeone_Death",
            },
            free=["beta.initial", "beta.rate", "origin"],
            likelihood="poisson",
            revisions="keep",
        )
    print(found)
    assert found.converged
    assert (round(found.r0, 2), found.origin) == (2.53, "2014-04-23")


def test_eighty_runs_of_waves_are_all_found():
    """Two to six years of SIR with births, at 2% noise, each fitted from the model's defaults."""
    random, missed = np.random.default_rng(0), []
    for case in range(80):
        gamma, r0, mu = np.exp(random.uniform(*np.log([[0.1, 2, 2e-4], [0.35, 8, 2e-3]])))
        beta, ts = r0 * gamma, (7.0, 10.0, 14.0, 21.0)[case % 4] * np.arange(105)

        def slope(y, t, beta=beta, gamma=gamma, mu=mu):
            return [mu - beta * y[0] * np.exp(y[1]) - mu * y[0], beta * y[0] - gamma - mu]

        logs = odeint(slope, [1 - 1e-4, np.log(1e-4)], ts, rtol=1e-11, atol=1e-12, mxstep=10**5)
        truth = 1e6 * np.exp(logs[:, 1])
        infected = truth * random.normal(1, 0.02, len(ts))
        with warnings.catch_warnings(action="ignore", category=je.JaxepiWarning):
            found = je.fit(
                je.models.SIRVital(),
                {"S": 999_900, "I": 100},
                {"day": ts, "infected": infected},
                observe={"I": "infected"},
                free=["beta", "gamma", "mu"],
            )
        # The best fit is at least as near the data as the truth is.
        excess = found.sum_of_squares / np.sum((infected - truth) ** 2)
        if not (found.converged and excess < 1.001):
            missed.append((case, beta, gamma, mu, excess, found.parameters))
    assert not missed
