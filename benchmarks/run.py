"""Runs the benchmarks, and writes a table, JSON and a plot to a new folder in benchmarks/results.

    python benchmarks/run.py                  # all of them, in about half an hour
    python benchmarks/run.py workloads sizes  # some

Run it on a machine that is doing nothing else.
"""

import datetime
import importlib
import json
import sys
import time
from pathlib import Path
from typing import Any

from jaxepi.bench.timing import BEST, machine, rounded
from jaxepi.core.host.files import write_text
from jaxepi.report import style
from jaxepi.report.tables import cell

PARTS = {
    "workloads": "sweeps.workloads",
    "models": "sweeps.models",
    "sizes": "sweeps.sizes",
    "hard": "hard.measure",
    "small": "small.measure",
    "lanes": "lanes.measure",
    "streaming": "streaming.measure",
    "places": "places.measure",
    "fitting": "fitting.measure",
    "sampling": "fitting.sampling",
    "analysis": "analysis.measure",
    "roots": "roots.measure",
    "stages": "stages.measure",
    "drift": "drift.measure",
    "stochastic": "stochastic.measure",
    "forecast": "forecast.measure",
    "particle": "particle.measure",
    "particle_search": "particle_search.measure",
}
Rows = list[dict[str, Any]]


def markdown(rows: Rows) -> str:
    header = list(dict.fromkeys(key for row in rows for key in row))
    body = [map(cell, rounded({key: row.get(key) for key in header})) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *body])


def plot(results: dict[str, Rows], path: Path) -> None:
    figure, (left, right) = style.panels(1, 2)
    compared = [row for part in ("workloads", "models", "hard") for row in results.get(part, [])]
    # A workload's last row is its largest.
    bars = {r["workload"]: r["ratio"] for r in compared if r["method"] == BEST}
    left.bar_label(left.barh(list(bars), list(bars.values()), color=style.COLOURS[0]), fmt=" %.1f×")
    left.set(xlabel=f"times faster than {BEST}")
    left.invert_yaxis()
    sizes = results.get("sizes", [])
    for i, method in enumerate(dict.fromkeys(row["method"] for row in sizes)):
        own = [
            (r["members"], r["members"] * r["microseconds"] / 1e6)
            for r in sizes
            if r["method"] == method
        ]
        right.loglog(*zip(*own, strict=True), marker="o", label=method, **style.line_style(i))
        right.legend(frameon=False)
    right.set(xlabel="members", ylabel="seconds, workload A")
    style.save(figure, path, overwrite=False)


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    about, results = machine(), {}
    blocks = [markdown([about])]
    for part in parts:
        module, function = PARTS[part].split(".")
        started = time.perf_counter()
        results[part] = getattr(importlib.import_module(module), function)()
        print(f"{part} took {time.perf_counter() - started:.0f} s", file=sys.stderr)
        blocks.append(f"## {part}\n\n{markdown(results[part])}")
        print(blocks[-1], end="\n\n", flush=True)
    folder = Path(__file__).parent / "results" / f"{datetime.datetime.now():%Y-%m-%d-%H%M%S}"
    folder.mkdir(parents=True)
    write_text(folder / "results.md", "\n\n".join(blocks) + "\n", overwrite=False)
    document = {"format": 1, "machine": about, **results}
    write_text(folder / "results.json", json.dumps(document, indent=1), overwrite=False)
    plot(results, folder / "results.png")
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main(sys.argv[1:] or list(PARTS))
