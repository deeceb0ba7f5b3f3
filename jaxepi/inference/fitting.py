"""Fitting a model to data: from the user's arguments to a posterior for each region."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Required, TypedDict, TypeVar, Unpack, cast, overload

import numpy as np
import optax

from jaxepi.core import inputs, paths, skeleton, switches
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.values import checked_count, checked_seed, is_traced, require_float64
from jaxepi.data import Cases
from jaxepi.inference import unknowns
from jaxepi.inference.layout import ORIGIN, Layout
from jaxepi.inference.observation import likelihoods, observations, series
from jaxepi.inference.observation.likelihoods import Likelihood
from jaxepi.inference.observation.observations import Moment, Observations, Source
from jaxepi.inference.observation.reporting import Reporting
from jaxepi.inference.optimize.multistart import SearchOptions, search
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.priors import parse as parse_prior
from jaxepi.inference.progress import StatusLine
from jaxepi.inference.result import Fit
from jaxepi.inference.uncertainty import identifiability, wald
from jaxepi.inference.unknowns import Limits
from jaxepi.solve.stochastic.methods import as_method

MOST_STARTS = 100_000
_T = TypeVar("_T")
_layouts: dict[Hashable, Layout] = {}


class _FitArguments(TypedDict, total=False):
    observe: Required[series.Observe]
    free: Required[str | Sequence[str]]
    likelihood: str
    bounds: Mapping[str, Limits] | None
    priors: Mapping[str, str] | None
    origin: "Moment | None"
    interval: float | str | None
    revisions: str
    dumps: str
    count: str | None
    per: str | None
    shared: str | Sequence[str]
    pooled: str | Sequence[str]
    starts: int | None
    seed: int
    optimizer: optax.GradientTransformation | None
    steps: int | None
    progress: bool
    stochastic: str | None
    dt: float | None
    noise: Mapping[str, float | str] | None
    max_events: float | None
    particles: int | None


@overload
def fit(model: Model, init: inputs.Init, data: Source, **options: Unpack[_FitArguments]) -> Fit: ...
@overload
def fit(
    model: Model, init: inputs.Init, data: "Mapping[_T, Source]", **options: Unpack[_FitArguments]
) -> dict[_T, Fit]: ...
def fit(
    model: Model,
    init: inputs.Init,
    data: "Source | Mapping[_T, Source]",
    *,
    observe: series.Observe,
    free: str | Sequence[str],
    likelihood: str = "normal",
    bounds: Mapping[str, Limits] | None = None,
    priors: Mapping[str, str] | None = None,
    origin: "Moment | None" = None,
    interval: float | str | None = None,
    revisions: str = "drop",
    dumps: str = "keep",
    count: str | None = None,
    per: str | None = None,
    shared: str | Sequence[str] = (),
    pooled: str | Sequence[str] = (),
    starts: int | None = None,
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    progress: bool = True,
    stochastic: str | None = None,
    dt: float | None = None,
    noise: Mapping[str, float | str] | None = None,
    max_events: float | None = None,
    particles: int | None = None,
) -> Fit | dict[_T, Fit]:
    """Estimate the `free` values: the maximum of log p(data | values) + log p(values).

    Many starts run side by side. Each takes Optax steps, and then Levenberg-Marquardt steps on
    the Fisher information J'WJ, where J is the slope of the expected values and W holds one over
    the variance of each count. The inverse of that matrix gives the standard errors. Whatever
    drifts or is pooled is integrated out, by Laplace's method on a Kalman smoother.

    With `stochastic` the flows are random, and the likelihood is that of `particle_filter`.
    Iterated filtering finds its peak, and a quadratic through filters round the peak refines that
    and gives the standard errors. The result is a `StochasticFit`.

    - `model`, `init`: the values to hold, and first guesses of those that are free.
    - `data`: a path, a DataFrame, a dictionary of arrays or `Cases`. A dictionary of such tables
      is fitted as one batch, and gives a dictionary of fits; `init` may then go by region too.
    - `observe`: from each quantity to its column, its list of replicate columns, or a `Reporting`.
      A quantity is arithmetic on compartments, parameters, `incidence(flow)`, `cumulative(flow)`
      and the fitted share `reporting`.
    - `free`: parameters, starting values, schedules, parts such as `"beta.times[0]"`, a
      `RandomWalk`, or `"origin"`: when the model starts, counted from the first row.
    - `likelihood`: `"normal"`, `"lognormal"`, `"poisson"`, `"negative_binomial"` or `"robust"`.
    - `bounds`, `priors`: by name, as in `(0.1, 2)` and `"lognormal(0.2, 0.5)"`.
    - `origin`: the date or number at which the model starts from `init`. By default it is the
      first row's time, or for incidence the opening of the first reporting interval.
    - `interval`: the time that a count of new cases covers, or `"previous"` for the time since
      the row before. It is needed only if the rows are unevenly spaced.
    - `revisions`, `dumps`: the rules of `review_counts`.
    - `count`, `per`: as in `read_cases`, to count the rows of a line list by this date column.
    - `shared`, `pooled`: the free values that all regions have in common, and those that they
      draw from a common distribution. The rest are separate.
    - `starts`, `seed`: by default rounds of 16 starts, until they agree. `starts=1` is the guess.
    - `optimizer`, `steps`: an Optax optimiser in place of Adam, and the most steps that it takes.
    - `progress`: whether a fit that takes over ten seconds reports on standard error.
    - `stochastic`, `dt`, `noise`, `max_events`: as in `simulate`. `starts` is then 4 by default,
      and `steps` counts the passes of iterated filtering, 40 by default.
    - `particles`: of a stochastic fit. By default the search has 2,000, and the rest as many as
      keep a filter's standard deviation below 0.8, up to 32,000.

    >>> import jaxepi as je
    >>> school = je.models.boarding_school()
    >>> found = je.fit(je.models.SIR(), {"S": 762, "I": 1}, school,
    ...                observe={"I": "infected"}, free=["beta", "gamma"])
    >>> round(found.parameters["beta"], 4), found.converged
    (1.6666, True)
    """
    require_float64("Fitting")
    model, status = inputs.with_arrays(model), StatusLine("fit", progress)
    how = _search_options(starts, seed, optimizer, steps, status)
    if stochastic is None and (dt, noise, max_events, particles) != (None,) * 4:
        raise InputError(
            "dt, noise, max_events and particles belong to a stochastic fit. Add "
            'stochastic="binomial" (--stochastic binomial), or leave them out.'
        )
    if is_traced((model, dict(init) if isinstance(init, Mapping) else None)):
        raise InputError("fit cannot run under jit, vmap or grad. Pass a dictionary of regions.")
    is_batch, shared, pooled = observations.is_regions(data), _names(shared), _names(pooled)
    regions = cast("Mapping[_T, Source]", data if is_batch else {None: data})
    if (shared or pooled) and not is_batch:
        raise InputError(
            "Only regions can share or pool a value. Give a dictionary of tables, or --by COLUMN."
        )
    (bounds, walk_bounds), (priors, walk_priors) = (
        _apart(model, bounds, "bounds"),
        _apart(model, priors, "priors"),
    )
    layout = _remembered_layout(
        model, series.reportings(observe), _names(free), likelihoods.named(likelihood), priors
    )
    reading = {"origin": origin, "interval": interval, "free_origin": layout.free_origin}
    reading["rules"] = {"revisions": revisions, "dumps": dumps}
    columns = series.columns(layout.series)
    labels = [f"{name}: " if is_batch else "" for name in regions]
    tables = [
        observations.observations_of(
            observations.as_cases(table, columns, count, per), layout.series, label=label, **reading
        )
        for table, label in zip(regions.values(), labels, strict=True)
    ]
    y0s = _starting_states(model, init, list(regions))
    posteriors = _posteriors(layout, model, y0s, tables, bounds, origin)

    switches.check(model, np.array([0, max(table.times[-1] for table in tables)]))

    with status:
        if stochastic is not None:
            if shared or pooled or walk_bounds or walk_priors or optimizer is not None:
                raise InputError(
                    "A stochastic fit takes each region by itself, with no drift and no optimizer. "
                    "Leave out shared, pooled, optimizer, and bounds or priors on a step."
                )
            from jaxepi.inference.stochastic.fitting import FilterSettings, fit_by_filtering

            request = FilterSettings.of(
                as_method(stochastic, dt, noise, max_events), particles, how
            )
            fits = [fit_by_filtering(posterior, request) for posterior in posteriors]
        elif shared or pooled or _drifts(layout, model):
            if layout.free_origin:
                raise InputError(
                    "The origin cannot be free in a fit that drifts or joins regions. Free the "
                    "starting number of infected in its place."
                )
            if (starts, optimizer, steps) != (None, None, None):
                warn("starts, optimizer and steps have no effect on a fit that drifts or joins.")
            from jaxepi.inference.drift.fitting import fit_jointly

            named: dict[Hashable, Posterior] = dict(zip(regions, posteriors, strict=True))
            fits = fit_jointly(named, shared, pooled, walk_bounds, walk_priors, status)
        else:
            for name in (*walk_bounds, *walk_priors):
                raise InputError(f"{name} has bounds or a prior, but nothing drifts. Leave it out.")
            fits = _separate(posteriors, labels, how)
    if not is_batch and not np.isfinite(fits[0]._estimate.point.loss):
        raise SolveError(fits[0]._caveats[0])
    for label, result in zip(labels, fits, strict=True):
        for message in result._caveats:
            warn(label + message)
    return dict(zip(regions, fits, strict=True)) if is_batch else fits[0]


def _separate(posteriors: list[Posterior], labels: list[str], how: SearchOptions) -> list[Fit]:
    """Fit each region by itself, with nothing that drifts."""
    size = len(posteriors[0].layout.names)
    for posterior, label in zip(posteriors, labels, strict=True):
        if (count := posterior.data.count) <= size:
            raise InputError(
                f"{label}{count} values cannot settle {size} unknowns. "
                "Give more data, or free fewer."
            )
    by_times = {one.data.times.tobytes() + one.data.opens.tobytes(): one for one in posteriors}
    if len(lengths := {one.lengths for one in by_times.values()}) > 1:
        most = tuple(np.max(list(lengths), axis=0).tolist())
        posteriors = [dataclasses.replace(one, least_lengths=most) for one in posteriors]
    found = search(posteriors, how)
    walds = wald.examine([estimate for estimate, _ in found])
    return [
        Fit(estimate, identifiability.probed(estimate, normal, ends.point))
        for (estimate, ends), normal in zip(found, walds, strict=True)
    ]


def _drifts(layout: Layout, model: Model) -> bool:
    """Whether any path is to be estimated. One that was fitted before, and is not free, is held."""
    free = {paths.split(path).name for path in layout.paths}
    walks = {n: v for n, v in model.parameters.items() if isinstance(v, RandomWalk)}
    reports = (one.reporting for one in layout.series)
    return any("drifting" in (one.share, one.weekday) for one in reports) or any(
        name in free or not np.size(walk.values) for name, walk in walks.items()
    )


def _names(given: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _apart(
    model: Model, given: Mapping[str, _T] | None, what: str
) -> tuple[dict[str, _T], dict[str, _T]]:
    """The bounds or priors of plain unknowns, and those of a step size or a spread of regions."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"The {what} must be a dictionary, with an entry for each name.")
    plain, others = {}, {}
    for name, value in (given or {}).items():
        is_other = str(name).endswith((".step", ".shared_step", ".sd")) or unknowns.is_walk_setting(
            model, name
        )
        (others if is_other else plain)[name] = value
    return plain, others


