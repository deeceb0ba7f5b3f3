"""Workload A as a Numba user would write it: scalar Tsit5 in registers, `prange` over members."""

import diffrax
import numba
import numpy as np

from jaxepi.bench.workloads import ATOL, RTOL

State = tuple[float, float, float, float]

_TABLEAU = diffrax.Tsit5.tableau
A2, A3, A4, A5, A6, A7 = (tuple(map(float, row)) for row in _TABLEAU.a_lower)
ERROR = tuple(map(float, _TABLEAU.b_error))
inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


@inlined
def field(y: State, p: State) -> State:
    infections = p[0] * y[0] * y[2] / (y[0] + y[1] + y[2] + y[3])
    onsets, recoveries, waning = p[1] * y[1], p[2] * y[2], p[3] * y[3]
    return waning - infections, infections - onsets, onsets - recoveries, recoveries - waning


@inlined
def add(y: State, weight: float, k: State) -> State:
    return y[0] + weight * k[0], y[1] + weight * k[1], y[2] + weight * k[2], y[3] + weight * k[3]


@inlined
def share(error: float, before: float, after: float) -> float:
    return (error / (ATOL + RTOL * max(abs(before), abs(after)))) ** 2


@numba.njit(fastmath=True, error_model="numpy")
def solve(p: State) -> State:
    y, t, h = (0.999, 0.0, 0.001, 0.0), 0.0, 0.2
    k1 = field(y, p)
    while t < 200.0:
        h = min(h, 200.0 - t)
        k2 = field(add(y, h * A2[0], k1), p)
        k3 = field(add(add(y, h * A3[0], k1), h * A3[1], k2), p)
        k4 = field(add(add(add(y, h * A4[0], k1), h * A4[1], k2), h * A4[2], k3), p)
        z = add(add(add(y, h * A5[0], k1), h * A5[1], k2), h * A5[2], k3)
        k5 = field(add(z, h * A5[3], k4), p)
        z = add(add(add(y, h * A6[0], k1), h * A6[1], k2), h * A6[2], k3)
        k6 = field(add(add(z, h * A6[3], k4), h * A6[4], k5), p)
        z = add(add(add(y, h * A7[0], k1), h * A7[1], k2), h * A7[2], k3)
        z = add(add(add(z, h * A7[3], k4), h * A7[4], k5), h * A7[5], k6)
        k7 = field(z, p)
        e = add(add(add((0.0, 0.0, 0.0, 0.0), ERROR[0], k1), ERROR[1], k2), ERROR[2], k3)
        e = add(add(add(add(e, ERROR[3], k4), ERROR[4], k5), ERROR[5], k6), ERROR[6], k7)
        total = share(e[0], y[0], z[0]) + share(e[1], y[1], z[1]) + share(e[2], y[2], z[2])
        square = h * h * (total + share(e[3], y[3], z[3])) / 4
        if square <= 1:
            t, y, k1 = t + h, z, k7
        h *= min(10.0, max(0.2, 0.9 * (square + 1e-30) ** -0.1))
    return y


@numba.njit(parallel=True)
def final_states(values: np.ndarray) -> np.ndarray:
    out = np.empty((values.shape[1], 4))
    for i in numba.prange(values.shape[1]):
        out[i] = solve((values[0, i], values[1, i], values[2, i], values[3, i]))
    return out
