"""Fits as versioned JSON, and the `[fit]` table of a model file."""

import dataclasses
import json
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.host.files import PathLike, read_bytes, write_text
from jaxepi.core.host.text import decode
from jaxepi.data.cases import plain_times
from jaxepi.formats.document import check_format, from_document, to_document
from jaxepi.formats.files import fit_table
from jaxepi.inference import priors
from jaxepi.inference.drift import result as drift
from jaxepi.inference.fitting import layout_of
from jaxepi.inference.observation import likelihoods
from jaxepi.inference.observation.observations import Observations
from jaxepi.inference.observation.reporting import Reporting
from jaxepi.inference.optimize.point import Point
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.result import Fit
from jaxepi.inference.stochastic import result as stochastic
from jaxepi.inference.uncertainty import wald
from jaxepi.inference.unknowns import Unknowns

FORMAT = 2
MOST_BYTES = 64_000_000
_OPTIONS = {
    "observe": list,
    "free": list | str,
    "likelihood": str,
    "bounds": dict,
    "priors": dict,
    "origin": object,
    "interval": int | float | str,
    "revisions": str,
    "dumps": str,
    "shared": list | str,
    "pooled": list | str,
}
_OBSERVE = ("quantity", "column", "likelihood", "delay", "weekday", "share", "completeness")
_RESTORED_BY = {"drift": drift.restore, "stochastic": stochastic.restore}

Document = dict[str, PyTree]


def fit_options(path: PathLike) -> Document:
    """The `[fit]` table of the model file at `path`, as arguments for `fit`.

    Write `je.fit(*je.load_model(path), data, **fit_options(path))`. Each `[[fit.observe]]` has a
    `quantity` and the arguments of `Reporting`. A file with no such table gives no arguments.
    """
    options = dict(fit_table(path))
    try:
        for name, value in options.items():
            if name not in _OPTIONS:
                raise unknown_name("key", name, _OPTIONS)
            if not isinstance(value, _OPTIONS[name]):
                form = " Write each series as [[fit.observe]]." * (name == "observe")
                raise InputError(f"{name} cannot be {value!r:.60}.{form}")
        if entries := options.get("observe"):
            options["observe"] = dict(map(_observed, entries))
            if len(options["observe"]) < len(entries):
                raise InputError("A quantity is observed twice. List its replicates as its column.")
    except InputError as error:
        raise InputError(f"In [fit] of {path}: {error}") from None
    return options


def _observed(entry: object) -> tuple[str, Reporting]:
    if (
        not isinstance(entry, dict)
        or "column" not in entry
        or type(entry.get("quantity")) is not str
    ):
        raise InputError("Each [[fit.observe]] needs a quantity and a column.")
    for name in entry.keys() - set(_OBSERVE):
        raise unknown_name("key", name, _OBSERVE)
    return entry["quantity"], Reporting(**{k: v for k, v in entry.items() if k != "quantity"})