def _remembered_layout(
    model: Model,
    observe: Mapping[str, Reporting],
    free: tuple[str, ...],
    likelihood: Likelihood,
    priors: Mapping[str, str],
) -> Layout:
    """`layout_of`, which takes as long as a small fit, once for each structure and request."""
    key = (skeleton.split(model)[0], tuple(observe.items()), likelihood, repr((free, priors)))
    if (layout := _layouts.get(key)) is None:
        if len(_layouts) >= 128:
            _layouts.clear()
        layout = _layouts[key] = layout_of(model, observe, free, likelihood, priors)
    return layout


def layout_of(
    model: Model,
    observe: Mapping[str, Reporting],
    free: Sequence[str],
    likelihood: Likelihood,
    priors: Mapping[str, str],
) -> Layout:
    """Read what is observed and what is free against the model."""
    free_origin = ORIGIN in free and ORIGIN not in (*model.parameters, *model.compartments)
    observed = series.parse(model, observe, likelihood)
    implied = Layout(skeleton.split(model)[0], observed, (), free_origin)
    layout = dataclasses.replace(implied, paths=unknowns.free_paths(model, free, implied.names))
    if not layout.solved:
        unknowns.free_paths(model, (), ())
    texts = unknowns.by_unknown(model, layout.names, priors, "priors")
    parsed = tuple(parse_prior(n, texts[n]) if n in texts else None for n in layout.names)
    return dataclasses.replace(layout, priors=parsed)


