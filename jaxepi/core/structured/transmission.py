"""How infection passes in a model, read from its flows, for groups and stages to build on.

The flows are tried at random parameters, sizes and times, so what is found holds for the model's
form and still stands when a fit or a sweep moves its values. It is a check, not a proof.
"""

import functools
from collections.abc import Container, Iterable

import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.core import dynamics, paths, structure
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model
from jaxepi.core.values import is_traced

# Rates that differ by less than this share are taken as equal. It is above float32's rounding.
_SAME = 1e-4


def _rows(model: Model, y: Array) -> list[Array]:
    return [jnp.broadcast_to(size, structure.shape(model)[1:]) for size in y]


def _rates(model: Model, values: dict[str, Array], t: PyTree, y: PyTree) -> list[Array]:
    """Each flow's rate. A model with groups of its own has the same numbers in all of them."""
    values = {name: jnp.broadcast_to(v, model.parameters[name].shape) for name, v in values.items()}
    flows = dynamics.evaluate_rows(model._with(values), t, _rows(model, y))
    return [flow.rate.mean() if model.groups else flow.rate for flow in flows]


@eqx.filter_jit
def _in_trials(
    model: Model, values: PyTree, ts: np.ndarray, ys: Float[np.ndarray, "state trial compartment"]
) -> Float[Array, "state trial flow"]:
    each = jax.vmap(functools.partial(_rates, model))
    return jnp.stack(jax.vmap(each, (None, None, 0))(values, ts, ys), axis=-1)


