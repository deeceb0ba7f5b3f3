"""Peak memory while `jaxepi sweep` streams to disk, and what its compilation cache saves."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil


def _run(folder: Path, side: int) -> dict[str, Any]:
    out = folder / "sweep.zarr"
    command = [sys.executable, "-m", "jaxepi", "sweep", "seirs", "--json", "--out", str(out)]
    command += ["--vary", f"beta=0.2:1:{side}", "--vary", f"gamma=0.05:0.2:{side}"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    started = time.perf_counter()
    process, memory = psutil.Popen(command, stdout=subprocess.PIPE, env=environment), 0
    # Sampled, as the system's own high-water mark starts from that of this larger process.
    while process.poll() is None:
        time.sleep(0.02)
        with contextlib.suppress(psutil.Error):
            memory = max(memory, process.memory_info().rss)
    printed, _ = process.communicate()
    seconds, summary = time.perf_counter() - started, json.loads(printed)
    stored = sum(path.stat().st_size for path in out.rglob("*"))
    shutil.rmtree(out)
    return {
        "members": summary["members"],
        "failed": summary["failed"],
        "whole command, s": seconds,
        "peak memory, GB": memory / 1e9,
        "on disk, GB": stored / 1e9,
    }


def measure() -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        runs = [("empty", 10), ("warm", 10), ("warm", 1000), ("warm", 10_000)]
        return [{"cache": cache} | _run(Path(folder), side) for cache, side in runs]
