"""The numbers behind a phase portrait: orbits of the frozen field, and the field in a plane."""

from typing import Any

import numpy as np

from jaxepi.analysis.equilibrium.steady_states import Equilibria
from jaxepi.analysis.stability.spectrum import jacobian
from jaxepi.analysis.system import System, quietly

_MOST_STEPS = 1200


def time_scales(found: Equilibria) -> tuple[float, float]:
    """About how long the first wave takes, and how long the slowest approach does."""
    system = found._system
    within = jacobian(system, system.y0, 0.0)
    chosen = system.infected if system.infected.any() else ~system.held
    rates = np.linalg.eigvals(np.nan_to_num(within[np.ix_(chosen, chosen)])).real
    leaving = np.abs(np.nan_to_num(np.diag(within)))[chosen]
    pace = np.abs(rates).min(initial=np.inf), leaving.min(initial=np.inf, where=leaving > 0)
    pace = max(min(abs(rates.max(initial=-np.inf)), *pace[1:]), 0.05 * pace[1])
    wave = 25 / pace if 0 < pace < np.inf else 100.0
    values: Any = np.concatenate([[], *(e.eigenvalues for e in found if not e.dimension)])
    values = values[np.abs(values.real) > 1e-9 / wave]
    period = 2 * np.pi / np.abs(values.imag[values.imag != 0]).min(initial=np.inf)
    wave = max(wave, 5 * period) if period < 4 * wave else wave
    return wave, max(wave, 8 / np.abs(values.real).min(initial=np.inf))


@quietly
def orbit(system: System, start: np.ndarray, until: float) -> np.ndarray:
    """States along the orbit from `start`, close enough to draw. It stops early if it must."""
    from scipy.integrate import LSODA

    solver = LSODA(
        lambda _, y: system.field.change(y[None])[0][0],
        0.0,
        start,
        until,
        rtol=1e-6,
        atol=1e-16 * (start.max() or 1),
        jac=lambda _, y: jacobian(system, y, 0.0),
    )
    states = [start]
    while solver.status == "running" and len(states) < 2 * _MOST_STEPS:
        before = solver.t
        if solver.step() or not np.abs(solver.y).max() < 1e12 * max(system.scale, start.max()):
            break
        states += [solver.dense_output()((before + solver.t) / 2), solver.y.copy()]
    return np.array(states)


def lifted(system: System, axes: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The states with `axes @ y` at `points`, or None unless the conserved totals fix the rest."""
    matrix = np.vstack([axes, system.totals.weights])
    if len(matrix) != len(system.y0) or np.linalg.matrix_rank(matrix) < len(matrix):
        return None
    values = np.tile(system.totals.values, (len(points), 1))
    return np.linalg.solve(matrix, np.hstack([points, values]).T).T
