"""Plans, comparisons and controllability as tables."""

import html
from collections.abc import Sequence

from jaxepi.control import Comparison, Controllability, Plan
from jaxepi.control.plan import Printable
from jaxepi.report.tables import cell, html_table, text_table

# A line of text, or a header with its rows.
Part = str | tuple[Sequence[str], Sequence[Sequence[object]]]


def as_text(result: Printable) -> str:
    parts = [part for part in _PARTS[type(result)](result) if part]
    gap = "\n" if all(isinstance(part, str) for part in parts) else "\n\n"
    return gap.join(cell(p) if isinstance(p, str) else text_table(*p) for p in parts)


def as_html(result: Printable) -> str:
    parts = [part for part in _PARTS[type(result)](result) if part]
    return "".join(
        f"<p>{html.escape(p)}</p>" if isinstance(p, str) else html_table(*p) for p in parts
    )


def _plan(plan: Plan) -> list[Part]:
    controls, outcomes = plan._controls, (plan.optimal, plan.constant, plan.nothing)
    rows: list[list[object]] = [["cost", *(outcome.cost for outcome in outcomes)]]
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
    ranges = [
        [path, *map(float, (low, high, levels.min(), levels.max())), plan.constant_values[path]]
        for path, low, high, levels in zip(
            controls.paths, controls.low, controls.high, plan._levels.round(10).T, strict=True
        )
    ]
    return [
        f"Optimal control of {plan.model.name} from t = {controls.edges[0]:g} to "
        f"{controls.edges[-1]:g}" + ("" if plan.converged else " (NOT CONVERGED)"),
        (("", "optimal", "best constant", "do nothing"), rows),
        (("control", "low", "high", "plan's least", "plan's most", "best constant"), ranges),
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


_PARTS = {Plan: _plan, Comparison: _comparison, Controllability: _controllability}