def _posteriors(
    layout: Layout,
    model: Model,
    y0s: Sequence[np.ndarray],
    tables: Sequence[Observations],
    bounds: Mapping[str, Limits],
    origin: "Moment | None",
) -> list[Posterior]:
    """Regions with the same starting state and span get the same unknowns, and so share tiles."""
    limits = unknowns.by_unknown(model, layout.names, bounds, "bounds")
    built, posteriors = {}, []
    for y0, data in zip(y0s, tables, strict=True):
        key = (y0.tobytes(), data.times[-1], layout.free_origin and id(data))
        if key not in built and layout.free_origin:
            own = dict(limits)
            if isinstance(ends := own.get(ORIGIN), list | tuple):
                own[ORIGIN] = [
                    e if isinstance(e, int | float | None) else _time(data, e) for e in ends
                ]
            guess = None if origin is None else _time(data, origin)
            built[key] = unknowns.build(layout, model, y0, data, own, guess)
        elif key not in built:
            built[key] = unknowns.build(layout, model, y0, data, limits)
        posteriors.append(Posterior(layout, model, y0, built[key], data))
    return posteriors


def _time(data: Observations, moment: Moment) -> float:
    """A date or a number of the table, counted from the data's origin."""
    return -float(Cases(np.array([data.origin]), np.zeros((1, 0)), ()).model_time(moment)[0])


def _starting_states(model: Model, init: Mapping, regions: list[Hashable]) -> list[np.ndarray]:
    by_region = (
        regions != [None]
        and isinstance(init, Mapping)
        and any(key in regions for key in init)
        and all(isinstance(value, Mapping) for value in init.values())
        and not all(paths.split(str(key)).name in inputs.compartment_names(model) for key in init)
    )
    if not by_region:
        return [np.asarray(inputs.gathered(model, init))] * len(regions)
    if missing := [region for region in regions if region not in init]:
        raise InputError(f"init has no entry for {missing[0]!r}. Give one for each region.")
    return [np.asarray(inputs.gathered(model, init[region])) for region in regions]


def _search_options(
    starts: int | None,
    seed: int,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
    status: StatusLine,
) -> SearchOptions:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be such as optax.adam(0.05), not {optimizer!r:.60}.")
    return SearchOptions(
        None if starts is None else checked_count("starts", starts, 1, MOST_STARTS),
        checked_seed(seed),
        optimizer,
        None if steps is None else checked_count("steps", steps, 0, 10**7),
        status,
    )
