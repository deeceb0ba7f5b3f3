"""The numbers behind a phase portrait: orbits of the frozen field, and the field in a plane."""

import numpy as np

from jaxepi.analysis.equilibrium.steady_states import Equilibria
from jaxepi.analysis.system import Autonomous, quietly
from jaxepi.analysis.tolerances import AGREEMENT, EPS, HUGE, NUDGE, SAME
from jaxepi.core.errors import InputError
from jaxepi.core.values import one_number

_MOST_STEPS = 1200
# Past this many entries, the dense Jacobian of several orbits costs more than the calls saved.
_MOST_TOGETHER = 200


@quietly
def time_scales(found: Equilibria) -> tuple[float, float]:
    """About how long the first wave takes, and how long the slowest approach does."""
    system = found._system
    within = system.field.jacobian(system.y0)
    chosen = system.infected if system.infected.any() else ~system.held
    rates = np.linalg.eigvals(np.nan_to_num(within[np.ix_(chosen, chosen)])).real
    leaving = np.abs(np.nan_to_num(np.diag(within)))[chosen]
    slowest = leaving.min(initial=np.inf, where=leaving > 0)
    pace = np.clip(abs(rates.max(initial=-np.inf)), 0.05 * slowest, slowest)
    wave = 25 / pace if 0 < pace < np.inf else 100.0
    values = np.array([z for e in found if not e.dimension for z in e.eigenvalues], np.complex128)
    values = values[np.abs(np.real(values)) > AGREEMENT / wave]
    decay, turning = np.abs(np.real(values)), np.abs(np.imag(values))
    period = 2 * np.pi / turning[turning > 0].min(initial=np.inf)
    wave = max(wave, 5 * period) if period < 4 * wave else wave
    return wave, max(wave, 8 / decay.min(initial=np.inf))


def duration(until: float | None, usual: float) -> float:
    """The user's `until`, checked, or else `usual`."""
    if (until := usual if until is None else one_number("until", until)) <= 0:
        raise InputError(f"until is {until:g}, but must be positive.")
    return until


@quietly
def _followed(
    system: Autonomous, starts: np.ndarray, until: float, rtol: float
) -> tuple[np.ndarray, bool]:
    """States by step and start, solved as one system, and whether none failed or ran off."""
    from scipy.integrate import LSODA
    from scipy.linalg import block_diag

    field, shape = system.field, starts.shape

    def jacobian(_: float, y: np.ndarray) -> np.ndarray:
        blocks = field.stoichiometry @ field.at(y.reshape(shape)).slopes[..., :-1]
        return np.asarray(block_diag(*blocks))

    solver = LSODA(
        lambda _, y: (field.rates(y.reshape(shape)) @ field.stoichiometry.T).ravel(),
        0.0,
        starts.ravel(),
        until,
        rtol=rtol,
        atol=EPS / 2 * (starts.max() or 1),
        jac=jacobian,
    )
    states, is_sound = [starts.ravel()], True
    while is_sound and solver.status == "running" and len(states) < 2 * _MOST_STEPS:
        before, failure = solver.t, solver.step()
        is_sound = not failure and np.abs(solver.y).max() < HUGE * max(system.scale, starts.max())
        if is_sound:
            states += [solver.dense_output()((before + solver.t) / 2), solver.y.copy()]
    return np.reshape(states, (-1, *shape)), is_sound


def orbit(system: Autonomous, start: np.ndarray, until: float) -> np.ndarray:
    """States along the orbit from `start`, close enough to draw. It stops early if it must."""
    return _followed(system, start[None], until, SAME)[0][:, 0]


def sketches(system: Autonomous, starts: np.ndarray, until: float) -> list[np.ndarray]:
    """Rougher orbits from each of `starts`. They share their calls of the field, where they can."""
    if 1 < len(starts) <= system.field.lanes and starts.size <= _MOST_TOGETHER:
        states, is_sound = _followed(system, starts, until, NUDGE)
        if is_sound:
            return list(states.swapaxes(0, 1))
    return [_followed(system, start[None], until, NUDGE)[0][:, 0] for start in starts]


def lifted(system: Autonomous, axes: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The states with `axes @ y` at `points`, or None unless the conserved totals fix the rest."""
    matrix = np.vstack([axes, system.totals.weights])
    if len(matrix) != len(system.y0) or np.linalg.matrix_rank(matrix) < len(matrix):
        return None
    values = np.tile(system.totals.values, (len(points), 1))
    return np.linalg.solve(matrix, np.hstack([points, values]).T).T
