"""Fitting a model to data."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.values import checked_count, checked_seed, is_traced, require_float64
from jaxepi.inference import likelihoods, unknowns
from jaxepi.inference.layout import Plan, taken_apart
from jaxepi.inference.observation import observations as records
from jaxepi.inference.observation import quantities as observables
from jaxepi.inference.optimize.multistart import Search, search
from jaxepi.inference.posterior import Problem
from jaxepi.inference.priors import parse as parse_prior
from jaxepi.inference.result import Fit

MOST_STARTS = 100_000
_plans: dict[Any, Plan] = {}


def fit(
    model: Model,
    init: inputs.Init,
    data: Any,
    *,
    observe: Mapping[str, str],
    free: str | Sequence[str],
    likelihood: str = "normal",
    bounds: Mapping[str, Any] | None = None,
    priors: Mapping[str, str] | None = None,
    origin: Any = None,
    interval: float | str | None = None,
    revisions: str = "drop",
    dumps: str = "keep",
    starts: int | None = None,
    seed: int = 0,
    optimizer: Any = None,
    steps: int | None = None,
) -> Any:
    """Estimate the `free` values by maximum likelihood, or by the posterior mode under `priors`.

    Many starts run side by side. Each takes Optax steps, and then damped Newton steps on the
    Fisher information J'WJ, where J is the slope of the expected values and W holds one over the
    variance of each count. The inverse of that matrix gives the standard errors.

    - `model`, `init`: the values to hold, and first guesses of those that are free.
    - `data`: a path, a DataFrame, a dictionary of arrays or `Cases`. A dictionary of such tables
      is fitted as one batch, and gives a dictionary of fits; `init` may then go by region too.
    - `observe`: from each quantity to its column. A quantity is arithmetic on compartments,
      parameters, `incidence(flow)`, `cumulative(flow)` and the fitted share `reporting`.
    - `free`: parameters, starting values, schedules, or parts such as `"beta.times[0]"`.
    - `likelihood`: `"normal"`, `"lognormal"`, `"poisson"` or `"negative_binomial"`.
    - `bounds`, `priors`: by name, as in `(0.1, 2)` and `"lognormal(0.2, 0.5)"`.
    - `origin`: the date or number at which the model starts from `init`. By default it is the
      first row's time, or for incidence the opening of the first reporting interval.
    - `interval`: the time that a count of new cases covers, or `"previous"` for the time since
      the row before. It is needed only if the rows are unevenly spaced.
    - `revisions`, `dumps`: the rules of `review_counts`.
    - `starts`, `seed`: by default rounds of 16 starts, until they agree. `starts=1` is the guess.
    - `optimizer`, `steps`: an Optax optimiser in place of Adam, and how many steps it takes.

    >>> import jaxepi as je
    >>> school = je.models.boarding_school()
    >>> found = je.fit(je.models.SIR(), {"S": 762, "I": 1}, school,
    ...                observe={"I": "infected"}, free=["beta", "gamma"])
    >>> round(found.parameters["beta"], 4), found.converged
    (1.6666, True)
    """
    require_float64("Fitting")
    model = inputs.with_arrays(model)
    how = _search(starts, seed, optimizer, steps)
    if is_traced((model, dict(init) if isinstance(init, Mapping) else None)):
        raise InputError("fit cannot run under jit, vmap or grad. Pass a dictionary of regions.")
    regions = data if (is_batch := records.is_regions(data)) else {None: data}
    y0s = _starting_states(model, init, list(regions))
    free = list(free) if isinstance(free, Iterable) and not isinstance(free, str) else [free]
    plan = _remembered_plan(model, observe, free, likelihood, priors)
    limits = unknowns.by_unknown(model, plan.names, bounds, "bounds")
    columns, rules = tuple(observe.values()), {"revisions": revisions, "dumps": dumps}
    labels = [f"{name}: " if is_batch else "" for name in regions]

    problems, spaces = [], {}
    for table, y0, label in zip(regions.values(), y0s, labels, strict=True):
        cases = records.as_cases(table, columns)
        options = {"origin": origin, "interval": interval, "rules": rules, "label": label}
        record = records.record_of(cases, columns, plan.series, plan.likelihood, **options)
        if record.count <= len(plan.names):
            raise InputError(
                f"{label}{record.count} values cannot settle {len(plan.names)} unknowns. "
                "Give more data, or free fewer."
            )
        if (key := (id(y0), record.times[-1])) not in spaces:
            counts = (len(plan.paths), len(plan.shares))
            spaces[key] = unknowns.build(model, y0, plan.names, counts, limits, plan.priors, key[1])
        if not problems:
            plan = dataclasses.replace(plan, logged=tuple(spaces[key].logged.tolist()))
        problems.append(Problem(plan, model, y0, spaces[key], record, dict(observe)))
    if len(lengths := {problem.rows for problem in problems}) > 1:
        problems = [dataclasses.replace(p, least_rows=max(lengths)) for p in problems]

    fits = [Fit(found) for found in search(problems, how)]
    if not is_batch and not np.isfinite(fits[0]._found.point.loss):
        raise SolveError(fits[0].warnings[0])
    for label, result in zip(labels, fits, strict=True):
        for message in result.warnings:
            warn(label + message)
    return dict(zip(regions, fits, strict=True)) if is_batch else fits[0]


def _remembered_plan(model: Model, *request: Any) -> Plan:
    """`plan_of`, which takes as long as a small fit, once for each structure and request."""
    skeleton, arrays = taken_apart(model)
    key = (skeleton, tuple(getattr(array, "shape", None) for array in arrays), repr(request))
    is_plain = all(isinstance(part, dict | list | str | None) for part in request)
    if not is_plain or (plan := _plans.get(key)) is None:
        if len(_plans) >= 128:
            _plans.clear()
        plan = _plans[key] = plan_of(model, *request)
    return plan


def plan_of(model: Model, observe: Any, free: Any, likelihood: Any, priors: Any) -> Plan:
    """The plan, with `logged` still to be filled in."""
    is_mapping = isinstance(observe, Mapping) and observe
    if not is_mapping or not all(isinstance(column, str) for column in observe.values()):
        raise InputError('observe must map quantities to columns, as in {"I": "infected"}.')
    likelihood = likelihoods.checked(likelihood)
    series = tuple(observables.parse(model, text) for text in observe)
    shares, dispersions = observables.names_of(series, "share"), ()
    if likelihood == "negative_binomial":
        name = "dispersion" if "dispersion" not in model.parameters else "count_dispersion"
        dispersions = (name,) if len(series) == 1 else tuple(f"{name}[{q}]" for q in observe)
    free = unknowns.free_paths(model, free, (*shares, *dispersions))
    names = (*free, *shares, *dispersions)
    texts = unknowns.by_unknown(model, names, priors, "priors")
    parsed = tuple(parse_prior(name, texts[name]) if name in texts else None for name in names)
    return Plan(taken_apart(model)[0], series, likelihood, free, shares, dispersions, (), parsed)


def _starting_states(model: Model, init: Any, regions: list[Any]) -> list[np.ndarray]:
    by_region = (
        regions != [None]
        and isinstance(init, Mapping)
        and any(key in regions for key in init)
        and all(isinstance(value, Mapping) for value in init.values())
        and not all(paths.split(str(key)).name in model.compartments for key in init)
    )
    if not by_region:
        return [np.asarray(inputs.gathered(model, init))] * len(regions)
    if missing := [region for region in regions if region not in init]:
        raise InputError(f"init has no entry for {missing[0]!r}. Give one for each region.")
    return [np.asarray(inputs.gathered(model, init[region])) for region in regions]


def _search(starts: Any, seed: Any, optimizer: Any, steps: Any) -> Search:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be such as optax.adam(0.05), not {optimizer!r:.60}.")
    return Search(
        None if starts is None else checked_count("starts", starts, 1, MOST_STARTS),
        checked_seed(seed),
        optimizer,
        None if steps is None else checked_count("steps", steps, 0, 10**7),
    )
