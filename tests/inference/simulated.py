"""Epidemics with a known Rt, from SciPy alone."""

import numpy as np
from scipy import integrate, stats

POPULATION, GAMMA = 1e7, 0.2
WEEK = np.array([0.7, 1, 1.15, 1.2, 1.15, 1, 0.8])
DELAY = np.diff(stats.gamma(4, scale=1.5).cdf(np.arange(26) - 0.5))
DELAY /= DELAY.sum()


def solve(beta, days, infected, population=POPULATION, gamma=GAMMA, waning=0.0):
    """S and the infections so far of SIRS, on each of `days`. It starts at day 0."""

    def slope(t, y):
        new = beta(t) * y[0] * y[1] / population
        return [waning * (population - y[0] - y[1]) - new, new - gamma * y[1], new]

    start = [population - infected, infected, 0]
    s, _, total = integrate.odeint(
        slope, start, [0, *days], rtol=1e-11, atol=1e-8, hmax=0.5, tfirst=True
    ).T
    return s[1:], total


def counts(mean, size, random):
    return random.negative_binomial(size, size / (size + mean))


def daily_reports(beta, length, random):
    """Delayed counts with a weekday pattern, in which day 0 is a Monday; and the true Rt."""
    days = np.arange(1.0, length + 1)
    s, total = solve(beta, days, 500)
    mean = np.convolve(np.diff(total), DELAY)[:length] * WEEK[days.astype(int) % 7]
    return {"day": days, "cases": counts(mean, 30, random)}, beta(days) * s / POPULATION / GAMMA
