"""Any model as the step from one report to the next, with one parameter left to drift.

The model runs at the size of its own starting state, so mass action and constant births keep their
meaning; reports are scaled to each region. The drift is measured by its effect, in growth per week.
That lets one set of defaults serve models whose parameters mean quite different things.
"""

import dataclasses
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis.reproduction.disease_free import returns
from jaxepi.analysis.reproduction.next_generation import check_infected
from jaxepi.core import dynamics, events, inputs, paths, stoichiometry, structure, switches
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model
from jaxepi.core.random_walk import RandomWalk
from jaxepi.inference.drift.effects import shifted
from jaxepi.inference.observation import quantities
from jaxepi.inference.observation.quantities import Observable

MOST_TRACKED = 64
MOST_SUBSTEPS = 200
# How far into a model's time its switches are looked for.
_LONGEST_WEEKS = 520
# The drifting parameter stays within this distance of its threshold, in its logarithm or logit.
_REACH = 2.5
# The share of the population that is infected where the model is linearised.
_TRACE = 1e-9

Rows = tuple[Array, ...]


class Transition(eqx.Module):
    """A `model` in which `parameter` drifts, and of which `observable` is reported.

    Attributes:
        tracked: the entries of the state that reports correct: the infected, and those between
            them and what is reported. The rest follow from the equations.
        start: the state before any infection.
        mode: the tracked entries in a steady outbreak that reports one unit in a period.
        infections: the infections behind that unit.
        threshold: the shift of the parameter at which an outbreak neither grows nor shrinks.
        slope: the shift that adds 1 to the growth of its logarithm in a week.
    """

    model: Model
    parameter: str = eqx.field(static=True)
    observable: Observable = eqx.field(static=True)
    tracked: tuple[int, ...] = eqx.field(static=True)
    start: Float[np.ndarray, " state"]
    period: Float[ArrayLike, ""]
    substeps: ArrayLike
    mode: Float[np.ndarray, " tracked"]
    infections: Float[ArrayLike, ""]
    threshold: Float[ArrayLike, ""]
    slope: Float[ArrayLike, ""]

    @property
    def population(self) -> ArrayLike:
        return structure.people(self.model) @ self.start

    def flows(
        self, t: ArrayLike, rows: Rows, shift: Array, factors: Mapping[str, Array]
    ) -> list[Flow]:
        """The flows with the parameter shifted, and with others multiplied by `factors`."""
        model, name = dynamics.at_time(self.model, t), self.parameter
        model = model._with({name: shifted(model.parameters[name], shift, model._bounds(name))})
        scaled = {
            n: jnp.clip(model.parameters[n] * f, *model._bounds(n)) for n, f in factors.items()
        }
        return dynamics.evaluate_rows(model._with(scaled), t, rows)

    def counted(self, flows: list[Flow]) -> Rows:
        """The rate of each count in the observable."""
        return tuple(
            sum(stoichiometry.named_rate(flows, f).ravel()[i] for f in t.flows for i in t.entries)
            for t in self.observable.terms
            if t.kind == "incidence"
        )  # pyright: ignore[reportReturnType]

    def reported(self, t: ArrayLike, y: Float[Array, " state"], counts: Rows) -> Float[Array, ""]:
        """The observable, from the state at the end of a period and the counts within it."""
        model, remaining, values = dynamics.at_time(self.model, t), iter(counts), {}
        for term in self.observable.terms:
            if term.kind == "incidence":
                values[term.name] = next(remaining)
            elif term.kind == "state":
                values[term.name] = sum(y[i] for i in term.entries)
            else:
                values[term.name] = paths.get(model, term.name) if term.kind == "parameter" else 1.0
        return self.observable.formula.evaluate(values)

    def advance(
        self,
        t: Array,
        y: Float[Array, "state lane"],
        growth: Float[Array, " lane"],
        factors: Mapping[str, Array],
    ) -> tuple[Float[Array, "state lane"], Float[Array, " lane"]]:
        """The state a period after `t`, and what is reported, by the classical Runge-Kutta method.

        `growth` is the drift: the weekly growth that it would give with everyone susceptible.
        """
        names, h = self.model.compartments, self.period / self.substeps

        def one(y: Array, shift: Array) -> tuple[Array, Array]:
            def slope(t: Array, values: Rows) -> Rows:
                flows = self.flows(t, values[: len(names)], shift, factors)
                return *stoichiometry.net_change(names, flows), *self.counted(flows)

            def substep(i: Array, values: Rows) -> Rows:
                total, k = values, None
                for node, weight in ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
                    at = values if k is None else _moved(values, k, node * h)
                    k = slope(t + (i + node) * h, at)
                    total = _moved(total, k, weight * h)
                return tuple(jnp.maximum(value, 0) for value in total)

            counts = [jnp.zeros_like(shift) for t in self.observable.terms if t.kind == "incidence"]
            rows = y.reshape(structure.shape(self.model))
            ends = jax.lax.fori_loop(0, self.substeps, substep, (*rows, *counts))
            y = stoichiometry.flatten(ends[: len(names)])
            return y, self.reported(t + self.period, y, ends[len(names) :])

        shift = self.threshold + jnp.clip(growth * self.slope, -_REACH, _REACH)
        return jax.vmap(one, in_axes=(1, 0), out_axes=(1, 0))(y, jnp.asarray(shift))

    def corrected(
        self, y: Float[Array, "state lane"], logs: Float[Array, "tracked lane"]
    ) -> Float[Array, "state lane"]:
        """`y` with new logarithms of its tracked entries, and with as many people as before."""
        people, new = structure.people(self.model), dict(zip(self.tracked, logs, strict=True))
        rows = [jnp.exp(new[i]) if i in new else y[i] for i in range(len(y))]
        before, after = (sum(x[i] for i in np.flatnonzero(people)) for x in (y, rows))
        return jnp.stack(
            [x * before / after if p else x for x, p in zip(rows, people, strict=True)]
        )


