"""Random paths as a Numba user would write them: one scalar loop for each path, on every core.

NumPy's generators have the quickest samplers that Numba offers (BTPE, and a ziggurat for the
exponential), and SFC64 is the quickest of them. They cannot be shared, so each thread has its own.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@compiled
def binomial_seir(
    rng: np.random.Generator, paths: int, rates: tuple, start: tuple, dt: float, steps: int
) -> np.ndarray:
    beta, sigma, gamma = rates
    onset, recovery, size = -np.expm1(-sigma * dt), -np.expm1(-gamma * dt), sum(start)
    out = np.empty((paths, 4))
    for path in range(paths):
        S, E, I, R = start
        for _ in range(steps):
            infections = rng.binomial(S, -np.expm1(-beta * dt / size * I))
            onsets, recoveries = rng.binomial(E, onset), rng.binomial(I, recovery)
            S, E, I = S - infections, E + infections - onsets, I + onsets - recoveries
            R += recoveries
        out[path] = S, E, I, R
    return out


@compiled
def exact_sir(
    rng: np.random.Generator, paths: int, rates: tuple, start: tuple, end: float
) -> np.ndarray:
    contact, gamma = rates[0] / sum(start), rates[1]
    out = np.empty((paths, 3))
    for path in range(paths):
        (S, I, R), t = start, 0.0
        while I > 0:
            infection = contact * S * I
            total = infection + gamma * I
            t += rng.standard_exponential() / total
            if t > end:
                break
            # With no branch, which would be mispredicted half the time.
            infects = np.int64(rng.random() * total < infection)
            S, I, R = S - infects, I + 2 * infects - 1, R + 1 - infects
        out[path] = S, I, R
    return out


def in_parallel(
    function: Callable[..., np.ndarray], paths: int, threads: int, *arguments: object
) -> np.ndarray:
    def share(seed: int) -> np.ndarray:
        return function(np.random.Generator(np.random.SFC64(seed)), paths // threads, *arguments)

    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(share, range(threads))))
