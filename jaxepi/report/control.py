"""Plans, comparisons and controllability as tables."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxepi.report.tables import cell, html_table, text_table

if TYPE_CHECKING:
    from jaxepi.control import Comparison, Controllability, Plan

# A line of text, or a header with its rows.
Part = str | tuple[Sequence[str], Sequence[Sequence[Any]]]


def _text(parts: Sequence[Part]) -> str:
    return "\n\n".join(cell(p) if isinstance(p, str) else text_table(*p) for p in parts if p)


def _html(parts: Sequence[Part]) -> str:
    return "".join(
        f"<p>{html.escape(p)}</p>" if isinstance(p, str) else html_table(*p) for p in parts if p
    )


def _plan(plan: Plan) -> list[Part]:
    levers, outcomes = plan._levers, (plan.optimal, plan.constant, plan.nothing)
    rows: list[list[Any]] = [["cost", *(outcome.cost for outcome in outcomes)]]
    rows.append(["of which effort", *(outcome.effort for outcome in outcomes)])
    for name in plan.optimal.totals:
        rows.append([f"total {name}", *(outcome.totals[name] for outcome in outcomes)])
    for found in zip(*(outcome.constraints for outcome in outcomes), strict=True):
        kind, name, limit = found[0][:3]
        label = f"{'peak' if kind == 'cap' else 'total'} {name} ({kind} {cell(limit)})"
        rows.append([label, *(one.value for one in found)])
        if plan._basis:
            rows.append(["  share of draws within it", *(one.share for one in found)])
    if plan.optimal.constraints:
        rows.append(["keeps the limits", *("yes" if o.feasible else "NO" for o in outcomes)])
    controls = [
        [path, *map(float, (low, high, levels.min(), levels.max())), plan.constant_values[path]]
        for path, low, high, levels in zip(
            levers.paths, levers.low, levers.high, plan._levels.round(10).T, strict=True
        )
    ]
    return [
        f"Optimal control of {plan.model.name} from t = {levers.edges[0]:g} to "
        f"{levers.edges[-1]:g}" + ("" if plan.converged else " (NOT CONVERGED)"),
        (("", "optimal", "best constant", "do nothing"), rows),
        (("control", "low", "high", "plan's least", "plan's most", "best constant"), controls),
        plan._basis,
    ]


def _comparison(comparison: Comparison) -> list[Part]:
    measures = comparison._measures
    keys = [key for key in comparison["baseline"] if key.split("_")[0] in measures]
    rows = [[name, *(comparison[name][key] for key in keys)] for name in comparison]
    counted = "; ".join(f"{key}: {name}" for key, name in measures.items())
    return [
        f"Scenarios to t = {comparison._ts[-1]:g} ({counted})",
        (("scenario", *(key.replace("_", " ") for key in keys)), rows),
    ]


def _controllability(result: Controllability) -> list[Part]:
    verdict = "Controllable" if result.controllable else "Not controllable"
    return [
        f"{verdict} by {', '.join(result.controls)} {result._where}: "
        f"rank {result.rank} of {len(result.states)} ({', '.join(result.states)})",
        "Scaled singular values: " + ", ".join(f"{s:.3g}" for s in result.singular_values),
    ]


def plan_text(plan: Plan) -> str:
    return _text(_plan(plan))


def plan_html(plan: Plan) -> str:
    return _html(_plan(plan))


def comparison_text(comparison: Comparison) -> str:
    return _text(_comparison(comparison))


def comparison_html(comparison: Comparison) -> str:
    return _html(_comparison(comparison))


def controllability_text(result: Controllability) -> str:
    return "\n".join(_text([line]) for line in _controllability(result))


def controllability_html(result: Controllability) -> str:
    return _html(_controllability(result))
