"""The likelihood of a stochastic model at given values: from the user's arguments to a filter."""

from collections.abc import Mapping

import numpy as np

from jaxepi.core import inputs, paths, skeleton
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.model import Model
from jaxepi.core.values import (
    NON_NEGATIVE,
    UNIT_INTERVAL,
    checked_count,
    checked_seed,
    is_traced,
    one_number,
    require_float64,
)
from jaxepi.inference.layout import Layout
from jaxepi.inference.observation import likelihoods, observations, series
from jaxepi.inference.observation.observations import Moment, Source
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.progress import StatusLine
from jaxepi.inference.stochastic.filtered import Filtered
from jaxepi.inference.stochastic.passes import Filter, checked_particles
from jaxepi.inference.stochastic.program import Record
from jaxepi.inference.transforms import Transform
from jaxepi.inference.unknowns import Unknowns
from jaxepi.solve.stochastic.methods import as_method

MOST_REPLICATES = 1000


def particle_filter(
    model: Model,
    init: inputs.Init,
    data: Source,
    *,
    observe: series.Observe,
    stochastic: str,
    likelihood: str = "normal",
    parameters: Mapping[str, float] | None = None,
    dt: float | None = None,
    noise: Mapping[str, float | str] | None = None,
    max_events: float | None = None,
    particles: int = 10_000,
    replicates: int = 8,
    seed: int = 0,
    origin: "Moment | None" = None,
    interval: float | str | None = None,
    revisions: str = "drop",
    dumps: str = "keep",
    count: str | None = None,
    per: str | None = None,
    progress: bool = True,
) -> Filtered:
    """The log-likelihood of the data when the model's flows are random, and its hidden states.

    This is the bootstrap filter. From one report to the next each particle follows the model by
    chance. It is then weighed by w = p(report | its path), and the particles are resampled
    systematically. The product over the reports of the mean w is an unbiased estimate of the
    likelihood. Independent replicates run on every core, and their spread gives the Monte Carlo
    error. If the particles lose the data, a warning says when, and what to do.

    - `model`, `init`: the model, and its start in whole people.
    - `data`, `observe`, `likelihood`: as in `fit`, for one region. Nothing may drift.
    - `stochastic`, `dt`, `noise`, `max_events`: as in `simulate`. Binomial steps start afresh at
      each report, and at each lag of a delay.
    - `parameters`: the values that `fit` would estimate beside the model's own, such as
      `dispersion`, `noise_sd` and `reporting`. It may also change the model's, so a fit's
      `parameters` will do.
    - `particles`: in each of the `replicates`. The error falls as the root of either.
    - `seed`: of the random numbers. The result does not depend on the number of cores.
    - `origin`, `interval`, `revisions`, `dumps`, `count`, `per`, `progress`: as in `fit`.

    >>> import jaxepi as je
    >>> found = je.particle_filter(
    ...     je.models.SIR(beta=1.8, gamma=0.5), {"S": 762, "I": 1}, je.models.boarding_school(),
    ...     observe={"I": "infected"}, likelihood="negative_binomial",
    ...     parameters={"dispersion": 10}, stochastic="binomial", dt=0.1, particles=1000)
    >>> found.collapsed, found.log_likelihood_error < 0.2
    ((), True)
    """
    require_float64("A particle filter")
    method = as_method(stochastic, dt, noise, max_events)
    particles, seed = checked_particles(particles), checked_seed(seed)
    replicates = checked_count("replicates", replicates, 1, MOST_REPLICATES)
    model = inputs.with_arrays(model)
    if is_traced((model, parameters, dict(init) if isinstance(init, Mapping) else None)):
        raise InputError("particle_filter cannot run under jit, vmap or grad. Call it in a loop.")
    if observations.is_regions(data):
        raise InputError("particle_filter takes one table. Call it for each region.")
    if not isinstance(parameters, Mapping | None):
        raise InputError('parameters must be a dictionary, as in {"dispersion": 10}.')
    observed = series.parse(model, series.reportings(observe), likelihoods.named(likelihood))
    cases = observations.as_cases(data, series.columns(observed), count, per)
    rules = {"revisions": revisions, "dumps": dumps}
    table = observations.observations_of(
        cases, observed, origin=origin, interval=interval, rules=rules
    )
    posterior = posterior_at(model, init, observed, table, parameters or {})
    values = posterior.unknowns.guess
    filter_ = Filter(posterior, method, particles, seed)
    for message in filter_.check(replicates, values):
        warn(message)
    with StatusLine("particle_filter", progress) as status:
        done: list[None] = []

        def counted(record: Record) -> Record:
            done.append(None)
            status(f"{len(done)} of {replicates} replicates")
            return record

        found = Filtered(filter_, values, filter_.at([values] * replicates, 0, counted))
    for message in found._caveats:
        warn(message)
    return found


def posterior_at(
    model: Model,
    init: inputs.Init,
    observed: tuple[series.Series, ...],
    table: observations.Observations,
    parameters: Mapping[str, float],
) -> Posterior:
    """A posterior with nothing free. Its guess holds the `parameters` of the reporting."""
    layout = Layout(skeleton.split(model)[0], observed, ())
    layout = Layout(layout.skeleton, observed, (), others=tuple(layout.noise_sds))
    model, y0, values = _given(layout, model, np.array(inputs.gathered(model, init)), parameters)
    identity = Transform(np.zeros(len(values), bool), np.ones(len(values)))
    return Posterior(layout, model, y0, Unknowns(identity, *[values] * 5), table)


def _given(
    layout: Layout, model: Model, y0: np.ndarray, parameters: Mapping[str, float]
) -> tuple[Model, np.ndarray, np.ndarray]:
    """The model and its start with `parameters` in them, and the values of the layout's names."""
    known = [*layout.names, *model.parameters, *inputs.compartment_names(model)]
    changes = {}
    for name, value in parameters.items():
        if name in layout.names:
            continue
        if paths.split(str(name)).name not in known:
            raise unknown_name("name in parameters", name, known)
        if inputs.is_start(model, name):
            size = one_number(name, value, NON_NEGATIVE)
            y0 = np.asarray(inputs.assign(model, y0, {name: size})[1])  # type: ignore[arg-type]
        else:
            changes[name] = value
    if missing := [name for name in layout.names if name not in parameters]:
        example = {missing[0]: 0.5 if missing[0] in layout.shares else 10}
        raise InputError(
            f"The filter needs a value for {', '.join(missing)}. Give it as in "
            f"parameters={example}, or estimate it with fit(stochastic=...)."
        )
    values = [
        one_number(name, parameters[name], UNIT_INTERVAL if name in layout.shares else NON_NEGATIVE)
        for name in layout.names
    ]
    for name in (*layout.dispersions, *layout.noise_sds):
        if not parameters[name]:
            raise InputError(f"{name} is 0, but must be positive.")
    return model.replace(changes) if changes else model, y0, np.array(values, float)
