"""Showing a fit as text, HTML and JSON."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxepi.analysis import frozen
from jaxepi.core import inputs, paths
from jaxepi.inference.stochastic.result import StochasticFit
from jaxepi.report.model import shown_value
from jaxepi.report.tables import cell, html_table, text_table

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.inference.result import Fit
    from jaxepi.inference.stochastic.filtered import Filtered
    from jaxepi.inference.stochastic.passes import Filter

_HEADER = ("", "estimate", "standard error", "")
_RT_ROWS = 12


def _chance(filter_: Filter) -> str:
    method = filter_.method
    jumps = f"binomial steps of {method.dt:.4g}" if method.dt else "exact events"
    noise = "".join(f", noise {cell(size)} on {flow}" for flow, size in method.noise)
    return f"With chance: {jumps}{noise}, {filter_.particles:,} particles, seed {filter_.seed}."


def _with_error(value: float, error: float) -> str:
    return f"{value:.2f}" + f" (Monte Carlo error {error:.2g})" * math.isfinite(error)


def filtered_text(found: Filtered) -> str:
    posterior, table = found._filter.posterior, found.diagnostics()
    pairs = ", ".join(f"{one.text} to {one.reporting}" for one in posterior.layout.series)
    sizes = table["effective_sample_size"].to_numpy()
    value = _with_error(found.log_likelihood, found.log_likelihood_error)
    lines = [
        f"{posterior.model.name} filtered by {pairs}: {posterior.data.count} values",
        _chance(found._filter),
        f"{'COLLAPSED: not an estimate. ' * bool(found.collapsed)}Log-likelihood {value}, from "
        f"{len(found.log_likelihoods)} replicate(s).",
        f"Least effective sample size: {sizes.min():,.0f}, at {found._moments[sizes.argmin()]}.",
    ]
    return _wrapped([*lines, *found.warnings])


def _heading(fit: Fit) -> list[str]:
    """What was fitted, and what was not, so that a default never goes unnoticed."""
    posterior = fit._estimate.posterior
    model, free = posterior.model, {paths.split(path).name for path in posterior.layout.paths}
    pairs = ", ".join(f"{quantity} to {column}" for quantity, column in fit.observe.items())
    lines = [
        f"{model.name} fitted by {pairs}: {posterior.data.count} values, "
        f"{fit.likelihood.replace('_', ' ')} likelihood, time 0 at {fit.origin}"
    ]
    if isinstance(fit, StochasticFit):
        lines.append(_chance(fit._filter))
    starts = {n: size for n, size in inputs.as_init(model, posterior.y0).items() if size.any()}
    values = {**model.parameters, **starts}
    held = [f"{name}={cell(shown_value(v))}" for name, v in values.items() if name not in free]
    lines.append(f"Held fixed: {', '.join(held) or 'nothing'}.")
    for one in posterior.layout.series:
        how = {k: v for k, v in one.reporting._written().items() if k not in ("column", "weekday")}
        if how:
            lines.append(f"{one.reporting}: {', '.join(f'{k} {v}' for k, v in how.items())}.")
    return [cell(line) for line in lines]


def _remark(fit: Fit, name: str) -> str:
    layout = fit._estimate.posterior.layout
    if name in layout.dispersions and fit.parameters[name] > 1e6:
        return "no noisier than Poisson"
    remarks = (("not identifiable", fit.unidentifiable), ("on a bound", fit.at_bound))
    said = [remark for remark, names in remarks if name in names]
    return ", ".join([f"at {fit.origin}"] * (name == "origin" and layout.free_origin) + said)


def _rows(fit: Fit) -> list[list[str | float]]:
    shown = [n for n in fit.parameters if n not in fit._estimate.posterior.layout.weekdays]
    rows = [[n, fit.parameters[n], fit.standard_errors[n], _remark(fit, n)] for n in shown]
    if fit.converged and math.isfinite(fit.r0):
        remarks = ["with the rates of time 0"] * frozen.depends_on_time(fit.model)
        remarks += ["not identifiable"] * math.isnan(fit._r0[1])
        rows.append(["R0", *fit._r0, ", ".join(remarks)])
    return rows


def _footing(fit: Fit, warnings: Iterable[str]) -> list[str]:
    if not fit.converged:
        return ["NOT CONVERGED: these values are not estimates.", *warnings]
    weeks = [
        f"Weekdays of {fit.observe[text]}: {', '.join(f'{d} {x:.2f}' for d, x in week.items())}."
        for text, week in fit.weekday_effects.items()
    ]
    _, _, _, agreed, tried = fit._estimate
    error = fit.log_likelihood_error if isinstance(fit, StochasticFit) else math.nan
    starts = f", {agreed} of {tried} starts agreeing" * (fit._refits or math.isfinite(error))
    noise = "".join(f", {n.replace('_', ' ', 1)} {sd:.4g}" for n, sd in fit._noise_sds.items())
    verdict = f"Log-likelihood {_with_error(fit.log_likelihood, error)}, AIC {fit.aic:.2f}{noise}."
    return [*map(cell, weeks), f"Converged{starts}. {verdict}", *warnings]


def _wrapped(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(cell(line), 100) for line in lines)


def fit_text(fit: Fit, with_warnings: bool = True) -> str:
    """Without the warnings, which a command has just shown, it still has what was assumed."""
    notes = fit.warnings if with_warnings else fit._estimate.posterior.data.assumptions
    table = text_table(_HEADER, _rows(fit))
    return f"{_wrapped(_heading(fit))}\n\n{table}\n\n{_wrapped(_footing(fit, notes))}"


def fit_html(fit: Fit) -> str:
    before, after = (
        "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        for lines in (_heading(fit), _footing(fit, fit.warnings))
    )
    return f"{before}{html_table(_HEADER, _rows(fit))}{after}"


def regions_text(by: str, fits: Mapping[str, Fit]) -> str:
    """One line for each region, then what the reader assumed."""
    first = next(iter(fits.values()))
    names = [n for n in first.parameters if n not in first._estimate.posterior.layout.weekdays]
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
    notes = ["R0 is with the rates of time 0."] * frozen.depends_on_time(
        first._estimate.posterior.model
    )
    notes += dict.fromkeys(
        n for fit in fits.values() for n in fit._estimate.posterior.data.assumptions
    )
    return f"{text_table(header, rows)}\n{_wrapped(notes)}".rstrip()


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    """The rows as plain values, each with its "time"."""
    index = table.index
    times = [str(time)[:10] for time in index] if index.name == "date" else index
    rows = table.to_dict("records")
    return [{"time": time, **row} for time, row in zip(times, rows, strict=True)]  # type: ignore[dict-item]


def _future(fit: Fit, forecast: pd.DataFrame) -> list[dict[str, object]]:
    return _records(forecast.loc[forecast.index > fit._last_time].drop(columns="observed"))


def tables_text(
    fit: Fit,
    region: str,
    intervals: pd.DataFrame | None = None,
    rt: pd.DataFrame | None = None,
    forecast: pd.DataFrame | None = None,
) -> str:
    """The tables that were asked for, each after a blank line."""
    text, of = "", f" for {cell(region)}" if region else ""
    if intervals is not None:
        table = text_table(("", *intervals.columns), intervals.itertuples())
        text += f"\n95% intervals{of}\n{table}\n"
    if rt is not None:
        every, header = math.ceil(len(rt) / _RT_ROWS), ("time", "estimate", "lower", "upper")
        rows = _records(rt)[::-every][::-1]
        table = text_table(header, ([row[key] for key in header] for row in rows))
        text += f"\nRt{of}, with its 95% band{' (--json has every row)' * (every > 1)}\n{table}\n"
    if forecast is not None:
        header = ("series", "time", "expected", "lower", "upper")
        table = text_table(header, ([row[key] for key in header] for row in _future(fit, forecast)))
        text += f"\nForecast{of}, with 95% intervals for the counts\n{table}\n"
    return text


def document(
    fit: Fit,
    intervals: pd.DataFrame | None = None,
    rt: pd.DataFrame | None = None,
    forecast: pd.DataFrame | None = None,
) -> dict[str, object]:
    """What `jaxepi fit --json` prints."""
    r0, r0_error = fit._r0 if fit.converged else (None, None)
    first = ("converged", "parameters", "standard_errors")
    rest = ("unidentifiable", "at_bound", "likelihood", "log_likelihood", "aic", "sum_of_squares")
    rest += ("noise_sd", "origin", "warnings", *["weekday_effects"] * bool(fit.weekday_effects))
    result = {name: getattr(fit, name) for name in first}
    result |= {"r0": r0, "r0_standard_error": r0_error, **{n: getattr(fit, n) for n in rest}}
    if isinstance(fit, StochasticFit):
        result |= fit.stochastic | {"particles": fit._filter.particles}
        result["log_likelihood_error"] = fit.log_likelihood_error
        result["filter"] = _records(fit.filtered.diagnostics())
        result["states"] = _records(fit.filtered.states())
    if intervals is not None:
        result["intervals"] = intervals.to_dict("index")
    if rt is not None:
        result["rt"] = _records(rt)
    if forecast is not None:
        result["forecast"] = _future(fit, forecast)
    return result
