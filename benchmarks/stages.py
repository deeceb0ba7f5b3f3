"""How compile time grows from 3 to 50 stages."""

import time

import numpy as np

import jaxepi as je


def measure() -> list[dict[str, float]]:
    ts, init, rows = np.linspace(0, 100, 101), {"S": 999, "I": 1}, []
    je.simulate(je.models.SEIRS(), init, ts)  # so that the first row does not pay for imports
    for count in (3, 10, 50):
        model, times = je.add_stages(je.models.SEIRS(), E=count, I=count), []
        for _ in range(4):
            started = time.perf_counter()
            je.simulate(model, init, ts)["I"].block_until_ready()
            times.append(time.perf_counter() - started)
        compile_ = times[0] - min(times)
        growth = compile_ / rows[0]["compile, s"] if rows else 1.0
        rows.append({"stages": count, "compile, s": compile_, "against 3 stages": growth})
    return rows
