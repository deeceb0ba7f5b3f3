"""How compile time and solve time grow from 2 to 200 places."""

import time
from typing import Any

import numpy as np

import jaxepi as je


def measure() -> list[dict[str, Any]]:
    ts, rows = np.linspace(0, 30, 31), []
    je.simulate(je.models.SIS(), {"S": 1}, ts)  # so that the first row does not pay for imports
    for count in (2, 5, 20, 50, 200):
        travel = np.random.default_rng(0).uniform(0, 1 / count, (count, count))
        model = je.connect(
            je.models.SIS(), travel, transit=0.5, entry_screening=0.3, quarantine_recovery=1
        )
        times = []
        for _ in range(4):
            started = time.perf_counter()
            je.simulate(model, {"S": 2, "I[0]": 0.01}, ts)["I"].block_until_ready()
            times.append(time.perf_counter() - started)
        solve, compile_ = min(times), times[0] - min(times)
        growth = compile_ / rows[0]["compile, s"] if rows else 1.0
        rows.append(
            {
                "places": count,
                "compile, s": compile_,
                "against 2 places": growth,
                "solve, ms": 1e3 * solve,
            }
        )
    return rows
