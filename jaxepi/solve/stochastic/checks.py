"""What can be refused before a stochastic run begins, with the names of what is wrong."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core import dynamics, events, inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.model import Model
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.stochastic import jumps
from jaxepi.solve.stochastic.chain import NEGATIVE_DUST
from jaxepi.solve.stochastic.methods import MOST_STEPS, Method
from jaxepi.solve.system import Totals

Values = dict[str, np.ndarray]

# Of a sweep's members, and of the times in its span, so many are tried.
_MEMBERS, _TIMES = 8, 5
# The estimate of an exact run's events is given up after so many steps.
_ROUGH_STEPS = 20_000
# How much the rates may exceed those at the states and times that were tried.
_SAFETY = 4


def check(
    model: Model,
    y0: Float[ArrayLike, " state"],
    ts: Float[ArrayLike, " time"],
    method: Method,
    values: Mapping[str, ArrayLike] | None = None,
    paths: int = 1,
) -> None:
    """Raise an `InputError` if the run has no meaning, or would not end in reasonable time.

    `values` are those of a sweep's members, or of a sample of them, and `paths` counts all paths.
    Rates are tried at a few states, so a path can still meet a fault later, and fail.
    """
    y0, ts = np.asarray(y0, float), np.asarray(ts, float)
    values = {name: np.ravel(np.asarray(v, float)) for name, v in (values or {}).items()}
    _check_start(model, y0, values)
    _check_reactions(model, method)
    _check_noise(model, method)
    if method.dt and (ts[-1] - ts[0]) / method.dt > MOST_STEPS:
        raise InputError(f"dt = {method.dt:g} makes billions of steps. Use a longer one.")
    some = {name: v[np.linspace(0, len(v) - 1, _MEMBERS).astype(int)] for name, v in values.items()}
    probe = _probe(model, y0, ts, some)
    _check_rates(model, y0, probe)
    if method.dt:
        _warn_of_long_steps(model, probe, method.dt)
    elif _may_be_long(model, some, _SAFETY * probe.busiest * (ts[-1] - ts[0]), method, paths):
        _check_events(model, y0, ts, some, method, paths)


def _check_start(model: Model, y0: np.ndarray, values: Values) -> None:
    people, units = structure.people(model), jumps.units(model)
    starts = dict(zip(structure.state_names(model), np.where(people, y0, 0)[:, None], strict=True))
    for path, value in values.items():
        if inputs.is_start(model, path) and people[where := inputs.entries(model, path)].all():
            names = np.ravel(np.array(structure.state_names(model))[where])
            starts = {name: x for name, x in starts.items() if name not in names} | {path: value}
    for name, value in starts.items():
        unit = units.get(paths.split(name).name)
        individuals = value / (unit or 1)
        excess = np.abs(individuals - np.round(individuals))
        if (wrong := value[excess > (1e-9 * individuals if unit else 0)]).size:
            remedy = "Round it, or list a compartment that is not people in `environment`"
            if unit:
                remedy = f"Its flows move it in steps of {unit:g}, so give a multiple of that"
            elif all(x.max() <= 1 for x in starts.values()):
                remedy = (
                    "These look like proportions: multiply them by the size of the population, "
                    "and check that the rates hold for counts"
                )
            raise InputError(
                f"A stochastic run counts whole people, but {name} starts at {wrong[0]:.15g}. "
                f"{remedy}."
            )
        if individuals.max() > 2**53:
            raise InputError(f"{name} starts at {value.max():g}, too many to count exactly.")


def _check_reactions(model: Model, method: Method) -> None:
    for jump in jumps.jumps_of(model) if method.name == "binomial" else ():
        if list(jump.takes.values()) not in ([], [1]):
            flow = structure.flows_of(model)[jump.flows[0]]
            taken = " and ".join(f"{number:g} from {name}" for name, number in jump.takes.items())
            raise InputError(
                f"Each event of {flow.reaction or flow.name!r} takes {taken}, but in a binomial "
                'step people leave one by one. Use stochastic="exact".'
            )


def _check_noise(model: Model, method: Method) -> None:
    for flow, size in method.noise:
        if not jumps.noisy(model, flow):
            raise unknown_name(
                "flow", flow, dict.fromkeys(f.name for f in structure.flows_of(model))
            )
        if isinstance(size, str) and size not in model.parameters:
            raise unknown_name("parameter", size, model.parameters)
        if isinstance(size, str) and paths.shape_of(model.parameters[size]):
            raise InputError(f"The noise on {flow} is shared by all groups. Give {size} one value.")


class _Probe(NamedTuple):
    """Each flow's rates at the start, and in a `state` with a few more in every compartment.

    `short` has them where one compartment of that state lacks one of the number that a jump takes.
    `busiest` is the total rate if every compartment held the whole population.
    """

    first: Float[np.ndarray, "member flow group"]
    state: Float[np.ndarray, "member state"]
    usual: Float[np.ndarray, "member time flow group"]
    short: dict[tuple[str, float], Float[np.ndarray, "member time flow group"]]
    busiest: float


@eqx.filter_jit
def _rates(
    model: Model, y0: Array, values: dict[str, Array], times: Array, changes: Array
) -> tuple[Array, Array, Array]:
    """`first` and `state`, and the rates with each row of `changes` set where it is not NaN."""

    def of_member(values: dict[str, Array]) -> tuple[Array, Array, Array]:
        own, start = inputs.assign(model, y0, values)

        def rates(t: Array, y: Array) -> Array:
            return jnp.stack([jumps.gross_rate(f).ravel() for f in dynamics.evaluate(own, t, y)])

        is_trigger = structure.mask(model, [trigger.name for trigger in events.triggers(model)])
        state = start + np.where(is_trigger, 0, 3 + np.arange(len(y0)) % 7)
        at_each = jax.vmap(jax.vmap(rates, (0, None)), (None, 0))
        return (
            rates(times[0], start),
            state,
            at_each(times, jnp.where(jnp.isnan(changes), state, changes)),
        )

    return jax.vmap(of_member, axis_size=_MEMBERS if values else 1)(values)


def _probe(model: Model, y0: np.ndarray, ts: np.ndarray, values: Values) -> _Probe:
    units, people = jumps.units(model), structure.people(model)
    taken = list(dict.fromkeys(x for jump in jumps.jumps_of(model) for x in jump.takes.items()))
    changes = [np.full(len(y0), np.nan), np.where(people, y0[people].sum(), np.nan)]
    changes += [np.where(structure.mask(model, [c]), n - units.get(c, 1), np.nan) for c, n in taken]
    times = np.linspace(ts[0], ts[-1], _TIMES)
    given = jax.device_put((y0, values, times, np.array(changes)))
    first, state, rates = jax.device_get(_rates(model, *given))
    usual, full, *short = np.moveaxis(rates, 1, 0)
    busiest = float(np.abs(full).sum(axis=(-1, -2)).max())
    return _Probe(first, state, usual, dict(zip(taken, short, strict=True)), busiest)


def _check_rates(model: Model, y0: np.ndarray, probe: _Probe) -> None:
    flows = structure.flows_of(model)
    for jump in jumps.jumps_of(model):
        flow, rate = flows[lead := jump.flows[0]], probe.first[:, lead]
        if flow.source:
            rate = np.where(
                np.isnan(rate) & (y0[structure.mask(model, [flow.source])] == 0), 0, rate
            )
        if (wrong := rate[~(np.isfinite(rate) & (rate >= NEGATIVE_DUST))]).size:
            remedy = (
                "Write a net flow as two, one each way"
                if wrong[0] < 0
                else "Look for a division by 0"
            )
            raise InputError(
                f"The flow {flow.name!r} starts at the rate {wrong[0]:g}, but an event needs a "
                f"finite rate of 0 or more. {remedy}."
            )
        for source, number in jump.takes.items():
            if np.any(probe.short[source, number][:, :, lead] > 0):
                state = "is empty" if number == 1 else f"holds fewer than {number:g}"
                enough = source if number == 1 else f"floor({source} / {number:g})"
                raise InputError(
                    f"The flow {flow.name!r} would go on taking from {source} when it {state}. "
                    "Make its rate vanish there: write it per head, or multiply it by "
                    f"min({enough}, 1)."
                )
        often = [probe.usual[:, :, i] / flows[i].batch for i in jump.flows]
        if not all(np.allclose(x, often[0], 1e-9, 0, equal_nan=True) for x in often[1:]):
            raise InputError(
                f"The flows of the reaction {flow.reaction!r} do not happen equally often, so they "
                "cannot be one event. Give each the same rate, times its batch."
            )


def _warn_of_long_steps(model: Model, probe: _Probe, dt: float) -> None:
    paces, flows = {}, structure.flows_of(model)
    for jump in jumps.jumps_of(model):
        for source in jump.takes:
            size = probe.state[:, None, structure.mask(model, [source])]
            rate = probe.usual[:, :, jump.flows[0]] / flows[jump.flows[0]].batch
            paces[source] = paces.get(source, 0) + rate / size
    # A short campaign may empty a compartment fast, so the lowest pace over time is what counts.
    fastest = {name: pace.min(axis=1).max() for name, pace in paces.items()}
    if fastest and (pace := fastest[name := max(fastest, key=fastest.__getitem__)]) * dt > 1:
        stay = dt / -math.expm1(-pace * dt)
        warn(
            f"dt = {dt:g} is longer than the mean stay in {name}, {1 / pace:.3g}. Nobody leaves in "
            f"the step that they arrive in, so that stay becomes {stay:.3g}. Use a shorter dt, or "
            'stochastic="exact".'
        )


def _may_be_long(model: Model, values: Values, bound: float, method: Method, count: int) -> bool:
    """Whether an estimate is worth its compiling. `bound` holds for a closed population."""
    grows = events.pulses(model) or not all(jump.takes for jump in jumps.jumps_of(model))
    if grows or model.environment or any(inputs.is_start(model, name) for name in values):
        return math.isfinite(method.max_events)
    return not (bound < method.events_of_one_path and bound * count < method.max_events)


@eqx.filter_jit
def _expected_events(model: Model, y0: Array, ts: Array, values: dict[str, Array]) -> Array:
    """How many events the differential equations expect of each member, or NaN."""
    flows, leading = structure.flows_of(model), [jump.flows[0] for jump in jumps.jumps_of(model)]
    starts = jnp.broadcast_to(y0[:, None], (len(y0), _MEMBERS if values else 1))
    names = tuple(dict.fromkeys(flows[i].name for i in leading))
    totals = Totals(names)
    run = solve_tile(model, starts, ts, values, rtol=1e-3, totals=totals, max_steps=_ROUGH_STEPS)
    return jnp.abs(run.ys[-1, len(y0) :]).sum(axis=0)


def _check_events(
    model: Model, y0: np.ndarray, ts: np.ndarray, values: Values, method: Method, count: int
) -> None:
    expected = np.asarray(_expected_events(model, *jax.device_put((y0, ts[[0, -1]], values))))
    if not (expected := expected[np.isfinite(expected)]).size:
        return
    remedy = (
        'Use stochastic="binomial" with a step dt, whose cost does not grow with the population'
    )
    if expected.max() > method.events_of_one_path:
        raise InputError(
            f"An exact path would take about {expected.max():.2g} events, one after another. The "
            f"limit is {method.events_of_one_path:.2g}, a twentieth of max_events. {remedy}, or "
            "raise max_events."
        )
    if count * expected.mean() > method.max_events:
        raise InputError(
            f"{count:,} exact paths would take about {count * expected.mean():.2g} events, and the "
            f"limit is {method.max_events:.2g}. {remedy}, or fewer replicates, or raise max_events."
        )
