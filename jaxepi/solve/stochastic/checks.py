"""What can be refused before a stochastic run begins, with the names of what is wrong."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core import dynamics, events, inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.stochastic import jumps
from jaxepi.solve.stochastic.chain import NEGATIVE_DUST
from jaxepi.solve.stochastic.methods import MOST_STEPS, Method
from jaxepi.solve.system import Totals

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
    busiest = _check_rates(model, y0, ts, some)
    if method.name == "binomial" or math.isinf(method.max_events):
        return
    # The estimate takes seconds to compile, and a small closed population is far from the limit.
    is_closed = all(jump.takes for jump in jumps.jumps_of(model)) and not events.pulses(model)
    is_known = (
        is_closed and not model.environment and not any(inputs.is_start(model, n) for n in some)
    )
    most = _SAFETY * busiest * (ts[-1] - ts[0])
    if not (is_known and most < method.events_of_one_path and most * paths < method.max_events):
        _check_events(model, y0, ts, some, method, paths)


def _check_start(model: Model, y0: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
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


@eqx.filter_jit
def _rates(
    model: Model, y0: Array, values: dict[str, Array], times: Array, lowered: Array
) -> tuple[Float[Array, "member flow group"], Float[Array, "member time state flow group"]]:
    """The rates at the start, and in crowded states with the entries `lowered` that are not NaN."""

    def of_member(values: dict[str, Array]) -> tuple[Array, Array]:
        own, start = inputs.assign(model, y0, values)

        def rates(t: Array, y: Array) -> Array:
            return jnp.stack([jumps.gross_rate(f).ravel() for f in dynamics.evaluate(own, t, y)])

        is_trigger = structure.mask(model, [trigger.name for trigger in events.triggers(model)])
        crowded = start + np.where(is_trigger, 0, 3 + np.arange(len(y0)) % 7)
        states = jnp.where(jnp.isnan(lowered), crowded, lowered)
        at_each = jax.vmap(jax.vmap(rates, (None, 0)), (0, None))
        return rates(times[0], start), at_each(times, states)

    return jax.vmap(of_member, axis_size=_MEMBERS if values else 1)(values)


def _check_rates(model: Model, y0: np.ndarray, ts: np.ndarray, values: dict) -> float:
    """Gives the total rate if every compartment held the whole population."""
    flows, found, units = structure.flows_of(model), jumps.jumps_of(model), jumps.units(model)
    # The states that are one short of what some jump takes, after one with plenty of everything.
    short = list(dict.fromkeys(taken for jump in found for taken in jump.takes.items()))
    lowered = [
        np.where(structure.mask(model, [c]), n - units.get(c, 1), np.nan)
        for c, n in [("", 0), *short]
    ]
    lowered.append(np.where(structure.people(model), y0[structure.people(model)].sum(), np.nan))
    times = np.linspace(ts[0], ts[-1], _TIMES)
    first, probed = jax.device_get(_rates(model, y0, values, times, np.array(lowered)))
    starts = inputs.as_init(model, y0)
    for jump in found:
        flow, rate = flows[lead := jump.flows[0]], first[:, lead]
        is_empty = flow.source and np.isnan(rate) & (starts[flow.source].ravel() == 0)
        is_wrong = ~(np.isfinite(rate) & (rate >= NEGATIVE_DUST)) & ~np.asarray(is_empty, bool)
        if is_wrong.any():
            raise InputError(
                f"The flow {flow.name!r} starts at the rate {rate[is_wrong][0]:g}, but an event "
                "needs a finite rate of 0 or more. Write a net flow as two, one each way."
            )
        for source, number in jump.takes.items():
            if np.any(probed[:, :, 1 + short.index((source, number)), lead] > 0):
                state = "is empty" if number == 1 else f"holds fewer than {number:g}"
                raise InputError(
                    f"The flow {flow.name!r} would go on taking from {source} when it {state}. "
                    "Make its rate vanish there: write it per head, or multiply it by "
                    f"min({source}, 1)."
                )
        often = [probed[:, :, 0, i] / flows[i].batch for i in jump.flows]
        if not all(np.allclose(x, often[0], 1e-9, 0, equal_nan=True) for x in often[1:]):
            raise InputError(
                f"The flows of the reaction {flow.reaction!r} do not happen equally often, so they "
                "cannot be one event. Give each the same rate, times its batch."
            )
    return float(np.abs(probed[:, :, -1]).sum(axis=(-1, -2)).max())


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
    model: Model, y0: np.ndarray, ts: np.ndarray, values: dict, method: Method, count: int
) -> None:
    expected = np.asarray(_expected_events(model, y0, ts[[0, -1]], values))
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
