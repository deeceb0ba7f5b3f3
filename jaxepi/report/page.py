"""The HTML report: one page, with its figures and formulas inside it."""

import base64
import functools
import importlib.resources
import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, cast

import jinja2
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxepi
from jaxepi.analysis.bifurcation.diagram import bifurcate
from jaxepi.analysis.bifurcation.results import Bifurcations
from jaxepi.analysis.reproduction.effective import effective_r
from jaxepi.analysis.stability import orbits
from jaxepi.analysis.summary import Analysis
from jaxepi.core import inputs, structure
from jaxepi.core.errors import JaxepiError
from jaxepi.core.flow import Flow
from jaxepi.core.host import files
from jaxepi.core.structured.wrapper import layers
from jaxepi.core.symbolic.equations import as_sympy
from jaxepi.core.symbolic.equations import equations as derivatives
from jaxepi.report import findings, style
from jaxepi.report.blocks import Block, Formula, Section, Tabular, block_html
from jaxepi.report.diagram.scene import scene_of
from jaxepi.report.diagram.svg import as_svg
from jaxepi.report.model import FLOW_HEADER, equation_lines, flow_rows, parameter_rows, within_group
from jaxepi.report.sensitivity import bars
from jaxepi.report.solution import plot_solution
from jaxepi.solve.simulate import simulate
from jaxepi.solve.solution import Solution

_MOST_EQUATIONS = 16
# A compartment has settled once it stays within this share of its range from where it ends.
_SETTLED = 0.03


class _Figure(NamedTuple):
    """`source` is None for one that could not be drawn, and the caption then says why."""

    source: str | None
    caption: str


def _embedded(svg: bytes, caption: str) -> _Figure:
    return _Figure(f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", caption)


def _figure(draw: Callable[[], Axes], caption: str) -> _Figure:
    try:
        figure = cast(Figure, draw().figure)
    except JaxepiError as error:
        return _Figure(None, f"A figure is left out. {error}")
    try:
        figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None})
    finally:
        plt.close(figure)
    return _embedded(image.getvalue(), caption)


def _solved(found: Analysis, until: float, *, may_stop: bool) -> Solution:
    """With `may_stop` it ends soon after it has settled, or the epidemic would be a sliver."""
    start, shares = found.equilibria._system.field.t, np.linspace(0, 1, 601)
    solution = simulate(found.model, found._init, start + until * shares)
    ys = np.asarray(solution._ys).reshape(len(shares), -1)
    is_moving = (np.abs(ys - ys[-1]) > _SETTLED * np.ptp(ys, axis=0)).any(axis=1)
    if may_stop and 0 < (share := 1.5 * shares[1:][is_moving[:-1]].max(initial=0)) < 0.7:
        return simulate(found.model, found._init, start + share * until * shares)
    return solution


def _course(found: Analysis, solution: Solution) -> Axes:
    _, axes = style.panels(1 if found.r0 is None else 3, size=(7.5, 2.6), sharex=True)
    if found.r0 is not None:
        plot_solution(solution, structure.reported(found.model).infected, axes[1], beside=True)
        axes[2].plot(solution.ts, numbers := effective_r(solution), color=style.INK)
        axes[2].axhline(1, color=style.GREY, linestyle=":")
        axes[1].set(xlabel="", ylabel="infected", title="")
        is_wide = np.any(numbers > 30)
        axes[2].set(xlabel="time", ylabel="effective R", yscale="log" if is_wide else "linear")
    plot_solution(solution, (), axes[0], beside=True)
    axes[0].set(xlabel="time" if found.r0 is None else "", title="")
    return axes[0]


