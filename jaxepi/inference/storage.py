"""Fits as versioned JSON."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.errors import InputError
from jaxepi.core.host.files import PathLike, read_bytes, write_text
from jaxepi.core.host.text import decode
from jaxepi.formats.building import from_document
from jaxepi.formats.describing import to_document
from jaxepi.formats.document import check_format
from jaxepi.inference.fitting import plan_of
from jaxepi.inference.objective import Point
from jaxepi.inference.observation.observations import Record
from jaxepi.inference.optimize.multistart import Found
from jaxepi.inference.posterior import Problem, lanes_of
from jaxepi.inference.result import Fit
from jaxepi.inference.uncertainty import wald as curvature
from jaxepi.inference.unknowns import space_of

FORMAT = 1
MOST_BYTES = 64_000_000


def _listed(values: Any) -> Any:
    """Nested lists, with null for whatever is not finite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values.astype(object), np.asarray(None)).tolist()


def save(fit: Fit, path: PathLike, *, overwrite: bool) -> None:
    problem, point, converged, agreed, tried, shape = fit._found
    plan, space, record = problem.plan, problem.space, problem.record
    guesses = space.natural(space.guess)
    unknowns = {
        name: {
            "estimate": fit.parameters[name],
            "standard_error": _listed(fit.standard_errors[name]),
            "fits_far_away": bool(shape.far[i]),
            "guess": guesses[i],
            "bounds": _listed([space.low[i], space.high[i]]),
            "prior": plan.priors[i] and str(plan.priors[i]),
            "scale": "log" if space.logged[i] else space.scale[i],
        }
        for i, name in enumerate(plan.names)
    }
    document = {
        "format": FORMAT,
        "kind": "fit",
        "converged": converged,
        "likelihood": plan.likelihood,
        "observe": fit.observe,
        "unknowns": unknowns,
        "model": to_document(fit.model, fit.init),
        "data": {
            "origin": fit.origin,
            "times": _listed(record.times),
            "opens": _listed(record.opens),
            "values": _listed(record.values.T),
            "baseline": _listed(record.baseline),
        },
        "optimum": {
            "coordinates": _listed(point.u),
            "loss": float(point.loss),
            "gradient": _listed(point.gradient),
            "information": _listed(point.curvature),
            "prior_information": _listed(point.firmness),
            "log_likelihood": fit.log_likelihood,
            "misfit": float(point.misfit),
            "sum_of_squares": fit.sum_of_squares,
        },
        "search": {"starts": tried, "agreed": agreed, "stiff": plan.stiff},
    }
    # One line for each part keeps the file short and still readable.
    parts = (f'  "{key}": {json.dumps(part, allow_nan=False)}' for key, part in document.items())
    write_text(path, "{\n" + ",\n".join(parts) + "\n}\n", overwrite=overwrite)


def load_fit(path: PathLike) -> Fit:
    """Reopen a fit from `Fit.save` or `jaxepi fit --out`. Nothing in the file is executed."""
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
        return Fit(_found(document))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {fault}. {remedy}") from None


def _array(table: dict[str, Any], key: str, *shape: int, blanks: bool = False) -> Any:
    values = np.array(table[key], float)
    if values.shape != shape or not (blanks or np.isfinite(values).all()):
        raise ValueError(f"{key!r} does not hold the numbers that it should")
    return values


def _record(data: dict[str, Any], columns: tuple[str, ...]) -> Record:
    origin, rows = data["origin"], len(data["times"])
    times, opens = _array(data, "times", rows), _array(data, "opens", rows)
    if np.any(np.diff(times) <= 0) or np.any(opens > times) or opens.min() < 0:
        raise ValueError("its times are out of order")
    return Record(
        columns,
        np.datetime64(origin, "D") if isinstance(origin, str) else float(origin),
        times,
        opens,
        _array(data, "values", len(columns), rows, blanks=True).T,
        _array(data, "baseline", len(columns), blanks=True),
    )


def _found(document: dict[str, Any]) -> Found:
    model, init = from_document(document["model"])
    observe, unknowns, search = document["observe"], document["unknowns"], document["search"]
    priors = {name: entry["prior"] for name, entry in unknowns.items() if entry["prior"]}
    plan = plan_of(model, observe, list(unknowns), document["likelihood"], priors)
    if plan.names != tuple(unknowns):
        raise ValueError("its unknowns are not those of its model")
    rows = []
    for entry in unknowns.values():
        logged, (low, high) = entry["scale"] == "log", entry["bounds"]
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        rows.append(
            (logged, *map(float, (1 if logged else entry["scale"], low, high, entry["guess"])))
        )
    space = space_of(*zip(*rows, strict=True))
    plan = dataclasses.replace(
        plan, logged=tuple(space.logged.tolist()), stiff=bool(search["stiff"])
    )
    y0 = np.asarray(inputs.initial_state(model, init))
    record = _record(document["data"], tuple(observe.values()))
    optimum, size = document["optimum"], len(rows)
    point = Point(
        _array(optimum, "coordinates", size),
        _array(optimum, "loss"),
        _array(optimum, "gradient", size),
        _array(optimum, "information", size, size),
        _array(optimum, "prior_information", size),
        _array(optimum, "misfit"),
        _array(optimum, "sum_of_squares"),
        np.zeros(0),
    )
    problem = Problem(plan, model, y0, space, record, observe)
    far = np.array([entry["fits_far_away"] is True for entry in unknowns.values()])
    shape = curvature.examine([problem], lanes_of(point, None))[0].with_far(far)
    converged = document["converged"] is True
    return Found(problem, point, converged, int(search["agreed"]), int(search["starts"]), shape)