def _moved(values: Rows, slopes: Rows, time: ArrayLike) -> Rows:
    return tuple(value + time * slope for value, slope in zip(values, slopes, strict=True))


def _tracked(model: Model, observable: Observable) -> tuple[int, ...]:
    flows, names = structure.flows_of(model), model.compartments
    links = [(f.source, f.target) for f in flows if f.source and f.target and not f.infection]
    size = structure.size(model) // len(names)
    upstream = {f.source for f in flows if f.name in quantities.flows_in([observable])}
    upstream |= {names[i // size] for t in observable.terms if t.kind == "state" for i in t.entries}
    susceptible = {f.source for f in flows if f.infection}
    downstream = set(model.infected)
    for _ in names:
        downstream |= {b for a, b in links if a in downstream} - susceptible
        upstream |= {a for a, b in links if b in upstream - susceptible}
    chosen = set(model.infected) | (upstream & downstream)
    return tuple(np.flatnonzero(structure.mask(model, chosen)).tolist())


def _uninfected(model: Model, init: inputs.Init | None) -> np.ndarray:
    if init is None:
        sources = [f.source for f in structure.flows_of(model) if f.infection and f.source]
        if len(sources := set(sources) - set(model.infected)) != 1:
            raise InputError(f"Say who is susceptible in {model.name}: give init (--init S=1e6).")
        init = dict.fromkeys(sources, 1e6)
    y = np.array(inputs.gathered(model, init)).reshape(len(model.compartments), -1)
    ill = np.isin(model.compartments, model.infected)[:, None]
    y = (np.where(ill, 0, y) + returns(model) @ np.where(ill, y, 0)).ravel()
    if not y[structure.people(model)].any():
        raise InputError('The starting state is empty. Give its size in init, as in {"S": 1e6}.')
    return y


@eqx.filter_jit
def _linearised(step: Transition, shift: Array) -> tuple[Array, Array, Array]:
    """The slopes in the state of its change, of the report, and of the infections in a period."""

    def outputs(y: Array) -> tuple[Array, Array, Array]:
        flows = step.flows(0.0, tuple(y.reshape(structure.shape(step.model))), shift, {})
        counts = tuple(rate * step.period for rate in step.counted(flows))
        change = stoichiometry.flatten(stoichiometry.net_change(step.model.compartments, flows))
        new = stoichiometry.named_rate(flows, "infection").sum() * step.period
        return change, step.reported(0.0, y, counts), new

    infected = structure.mask(step.model, step.model.infected)
    return jax.jacfwd(outputs)(step.start + _TRACE * step.population * infected)


@eqx.filter_jit
def _infections(model: Model, y: Array) -> Array:
    flows = dynamics.evaluate(model, 0.0, y)
    return stoichiometry.new_infections(model.compartments, flows).sum()


def _transmission(model: Model, start: np.ndarray) -> str:
    """The parameter that is a `RandomWalk`, or else the one that moves infections most."""
    if walks := [name for name, v in model.parameters.items() if isinstance(v, RandomWalk)]:
        if len(walks) > 1:
            raise InputError(f"A forecast lets one parameter drift, not {walks}. Name it as drift.")
        return walks[0]
    now, y = dynamics.at_time(model, 0.0), start + 1e-6 * start.sum()

    def effect(name: str) -> tuple[float, bool]:
        halved = now._with({name: jax.device_put(np.asarray(now.parameters[name]) / 2)})
        is_free = math.isinf(model._bounds(name)[1]) and np.ndim(now.parameters[name]) < 2
        return round(-float(_infections(halved, y)) / max(whole, 1e-300), 6), is_free

    whole = float(_infections(now, y))
    return max(model.parameters, key=effect)


def _warn_of_short_changes(model: Model, step: float, span: float) -> None:
    switches.check(model, np.array([0.0, span]))
    if (gap := np.diff(switches.between(model, 0.0, span)).min(initial=np.inf)) < step:
        warn(
            f"The rates of {model.name} switch twice within {gap:.3g}. A forecast takes fixed "
            f"steps of {step:.3g}, and so short a change is missed or overweighted. Spread it out."
        )


def transition(
    model: Model,
    init: inputs.Init | None,
    drift: str | None,
    quantity: str,
    period: float,
    week: float,
) -> Transition:
    """Calibrate a model. `period` and `week` are in its unit of time; `forecast` has the rest."""
    structure.check_single(model := inputs.with_arrays(model))
    check_infected(model)
    events.refuse(model, "A forecast")
    observable, start = quantities.parse(model, quantity), _uninfected(model, init)
    if observable.has("cumulative"):
        raise InputError(f"Forecasts are of new counts, not {quantity}. Observe incidence(...).")
    if drift is not None and drift not in model.parameters:
        raise unknown_name("parameter", drift, model.parameters)
    drift, tracked = drift or _transmission(model, start), _tracked(model, observable)
    if len(tracked) > MOST_TRACKED:
        raise InputError(
            f"{model.name} has {len(tracked)} infected states, and a forecast follows at most "
            f"{MOST_TRACKED}. Use fewer groups or stages."
        )
    blank = map(np.asarray, (period, 1, np.zeros(len(tracked)), 1.0, 0.0, 1.0))
    step = Transition(model, drift, observable, tracked, start, *blank)
    infected = np.flatnonzero(structure.mask(model, model.infected))

    def growth(shift: float) -> float:
        slopes = np.asarray(_linearised(step, jax.device_put(shift))[0])[np.ix_(infected, infected)]
        return week * np.real(np.linalg.eigvals(np.nan_to_num(slopes))).max()

    low, high = -30.0, 30.0
    if (is_rising := growth(high) > 0) == (growth(low) > 0):
        raise InputError(
            f"No value of {drift} turns an outbreak of {model.name} from decline to growth. Name "
            "the transmission rate as drift (--drift), and give it a value above 0."
        )
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if (growth(middle) > 0) == is_rising else (middle, high)
    change, report, new = (np.asarray(x) for x in _linearised(step, jax.device_put(low)))
    values, vectors = np.linalg.eig(change[np.ix_(tracked, tracked)])
    mode = np.abs(vectors[:, np.real(values).argmax()])
    unit, behind = report[list(tracked)] @ mode, new[list(tracked)] @ mode
    if not (unit > 0 and behind > 1e-6 * np.abs(new).max()):
        raise InputError(
            f"{quantity} does not rise and fall with the infected of {model.name}. Observe new "
            "events, as in incidence(infection), or a compartment that people leave again."
        )
    if (
        substeps := math.ceil(period * np.abs(change.diagonal()).max(initial=np.abs(values).max()))
    ) > MOST_SUBSTEPS:
        raise InputError(
            f"{model.name} has a rate of over {MOST_SUBSTEPS} in a reporting period, too fast to "
            "forecast with. Check that its rates are per day, or leave out its shortest stage."
        )
    substeps = max(substeps, 1) + 1
    _warn_of_short_changes(model, period / substeps, _LONGEST_WEEKS * week)
    found = {
        "substeps": substeps,
        "mode": np.maximum(mode, 1e-9) / unit,
        "infections": behind / unit,
        "threshold": low,
        "slope": 0.02 / (growth(low + 0.01) - growth(low - 0.01)),
    }
    return dataclasses.replace(step, **{name: np.asarray(x) for name, x in found.items()})