def _usual_bifurcations(found: Analysis) -> Bifurcations | None:
    """Across the threshold of the parameter that raises R0 the most."""
    candidates = [name for name, found in found.thresholds.items() if found.value is not None]
    if not candidates:
        return None
    name = max(candidates, key=lambda name: round(found.elasticities[name], 6))
    system, (low, high) = found.equilibria._system, inputs.bounds(found.model, name)
    marks = [float(inputs.get(found.model, system.y0, name)), found.thresholds[name].value or 0]  # pyright: ignore[reportArgumentType]
    reach = np.abs(marks).max()
    ends = max(low, min(marks) - 0.9 * abs(min(marks))), min(high, max(marks) + 0.6 * reach)
    try:
        options = {"proportions": system.field.diluted, "t": system.field.t}
        return bifurcate(found.model, found._init, {name: ends}, **options)
    except JaxepiError:
        return None


def _equations(found: Analysis) -> list[Formula]:
    """In the model's own shorthand, such as N or a force of infection, where it has any."""
    model, equations = found.model, found.formulas.equations or {}
    if not 0 < len(equations) <= _MOST_EQUATIONS:
        return []
    lets = {}
    if len(layers(model)) == 1 and (definition := within_group(model)) and definition.lets:
        flows = [Flow(*flow[:3], as_sympy(flow.rate.tree)) for flow in definition.flows]
        equations = derivatives(model, flows)
        lets = {name: as_sympy(formula.tree) for name, formula in definition.lets}
    changes = [Formula(f"{name}'", value) for name, value in equations.items()]
    return changes + [Formula(*pair) for pair in lets.items()]


def _model(found: Analysis) -> Section:
    model, arrows = found.model, {"-->": "→", "==>": "⇒"}
    blocks: list[Block] = [*(_equations(found) or equation_lines(model))]
    system = found.equilibria._system
    start = np.asarray(inputs.initial_state(model, found._init))
    tables = [
        Tabular(FLOW_HEADER, [[arrows.get(x, x) for x in row] for row in flow_rows(model)]),
        Tabular(("parameter", "value"), parameter_rows(model)),
        Tabular(("compartment", "start"), list(zip(system.names, start, strict=True))),
    ]
    return Section("Model", blocks + tables)


def save_report(
    found: Analysis, path: files.PathLike, until: float | None, overwrite: bool
) -> None:
    files.check_ending(path, files.PAGE_ENDINGS)
    files.check_writable(path, overwrite=overwrite)
    may_stop = until is None
    until = orbits.duration(until, orbits.time_scales(found.equilibria)[0])
    first, *rest = findings.sections(found)
    followed = found.bifurcations
    # The solver compiles while the branches are followed.
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(_solved, found, until, may_stop=may_stop)
        if followed is None and (followed := _usual_bifurcations(found)) is not None:
            rest[-1:-1] = findings.sections(followed)
    figures = {
        "Model": _embedded(
            as_svg(scene_of(found.model)).encode(),
            "The flows and their rates. Infected compartments are shaded, and infection is in red.",
        ),
        "Time": _figure(
            lambda: _course(found, solving.result()), "The solution from the given start."
        ),
        "Equilibria": _figure(
            found.equilibria.plot,
            "The phase portrait. That of a model in more than two dimensions is a projection.",
        ),
    }
    if found.elasticities:
        rows, names = np.reshape([*found.elasticities.values()], (-1, 1)), [*found.elasticities]
        chart = functools.partial(bars, names, rows, "elasticity of R0", None)
        figures["Elasticities"] = _figure(chart, "The elasticities in the table below.")
    if followed is not None:
        figures["Bifurcations"] = _figure(followed.plot, "Solid is stable, and dashed unstable.")
    sections = [first, _model(found), Section("Time series", []), *rest]
    source = importlib.resources.files("jaxepi.report") / "templates" / "analysis.html"
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(source.read_text(encoding="utf-8")).render(
        name=found.model.name,
        version=jaxepi.__version__,
        sections=[
            (s.title, map(block_html, s.blocks), figures.get(s.title.split()[0])) for s in sections
        ],
    )
    files.write_text(path, page, overwrite=overwrite)