def _exceeds(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one > other + _SAME * np.abs(other)


class TransmissionProbe:
    """The flows of a model without groups, at states that tell contacts from other causes."""

    def __init__(self, model: Model) -> None:
        rng, names = np.random.default_rng(0), model.compartments
        # The states tried grow with the compartments, so a large model has fewer trials of each.
        self.trials = trials = int(np.clip(100_000 // len(names) ** 2, 4, 32))
        self.values = {
            name: rng.uniform(0.05, 0.45, trials).clip(*model._bounds(name))
            for name in model.parameters
        }
        shapes = {n: paths.shape_of(v) if model.groups else () for n, v in model.parameters.items()}
        model = model._with({name: np.ones(shape) for name, shape in shapes.items()})
        # What is still traced is no parameter, but such as the weights of a neural network.
        self.model = jax.tree.map(
            lambda x: np.full(x.shape, 0.3, x.dtype) if is_traced(x) else x, model
        )
        self.flows = structure.flows_of(self.model)
        self.infections = [i for i, flow in enumerate(self.flows) if flow.infection]
        self.sources = {self.flows[i].source for i in self.infections}

        def only(chosen: Container[str | None]) -> np.ndarray:
            return np.array([name in chosen for name in names])

        scale = np.geomspace(0.1, 1e4, trials)[:, None]
        y = scale * rng.uniform(0.5, 1, (trials, len(names)))
        healthy = y * ~only(model.infected)
        self.states = {
            ("usual", None): y,
            ("healthy", None): healthy,
            ("unexposed", None): y * ~only(self.sources),
            **{("more", c): y + scale * only([c]) for c in names},
            **{("alone", c): healthy + y * only([c]) for c in model.infected},
            **{("trace", c): healthy + 1e-12 * y * only([c]) for c in model.infected},
        }
        ts = rng.permutation(np.append(0, np.geomspace(0.01, 5000, trials - 1)))
        with jax.ensure_compile_time_eval():
            rates = _in_trials(self.model, self.values, ts, np.array(list(self.states.values())))
        self.rates = dict(zip(self.states, np.asarray(rates), strict=True))

    def _rate(self, i: int, kind: str, compartment: str | None = None) -> np.ndarray:
        return self.rates[kind, compartment][:, i]

    def _per_head(self, i: int, kind: str, compartment: str | None = None) -> np.ndarray:
        source = self.model.compartments.index(str(self.flows[i].source))
        return self._rate(i, kind, compartment) / self.states[kind, compartment][:, source]

    def parameters(self, flows: Iterable[int]) -> tuple[str, ...]:
        """The parameters from which the rate of any of these flows is computed."""
        arguments = dict.fromkeys(self.values, 1.0), 0.0, np.ones(len(self.model.compartments))
        jaxpr = jax.make_jaxpr(functools.partial(_rates, self.model))(*arguments).jaxpr
        needed = {v for i in flows if isinstance(v := jaxpr.outvars[i], jex.Var)}
        for equation in reversed(jaxpr.eqns):
            if not needed.isdisjoint(equation.outvars):
                needed.update(v for v in equation.invars if isinstance(v, jex.Var))
        inputs = dict(zip(sorted(self.values), jaxpr.invars, strict=False))
        return tuple(name for name in self.values if inputs[name] in needed)

    def infectious(self) -> list[str]:
        """The infected compartments that add to some infection when no other is occupied."""
        return [
            name
            for name in self.model.infected
            if any(
                _exceeds(self._rate(i, "alone", name), self._rate(i, "healthy")).any()
                for i in self.infections
                if self.flows[i].source != name
            )
        ]

    def goes_on_alone(self, i: int) -> bool:
        """Whether an infection goes on with nobody to infect, as a relapse or an import does."""
        if (source := self.flows[i].source) not in self.model.infected:
            return bool((self._rate(i, "healthy") > 0).any())
        left = self._per_head(i, "trace", source)
        return bool((left > _SAME * np.abs(self._per_head(i, "usual"))).any())

    def spontaneous(self) -> list[Flow]:
        return [self.flows[i] for i in self.infections if self.goes_on_alone(i)]

    def is_background(self, i: int) -> bool:
        """Whether a flow takes the uninfected too, at the same rate per head, as death does."""
        own = self.flows[i]
        return any(
            np.allclose(self._per_head(j, "usual"), self._per_head(i, "usual"), _SAME, 0)
            for j, flow in enumerate(self.flows)
            if flow.target == own.target
            and flow.source not in (None, own.source, *self.model.infected)
        )

    def births(self) -> tuple[int, ...]:
        """The flows that add people, but for imported cases."""
        model = self.model
        others = (None, *model.environment, *structure.running_counts(model))
        return tuple(
            i
            for i, flow in enumerate(self.flows)
            if flow.source is None
            and flow.target not in others
            and (flow.target not in model.infected or not self.is_fixed(i))
        )

    def is_fixed(self, i: int) -> bool:
        """Whether a flow's rate is the same whatever the state."""
        rates = (self._rate(i, "more", name) for name in self.model.compartments)
        return all(np.array_equal(rate, self._rate(i, "usual")) for rate in rates)

    def driven_by_contact(self) -> list[Flow]:
        """The flows that are not marked either way, but have the form of an infection.

        Their rate per head grows with the infectious, and by more than with the uninfected, which
        sets them apart from crowding. With no source, they need both the exposed and the infected.
        """
        model, infectious = self.model, self.infectious()
        uninfected = [name for name in model.compartments if name not in model.infected]

        def is_driven(i: int) -> bool:
            if (source := self.flows[i].source) is None:
                stops = not (self._rate(i, "healthy").any() or self._rate(i, "unexposed").any())
                return stops and bool(self._rate(i, "usual").any())
            others = [
                self._per_head(i, "usual"),
                *(self._per_head(i, "more", c) for c in uninfected),
            ]
            grown = (self._per_head(i, "more", c) for c in infectious if c != source)
            return any(_exceeds(rate, np.max(others, axis=0)).any() for rate in grown)

        def written(y: Array) -> list[Flow]:
            state = State(
                dict(zip(model.compartments, _rows(model, y), strict=True)), model.environment
            )
            return list(model.flows(y[0], state))

        as_written = eqx.filter_eval_shape(written, np.ones(len(model.compartments)))
        return [
            flow
            for i, flow in enumerate(self.flows)
            if not flow.infection and as_written[i].infection is None and is_driven(i)
        ]

    def unequal_sources(self) -> tuple[str, ...]:
        """The compartments that can be infected, if they are not all as easily infected."""
        names = [str(name) for name in self.model.compartments if name in self.sources]
        risks = {name: np.zeros(self.trials) for name in names}
        for i in self.infections:
            if source := self.flows[i].source:
                risks[source] += self._per_head(i, "usual")
        table = np.array(list(risks.values()))
        return tuple(risks) if risks and _exceeds(table.max(0), table.min(0)).any() else ()
