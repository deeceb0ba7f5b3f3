"""Workload D: the boarding-school fit, once, on resampled data, from a cold start, and by NUTS."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxepi as je
from jaxepi.core.host.machine import cores

SCHOOL = Path(__file__).parents[1] / "examples" / "boarding_school.csv"
GUESS = (1.3, 0.5592)


def _infected(rates: Any, days: np.ndarray, **tolerances: float) -> np.ndarray:
    beta, gamma = rates

    def slope(y: np.ndarray, t: float) -> tuple[float, float]:
        new = beta * y[0] * y[1] / 763
        return -new, new - gamma * y[1]

    return odeint(slope, (762.0, 1.0), days, **tolerances)[:, 1]


def _scipy_fit(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return least_squares(lambda rates: _infected(rates, days) - counts, GUESS).x


def _tight_fit(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    def misses(rates: np.ndarray) -> np.ndarray:
        return _infected(rates, days, rtol=1e-12, atol=1e-12) - counts

    return least_squares(misses, GUESS, jac="3-point", ftol=1e-14, xtol=1e-14).x


def _timed(function: Callable[[], Any], repeats: int, clock: Any) -> tuple[float, Any]:
    best, result = np.inf, None
    for _ in range(repeats):
        start = clock()
        result = function()
        best = min(best, clock() - start)
    return best, result


def cold_start() -> float:
    """Seconds for `jaxepi fit` in a new process, with an empty compilation cache."""
    command = [sys.executable, "-m", "jaxepi", "fit", "sir", str(SCHOOL), "--json"]
    command += ["--init", "S=762", "--init", "I=1", "--observe", "I=infected"]
    command += ["--free", "beta", "--free", "gamma"]
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
        start = time.perf_counter()
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def measure(
    resamples: int = 1000, *, cold: bool = True, clock: Any = time.perf_counter
) -> list[dict[str, Any]]:
    """Rows of workload, method, seconds, speed-up over SciPy, and relative error of the estimates.

    SciPy has one start and one core. jaxepi's single fit has its usual 16 starts.
    """
    cases = je.read_cases(SCHOOL)
    days, counts, model = cases.model_time(), cases["infected"], je.models.SIR(*GUESS)
    curve = _infected(_tight_fit(days, counts), days)
    resampled = curve + np.random.default_rng(0).choice(counts - curve, (resamples, len(days)))

    def ours(data: Any, **options: Any) -> Any:
        options |= {"observe": {"I": "infected"}, "free": ["beta", "gamma"]}
        return je.fit(model, {"S": 762, "I": 1}, data, **options)

    def our_batch() -> list[list[float]]:
        tables = {i: {"day": days, "infected": row} for i, row in enumerate(resampled)}
        return [list(fit.parameters.values()) for fit in ours(tables, starts=1).values()]

    first_call, _ = _timed(lambda: ours(cases), 1, clock)
    workloads = {
        "D, one fit": (
            [counts],
            (lambda: [_scipy_fit(days, counts)], 40),
            (lambda: [list(ours(cases).parameters.values())], 40),
        ),
        f"D, {resamples:,} fits": (
            resampled[:20],
            (lambda: [_scipy_fit(days, row) for row in resampled], 1),
            (our_batch, 3),
        ),
    }
    rows = []
    for workload, (checked, *contenders) in workloads.items():
        exact = np.array([_tight_fit(days, row) for row in checked])
        # In turns, so that a slow spell of the machine falls on both sides.
        turns = [[_timed(*one, clock) for one in contenders] for _ in range(5)]
        results = [min(own, key=lambda timed: timed[0]) for own in zip(*turns, strict=True)]
        methods = ("SciPy least_squares over odeint", "jaxepi.fit")
        for method, (seconds, estimates) in zip(methods, results, strict=True):
            error = float(np.abs(np.array(estimates)[: len(exact)] / exact - 1).max())
            row = {"workload": workload, "method": method, "seconds": seconds}
            rows.append(row | {"speedup": results[0][0] / seconds, "error": error})
    # As many refits, of data that jaxepi resamples itself and starts from the estimates.
    fit, scipy_row = ours(cases), rows[-2]
    seconds, _ = _timed(lambda: fit.sample(resamples, method="bootstrap"), 3, clock)
    bootstrap = {"method": "jaxepi bootstrap", "seconds": seconds, "error": None}
    rows.append(scipy_row | bootstrap | {"speedup": scipy_row["seconds"] / seconds})
    once = [("D, first call with compilation", "jaxepi.fit", first_call)]
    once += [("D, cold start", "jaxepi fit", cold_start()) for _ in range(3 * cold)]
    blank = {"speedup": None, "error": None}
    return rows + [{"workload": w, "method": m, "seconds": s, **blank} for w, m, s in once]


def _peer_sampler(
    days: np.ndarray, counts: np.ndarray, start: np.ndarray, draws: int, warmup: int, chains: int
) -> Callable[[int], np.ndarray]:
    """BlackJAX's window adaptation and NUTS over Diffrax, on the logs of beta, gamma and the sd.

    It has jaxepi's tolerance and posterior, starts at the estimates, adapts a dense metric, is
    compiled once, and runs its chains on every core.
    """
    import blackjax

    def slope(t: Any, y: Any, rates: Any) -> Any:
        new = rates[0] * y[0] * y[1] / 763
        return jnp.stack([-new, new - rates[1] * y[1]])

    def log_density(logs: Any) -> Any:
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(slope), diffrax.Tsit5(), days[0], days[-1], None),
            *(jnp.array([762.0, 1.0]), jnp.exp(logs[:2])),
            saveat=diffrax.SaveAt(ts=days),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            max_steps=256,
            throw=False,
        )
        return jax.scipy.stats.norm.logpdf(counts, solution.ys[:, 1], jnp.exp(logs[2])).sum()

    @jax.jit
    def chain(key: Any) -> Any:
        warm, rest = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, False)
        (state, settings), _ = adaptation.run(warm, jnp.log(start), num_steps=warmup)
        step = blackjax.nuts(log_density, **settings).step

        def advance(state: Any, key: Any) -> Any:
            state, _ = step(key, state)
            return state, state.position

        return jax.lax.scan(advance, state, jax.random.split(rest, draws))[1]

    compiled = functools.cache(lambda: chain.lower(jax.random.key(0)).compile())

    def run(seed: int) -> np.ndarray:
        keys, program = jax.random.split(jax.random.key(seed), chains), compiled()
        with ThreadPoolExecutor(cores()) as pool:
            return np.exp(list(pool.map(lambda key: np.asarray(program(key)), keys)))

    return run


def sampling(
    draws: int = 1000, warmup: int = 500, chains: int = 4, clock: Any = time.perf_counter
) -> list[dict[str, Any]]:
    """Effective draws a second of the worst of three unknowns, with the warm-up in the time."""
    import arviz

    cases, wanted = je.read_cases(SCHOOL), {"observe": {"I": "infected"}, "free": ["beta", "gamma"]}
    fit = je.fit(je.models.SIR(*GUESS), {"S": 762, "I": 1}, cases, **wanted)
    start = np.array([*fit.parameters.values(), fit.noise_sd])

    def ours(seed: int) -> np.ndarray:
        sizes = {"draws": draws, "warmup": warmup, "chains": chains}
        posterior = je.inference.nuts(fit, seed=seed, progress=False, **sizes)["posterior"]
        return np.stack([posterior[name] for name in ("beta", "gamma", "noise_sd")], axis=-1)

    peer = _peer_sampler(cases.model_time(), cases["infected"], start, draws, warmup, chains)
    rows = []
    for seed, state in enumerate(("with compilation", "compiled")):
        for method, run in (("BlackJAX over Diffrax", peer), ("jaxepi nuts", ours)):
            seconds, values = _timed(functools.partial(run, seed), 1, clock)
            ess = min(float(arviz.ess(values[..., i])) for i in range(3))
            row = {"workload": f"D, NUTS, {state}", "method": method, "seconds": seconds}
            rows.append(row | {"mean beta": values[..., 0].mean(), "ESS": ess})
            rate = ess / seconds / (rows[2 * seed]["ESS"] / rows[2 * seed]["seconds"])
            rows[-1] |= {"ESS a second": ess / seconds, "speedup": rate}
    return rows


def main() -> None:
    from jaxepi.report.tables import text_table

    for rows in (measure(), sampling()):
        print(text_table(list(rows[0]), [row.values() for row in rows]))


if __name__ == "__main__":
    main()
