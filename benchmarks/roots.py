"""The search's Newton method beside Optimistix, on the same equations from the same starts.

Run it with: python benchmarks/roots.py [MODEL ...]
"""

import sys
import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx

import jaxepi as je
from jaxepi.analysis.equilibrium import newton
from jaxepi.analysis.system import Autonomous, prepare
from jaxepi.core import dynamics

PEERS = {
    "Optimistix, Gauss-Newton": optx.GaussNewton(1e-12, 1e-12, linear_solver=lx.SVD()),
    "Optimistix, Levenberg-Marquardt": optx.LevenbergMarquardt(1e-12, 1e-12),
}
Solver = Callable[[np.ndarray], np.ndarray]


def _peer(system: Autonomous, method: optx.AbstractLeastSquaresSolver) -> Solver:
    """log(inflow / outflow) = 0 in log y, the form that converges from furthest away."""
    moves, (weights, values) = system.field.stoichiometry, system.totals

    def residual(x: jax.Array, _: None) -> jax.Array:
        terms = moves * dynamics.flow_rates(system.model, 0.0, jnp.exp(x))
        ratios = terms.clip(0).sum(axis=1) / (-terms).clip(0).sum(axis=1)
        return jnp.log(jnp.append(ratios, weights @ jnp.exp(x) / values))

    def one(y: jax.Array) -> jax.Array:
        found = optx.least_squares(residual, method, jnp.log(y), max_steps=70, throw=False)
        return jnp.exp(found.value)

    return jax.jit(jax.vmap(one))


def compare(name: str, starts: int = 200) -> list[dict[str, object]]:
    """Processor seconds for a first call, which compiles, and for a second."""
    case = je.models.scenario(name)
    system = prepare(case.model, case.init, t=0.0)
    ys = system.scale * 10 ** np.random.default_rng(0).uniform(-6, 1, (starts, len(system.y0)))
    solvers: dict[str, Solver] = {"jaxepi": lambda y: newton.solve(system, y, 0.0, newton.RATIO)[0]}
    solvers |= {label: _peer(system, method) for label, method in PEERS.items()}
    rows = []
    for label, solve in solvers.items():
        jax.clear_caches()
        marks, ends = [time.process_time()], ys
        for _ in range(2):
            ends = np.asarray(solve(ys))
            marks.append(time.process_time())
        first, second = np.diff(marks).round(3).tolist()
        solved = (newton.linearise(system, ends, 0.0).error < 1e-9) & (ends > 0).all(axis=1)
        times = {"first_seconds": first, "seconds": second}
        rows.append({"workload": name, "method": label, **times, "solved": float(solved.mean())})
    return rows


def measure(models: Sequence[str] = ("seirs", "becodis", "two_city")) -> list[dict[str, object]]:
    with np.errstate(all="ignore"):
        return [row for name in models for row in compare(name)]


if __name__ == "__main__":
    print(*(measure(sys.argv[1:]) if sys.argv[1:] else measure()), sep="\n")