def _listed(values: ArrayLike) -> PyTree:
    """Nested lists, with null for whatever is not finite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values.astype(object), np.asarray(None)).tolist()


def save(fit: Fit, path: PathLike, *, overwrite: bool) -> None:
    """The work of `Fit.save`."""
    posterior, point, converged, agreed, tried = fit._estimate
    layout, data = posterior.layout, posterior.data
    rows = zip(layout.names, posterior.unknowns.rows(), layout.priors, fit._wald.far, strict=True)
    unknowns = {
        name: {
            "estimate": fit.parameters[name],
            "standard_error": _listed(fit.standard_errors[name]),
            "fits_far_away": bool(far),
            "guess": guess,
            "bounds": _listed(np.array([low, high])),
            "prior": prior and str(prior),
            "scale": "log" if logged else scale,
        }
        for name, (logged, scale, low, high, guess), prior, far in rows
    }
    usual = [one.likelihood for one in layout.series if not one.reporting.likelihood]
    document = {
        "format": FORMAT,
        "kind": "fit",
        "converged": converged,
        "likelihood": usual[0].name if usual else "normal",
        "observe": {q: h if isinstance(h, str) else h._written() for q, h in fit.observe.items()},
        "unknowns": unknowns,
        "model": to_document(fit.model, fit.init),
        "data": {
            "origin": plain_times(np.array([data.origin]))[0],
            "times": _listed(data.times),
            "opens": _listed(data.opens),
            **{
                name: _listed(getattr(data, name).T)
                for name in ("values", "baseline", "completeness")
            },
            "warnings": data.warnings,
            "assumptions": data.assumptions,
        },
        "optimum": {
            "coordinates": _listed(point.u),
            "loss": float(point.loss),
            "gradient": _listed(point.gradient),
            "information": _listed(point.curvature),
            "prior_information": _listed(point.prior_curvature),
            "adjusted_information": _listed(fit._wald.information),
            "freedom": _listed(fit._wald.freedom),
            "log_likelihood": fit.log_likelihood,
            "squares": _listed(point.details["squares"]) if "squares" in point.details else None,
            "solver_steps": _listed(point.work),
        },
        "search": {
            "starts": tried,
            "agreed": agreed,
            "stiff": layout.stiff,
            "deep": layout.deep,
            "others": layout.others,
        },
        "drift": None,
        **fit._stored(),
    }
    # One line for each part keeps the file short and still readable.
    parts = (f'  "{key}": {json.dumps(part, allow_nan=False)}' for key, part in document.items())
    write_text(path, "{\n" + ",\n".join(parts) + "\n}\n", overwrite=overwrite, endings=[".json"])


def load_fit(path: PathLike) -> Fit:
    """Reopen what `Fit.save` or `jaxepi fit --out` wrote to `path`. Nothing is executed."""
    text = decode(read_bytes(path, MOST_BYTES, "a saved fit"), str(path))
    remedy = "Write one with `jaxepi fit --out FILE` or Fit.save."
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a saved fit: it is not JSON ({error}). {remedy}") from None
    if not isinstance(document, dict) or document.get("kind") != "fit":
        raise InputError(f"{path} is not a saved fit. {remedy}")
    check_format(document.get("format"), FORMAT, str(path))
    try:
        return _fit(_from_format_1(document) if document["format"] == 1 else document)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {fault}. {remedy}") from None


def _from_format_1(document: Document) -> Document:
    """Format 1 had one baseline for each series, one sum of squares, and a loss with an offset."""
    data, optimum, rows = document["data"], document["optimum"], len(document["data"]["times"])
    data["baseline"] = [[baseline] * rows for baseline in data["baseline"]]
    data |= {"completeness": [[1] * rows] * len(data["values"]), "warnings": [], "assumptions": []}
    optimum["loss"] -= optimum["misfit"] + optimum["log_likelihood"]
    optimum["squares"] = [optimum["sum_of_squares"]] + [0] * (len(data["values"]) - 1)
    optimum |= {"adjusted_information": None, "solver_steps": None}
    return document | {"search": document["search"] | {"others": [], "deep": False}, "drift": None}


def _array(table: Document, key: str, *shape: int, blanks: bool = False) -> np.ndarray:
    values = np.array(table[key], float)
    if values.shape != shape or not (blanks or np.isfinite(values).all()):
        raise ValueError(f"{key!r} does not hold the numbers that it should")
    return values


def _observations(data: Document, columns: tuple[str, ...]) -> Observations:
    origin, rows = data["origin"], len(data["times"])
    times, opens = _array(data, "times", rows), _array(data, "opens", rows)
    if np.any(np.diff(times) < 0) or np.any(opens > times):
        raise ValueError("its times are out of order")
    return Observations(
        columns,
        np.datetime64(origin, "D") if isinstance(origin, str) else float(origin),
        times,
        opens,
        _array(data, "values", len(columns), rows, blanks=True).T,
        _array(data, "baseline", len(columns), rows, blanks=True).T,
        _array(data, "completeness", len(columns), rows).T,
        tuple(map(str, data["warnings"])),
        tuple(map(str, data["assumptions"])),
    )


def _unknown(entry: Mapping[str, PyTree]) -> tuple[float, ...]:
    logged, (low, high) = entry["scale"] == "log", entry["bounds"]
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return logged, *map(float, (1 if logged else entry["scale"], low, high, entry["guess"]))


def _posterior(document: Document) -> Posterior:
    model, init = from_document(document["model"])
    unknowns, search = document["unknowns"], document["search"]
    observe = {
        text: Reporting(how) if isinstance(how, str) else Reporting(**how)
        for text, how in document["observe"].items()
    }
    free = [name for name in unknowns if name not in search["others"]]
    layout = dataclasses.replace(
        layout_of(model, observe, free, likelihoods.named(document["likelihood"]), {}),
        others=tuple(search["others"]),
        priors=tuple(e["prior"] and priors.parse(n, e["prior"]) for n, e in unknowns.items()),
        stiff=bool(search["stiff"]),
        deep=bool(search["deep"]),
    )
    data = _observations(document["data"], tuple(how.column for how in observe.values()))
    if layout.names != tuple(unknowns):
        raise ValueError("its unknowns are not those of its model")
    if data.opens.min() < 0 and not layout.free_origin:
        raise ValueError("its times are out of order")
    y0 = np.asarray(inputs.initial_state(model, init))
    return Posterior(layout, model, y0, Unknowns.of(map(_unknown, unknowns.values())), data)


def _fit(document: Document) -> Fit:
    posterior, optimum, search = _posterior(document), document["optimum"], document["search"]
    size, series = len(posterior.layout.names), len(posterior.layout.series)
    kind = next((key for key in _RESTORED_BY if document.get(key)), None)
    point = Point(
        _array(optimum, "coordinates", size),
        _array(optimum, "loss"),
        _array(optimum, "gradient", size),
        _array(optimum, "information", size, size),
        _array(optimum, "prior_information", size),
        _array(optimum, "solver_steps", blanks=True),
        details={} if kind else {"squares": _array(optimum, "squares", series)},
    )
    counts = int(search["agreed"]), int(search["starts"])
    estimate = Estimate(posterior, point, document["converged"] is True, *counts)
    known = None
    if optimum["adjusted_information"] is not None:
        freedom = math.inf if optimum["freedom"] is None else float(_array(optimum, "freedom"))
        known = [(_array(optimum, "adjusted_information", size, size), freedom)]
    far = np.array([entry["fits_far_away"] is True for entry in document["unknowns"].values()])
    normal = wald.examine([estimate], known)[0].with_far(far)
    return _RESTORED_BY[kind](estimate, normal, document[kind]) if kind else Fit(estimate, normal)
