"""One forecast from a cold start: python benchmarks/forecast.py [REGIONS]"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

WEEKS = 4 * 52


def main(regions: int = 52) -> None:
    random, weeks = np.random.default_rng(0), np.arange(WEEKS)[:, None]
    logs = 2 * np.cos(2 * np.pi * weeks / 52) + random.normal(0, 0.05, (WEEKS, regions)).cumsum(0)
    counts = pd.DataFrame(random.poisson(100 * np.exp(logs))).add_prefix("r")
    counts["date"] = pd.date_range("2021-01-02", periods=WEEKS, freq="7D")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "counts.csv"
        counts.melt("date", var_name="region", value_name="cases").to_csv(file, index=False)
        flags = ["--column", "cases", "--by", "region", "--population", "5e6", "--json"]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxepi", "forecast", file, *flags],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            stdout=subprocess.DEVNULL,
            check=True,
        )
    wall, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    megabytes = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    cpu = used.ru_utime + used.ru_stime
    print(f"{regions} regions: {wall:.1f} s, {cpu:.1f} s of CPU, {megabytes:.0f} MB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
