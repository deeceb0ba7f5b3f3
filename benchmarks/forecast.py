"""One forecast from a cold start."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

WEEKS = 4 * 52


def measure(regions: int = 52) -> list[dict[str, float]]:
    random, weeks = np.random.default_rng(0), np.arange(WEEKS)[:, None]
    logs = 2 * np.cos(2 * np.pi * weeks / 52) + random.normal(0, 0.05, (WEEKS, regions)).cumsum(0)
    counts = pd.DataFrame(random.poisson(100 * np.exp(logs))).add_prefix("r")
    counts["date"] = pd.date_range("2021-01-02", periods=WEEKS, freq="7D")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "counts.csv"
        counts.melt("date", var_name="region", value_name="cases").to_csv(file, index=False)
        flags = ["--column", "cases", "--by", "region", "--population", "5e6", "--json"]
        start = time.perf_counter()
        command = subprocess.Popen(
            [sys.executable, "-m", "jaxepi", "forecast", file, *flags],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            stdout=subprocess.DEVNULL,
        )
        _, command.returncode, used = os.wait4(command.pid, 0)
        seconds = time.perf_counter() - start
    if command.returncode:
        raise RuntimeError("The benchmark's forecast failed.")
    gigabytes = used.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return [{"regions": regions, "weeks": WEEKS, "seconds": seconds, "peak GB": gigabytes}]
