"""Showing a fit as text and HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxepi.core import inputs, paths
from jaxepi.report.model import shown_value
from jaxepi.report.tables import cell, html_table, text_table

if TYPE_CHECKING:
    from jaxepi.inference.result import Fit

_HEADER = ("", "estimate", "standard error", "")


def _title(fit: Fit) -> str:
    problem = fit._found.problem
    pairs = ", ".join(f"{quantity} to {column}" for quantity, column in fit.observe.items())
    return cell(
        f"{problem.model.name} fitted by {pairs}: {problem.record.count} values, "
        f"{fit.likelihood.replace('_', ' ')} likelihood, time 0 at {fit.origin}"
    )


def _held(fit: Fit) -> str:
    """The values that were not fitted, so that a default never goes unnoticed."""
    problem = fit._found.problem
    model, free = problem.model, {paths.split(path).name for path in problem.plan.paths}
    starts = {name: size for name, size in inputs.as_init(model, problem.y0).items() if size.any()}
    values = {**model.parameters, **starts}
    held = [f"{name}={cell(shown_value(v))}" for name, v in values.items() if name not in free]
    return f"Held fixed: {', '.join(held) or 'nothing'}."


def _remark(fit: Fit, name: str) -> str:
    if name in fit._found.problem.plan.dispersions and fit.parameters[name] > 1e6:
        return "no noisier than Poisson"
    remarks = (("not identifiable", fit.unidentifiable), ("on a bound", fit.at_bound))
    return ", ".join(remark for remark, names in remarks if name in names)


def _rows(fit: Fit) -> list[list[Any]]:
    rows = [[n, v, fit.standard_errors[n], _remark(fit, n)] for n, v in fit.parameters.items()]
    if fit.converged and math.isfinite(fit.r0):
        rows.append(["R0", *fit._r0, "not identifiable" * math.isnan(fit._r0[1])])
    return rows


def _verdict(fit: Fit) -> str:
    if not fit.converged:
        return "NOT CONVERGED: these values are not estimates."
    noise = "" if fit.noise_sd is None else f", noise sd {fit.noise_sd:.4g}"
    return (
        f"Converged, {fit._found.agreed} of {fit._found.tried} starts agreeing. "
        f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}{noise}."
    )


def fit_text(fit: Fit) -> str:
    table = text_table(_HEADER, _rows(fit))
    heading = "\n".join(textwrap.fill(line, 100) for line in (_title(fit), _held(fit)))
    return f"{heading}\n\n{table}\n\n{_verdict(fit)}"


def fit_html(fit: Fit) -> str:
    after = "".join(f"<p>{html.escape(line)}</p>" for line in (_verdict(fit), *fit.warnings))
    before = "".join(f"<p>{html.escape(line)}</p>" for line in (_title(fit), _held(fit)))
    return f"{before}{html_table(_HEADER, _rows(fit))}{after}"


def regions_text(by: str, fits: Mapping[str, Fit]) -> str:
    """One line for each region."""
    names = list(next(iter(fits.values())).parameters)
    header = [by, *(word for name in names for word in (name, "error")), "R0", "converged"]
    rows = [
        [
            str(region),
            *(x for name in names for x in (fit.parameters[name], fit.standard_errors[name])),
            fit.r0 if fit.converged else None,
            "yes" if fit.converged else "NO",
        ]
        for region, fit in fits.items()
    ]
    return text_table(header, rows)


def _future(forecast: Any, rows: int) -> list[dict[str, Any]]:
    """The rows of a forecast after the first `rows` of each series, as plain values."""
    future = forecast[forecast.groupby("series").cumcount().to_numpy() >= rows]
    is_dated = future.index.name == "date"
    times = future.index.strftime("%Y-%m-%d") if is_dated else future.index
    values = future.drop(columns="observed").to_dict("records")
    return [{"time": time, **row} for time, row in zip(times, values, strict=True)]


def tables_text(fit: Fit, region: str, intervals: Any = None, forecast: Any = None) -> str:
    """The tables that were asked for, each after a blank line."""
    text, of = "", f" for {cell(region)}" if region else ""
    if intervals is not None:
        table = text_table(("", *intervals.columns), intervals.itertuples())
        text += f"\n95% intervals{of}\n{table}\n"
    if forecast is not None:
        header = ("series", "time", "expected", "lower", "upper")
        rows = _future(forecast, len(fit._found.problem.record.times))
        table = text_table(header, ([row[key] for key in header] for row in rows))
        text += f"\nForecast{of}, with 95% intervals for the counts\n{table}\n"
    return text


def document(fit: Fit, intervals: Any = None, forecast: Any = None) -> dict[str, Any]:
    """What `jaxepi fit --json` prints."""
    r0, r0_error = fit._r0 if fit.converged else (None, None)
    result = {
        "converged": fit.converged,
        "parameters": fit.parameters,
        "standard_errors": fit.standard_errors,
        "r0": r0,
        "r0_standard_error": r0_error,
        "unidentifiable": fit.unidentifiable,
        "at_bound": fit.at_bound,
        "likelihood": fit.likelihood,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "sum_of_squares": fit.sum_of_squares,
        "noise_sd": fit.noise_sd,
        "origin": fit.origin,
        "warnings": fit.warnings,
    }
    if intervals is not None:
        result["intervals"] = intervals.to_dict("index")
    if forecast is not None:
        result["forecast"] = _future(forecast, len(fit._found.problem.record.times))
    return result
