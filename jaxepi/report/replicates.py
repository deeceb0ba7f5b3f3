"""Random paths in a few rows."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.report.tables import html_table, text_table

if TYPE_CHECKING:
    from jaxepi.solve.replicates import StochasticSolution
    from jaxepi.solve.stochastic.methods import Method


def described(method: Method, count: int, seed: int) -> str:
    steps = f" with dt = {method.dt:g}" if method.dt else ""
    return f"{count:,} {method.name} path{'s' * (count != 1)}{steps}, from seed {seed}"


def _parts(solution: StochasticSolution) -> tuple[str, list[str], list[list[object]]]:
    ts, ok, chance = np.asarray(solution.ts), np.atleast_1d(solution.ok), solution._chance
    title = f"{solution.model.name} at {len(ts)} times from {ts[0]:g} to {ts[-1]:g}: "
    title += described(chance.method, len(ok), chance.seed)
    if not ok.all():
        title += f". {np.sum(~ok):,} FAILED: {solution.message}"
    rows = []
    for name in solution:
        sizes = np.reshape(solution[name], (len(ok), len(ts), -1))[ok].sum(axis=2)
        ends = [sizes[:, -1].mean(), *np.quantile(sizes[:, -1], [0.025, 0.5, 0.975])]
        rows.append([name, sizes[0, 0], *ends[: 4 if len(ok) > 1 else 1]])
    ends = ["mean at the end", "2.5%", "median", "97.5%"] if len(ok) > 1 else ["end"]
    return title, ["compartment", "start", *ends], rows


def paths_text(solution: StochasticSolution) -> str:
    title, header, rows = _parts(solution)
    return f"{title}\n{text_table(header, rows)}"


def paths_html(solution: StochasticSolution) -> str:
    title, header, rows = _parts(solution)
    return f"<p>{html.escape(title)}</p>{html_table(header, rows)}"
