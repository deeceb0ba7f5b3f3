"""Showing a solution."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.report.tables import html_table, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxepi.solve.solution import Solution

_HEADER = ("compartment", "start", "end")
_MOST_LINES = 16


def _title(solution: Solution) -> str:
    ts = np.asarray(solution.ts)
    failure = "" if solution.ok else f". FAILED: {solution.message}"
    return f"{solution.model.name} at {len(ts)} times from {ts[0]:g} to {ts[-1]:g}{failure}"


def _summed(solution: Solution, name: str) -> np.ndarray:
    return np.asarray(solution[name]).reshape(len(solution.ts), -1).sum(axis=1)


def _rows(solution: Solution) -> list[list[object]]:
    return [[name, *_summed(solution, name)[[0, -1]]] for name in solution]


def solution_text(solution: Solution) -> str:
    return f"{_title(solution)}\n{text_table(_HEADER, _rows(solution))}"


def solution_html(solution: Solution) -> str:
    return f"<p>{html.escape(_title(solution))}</p>{html_table(_HEADER, _rows(solution))}"


def plot_solution(
    solution: Solution, compartments: Sequence[str], ax: Axes | None, *, beside: bool = False
) -> Axes:
    """One line a compartment, summed over groups. A single compartment gets one line a group."""
    from jaxepi.core import inputs
    from jaxepi.report import style

    model, names = solution.model, compartments or list(solution)
    if len(names) == 1 and len(parts := inputs.scalars(model, names[0])) <= _MOST_LINES:
        names = parts
    lines = {name: _summed(solution, name) for name in names}
    ax = style.axes(ax)
    every = list(solution)
    for index, (name, values) in enumerate(lines.items()):
        look = style.compartment_style(every, name) if name in every else style.line_style(index)
        ax.plot(solution.ts, values, label=style.plain(name), **style.unused(ax, look))
    ax.set(xlabel="time", ylabel="size", title=style.plain(model.name))
    ax.margins(x=0)
    style.legend(ax, beside=beside)
    return ax
