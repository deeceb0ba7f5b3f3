"""An epidemic as a state-space model: one stage of its walks, its equations and its reports."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.analysis.reproduction.effective import effective_number
from jaxepi.core import inputs, paths
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.skeleton import Skeleton
from jaxepi.inference.drift.effects import Pooled, Walk, shifted, weekday_name
from jaxepi.inference.drift.grid import StageData, counted
from jaxepi.inference.observation.reporting import weekday_factors
from jaxepi.inference.transforms import Transform, Values
from jaxepi.solve import system

if TYPE_CHECKING:
    from jaxepi.inference.observation.quantities import Operand
    from jaxepi.inference.observation.series import Series

# Six orthonormal patterns over the week that each sum to 0, so that no day is special.
CONTRASTS = np.sqrt(2 / 7) * np.cos(np.pi / 7 * np.outer(np.arange(7) + 0.5, np.arange(1, 7)))
_A = TypeVar("_A", np.ndarray, Array)
_NODES, _WEIGHTS = np.array([0, 1, 1, 2]) / 2, np.array([1, 2, 2, 1]) / 6


class Fixed(NamedTuple):
    """The model's arrays and the unknowns' scales."""

    arrays: PyTree
    scale: Float[Values, " unknown"]


class StageState(NamedTuple, Generic[_A]):
    """The compartments, running totals, each term's memory, the walks, and a region's offsets."""

    compartments: _A
    totals: _A
    memory: list[_A]
    walks: list[_A]
    offsets: _A


class StageOutput(NamedTuple):
    """A method of a stage. A bound method would differ from that of an equal stage, and so would
    be compiled again for each fit."""

    method: Callable[..., Array]
    stage: EpidemicStage

    def __call__(self, fixed: Fixed, data: StageData, given: Array) -> Array:
        return self.method(self.stage, fixed, data, given)


class _SolvedStage(NamedTuple):
    """A stage solved: `ends` holds the compartments after each cell, and `steps` each walk's
    position at its last step and its next."""

    state: StageState[Array]
    unknowns: dict[str, Array]
    model: Model
    steps: dict[Walk, tuple[Array, Array]]
    ends: Array
    windows: dict[Operand, Array]


@dataclasses.dataclass(frozen=True)
class EpidemicStage:
    """All that decides the compiled programs. Calling it advances one stage.

    The constants are the unknowns `names`, in their coordinates, and then the common steps of the
    walks. The noise is the walks' own steps, and then the region's offsets, which the first stage
    draws. Each cell takes `substeps` steps of the classical Runge-Kutta method, whose fixed steps
    keep the second derivatives that Laplace's method needs cheap.
    """

    skeleton: Skeleton
    shape: tuple[int, ...]
    series: tuple[Series, ...]
    paths: tuple[str, ...]
    names: tuple[str, ...]
    logged: tuple[bool, ...]
    walks: tuple[Walk, ...]
    pooled: tuple[Pooled, ...]
    memory: tuple[tuple[Operand, int], ...]
    length: float
    substeps: int

    @property
    def noise_sizes(self) -> list[str]:
        """For each entry of the noise, the unknown that is its standard deviation."""
        own = [walk.own for walk in self.walks if walk.own for _ in range(walk.size)]
        return own + [effect.sd for effect in self.pooled]

    @property
    def common_sizes(self) -> list[str]:
        """The same for a stage's common steps."""
        return [walk.common for walk in self.walks if walk.common for _ in range(walk.size)]

    @property
    def noises(self) -> int:
        return len(self.noise_sizes)

    @property
    def commons(self) -> int:
        return len(self.common_sizes)

    def blank(self) -> StageState[np.ndarray]:
        """A state of zeros. A walk that spans several stages keeps its last step too."""
        return StageState(
            np.zeros(math.prod(self.shape)),
            np.zeros(len(self._cumulative)),
            [np.zeros(length) for _, length in self.memory],
            [np.zeros(walk.size * min(walk.stride, 2)) for walk in self.walks],
            np.zeros(len(self.pooled)),
        )

    def unpacked(self, x: _A) -> StageState[_A]:
        """The parts of flat states, which lie along the last axis."""
        parts, tree = jax.tree.flatten(self.blank())
        cuts = itertools.pairwise(np.cumsum([0, *map(len, parts)]))
        return tree.unflatten([x[..., first:last] for first, last in cuts])

    def __call__(self, fixed: Fixed, data: StageData, given: Array) -> Array:
        course = self._solved(fixed, data, given)
        means = jnp.stack([self._mean(course, data, i) for i in range(len(self.series))], axis=1)
        return jnp.concatenate([*jax.tree.leaves(course.state), means.ravel()])

    def reproduction(self, fixed: Fixed, data: StageData, given: Array) -> Array:
        """The effective reproduction number at each row."""
        course = self._solved(fixed, data, given)

        def at(t: Values, cell: Values) -> Array:
            y = course.ends[jnp.argmax(cell)]
            return effective_number(self._model_at(course.model, course.steps, data, t), t, y)

        return jax.vmap(at)(data.times, data.cells)

    def drifting(self, fixed: Fixed, data: StageData, given: Array) -> Array:
        """At each row, the value of each drifting parameter and share."""
        course = self._solved(fixed, data, given)

        def at(t: Values) -> Array:
            walks = (walk for walk in self.walks if walk.kind != "weekday")
            return jnp.hstack([self._value(course, data, walk.name, t).ravel() for walk in walks])

        return jax.vmap(at)(data.times).ravel()

    def coordinates(self, fixed: Fixed, data: StageData, given: Array) -> Array:
        """The coordinates of the region's own unknowns, and then of each pooled one's centre."""
        own, u = self._solved(fixed, data, given).unknowns, given[-len(self.names) - self.commons :]
        u, pooled = list(u[: len(self.names)]), [self.names.index(p.name) for p in self.pooled]
        centres = [u[i] for i in pooled]
        for i in pooled:
            u[i] = (
                jnp.log(own[self.names[i]])
                if self.logged[i]
                else own[self.names[i]] / fixed.scale[i]
            )
        return jnp.stack(u + centres)

    @property
    def _cumulative(self) -> list[Operand]:
        return [term for term, _ in self.memory if term.kind == "cumulative"]

    def _solved(self, fixed: Fixed, data: StageData, given: Array) -> _SolvedStage:
        size = sum(map(len, jax.tree.leaves(self.blank())))
        x, u, g = jnp.split(given, [size, size + self.noises])
        state, is_first, count = self.unpacked(x), data.index == 0, len(self.names)
        natural = jnp.asarray(Transform(np.array(self.logged), fixed.scale).natural(g[:count]))
        unknowns = {name: natural[i] for i, name in enumerate(self.names)}
        own, common = iter(u), iter(g[count:])
        steps = {
            walk: self._stepped(walk, before, data.index, unknowns, own, common)
            for walk, before in zip(self.walks, state.walks, strict=True)
        }
        offsets = []
        for effect, offset, noise in zip(self.pooled, state.offsets, own, strict=True):
            offsets.append(jnp.where(is_first, unknowns[effect.sd] * noise, offset))
            unknowns[effect.name] = shifted(unknowns[effect.name], offsets[-1], effect.bounds)
        model = self.skeleton.join(fixed.arrays)
        model, y0 = inputs.assign(model, state.compartments, {p: unknowns[p] for p in self.paths})
        ends, counts = self._integrated(
            model, steps, data, jnp.where(is_first, y0, state.compartments)
        )

        windows, totals = {}, dict(zip(self._cumulative, state.totals, strict=True))
        for (term, _), earlier in zip(self.memory, state.memory, strict=True):
            tables = [counts[flow] for flow in term.flows] or [ends]
            cells = functools.reduce(operator.add, (t[:, i] for t in tables for i in term.entries))
            if term in totals:
                cells = totals[term] + jnp.cumsum(cells)
                totals[term] = cells[-1]
            windows[term] = jnp.concatenate([earlier, cells])
        after = StageState(
            ends[-1],
            jnp.array(list(totals.values()), float),
            [window[len(ends) :] for window in windows.values()],
            [jnp.concatenate(pair[walk.stride == 1 :]) for walk, pair in steps.items()],
            jnp.array(offsets, float),
        )
        return _SolvedStage(after, unknowns, model, steps, ends, windows)

    def _stepped(
        self,
        walk: Walk,
        before: Array,
        index: Values,
        unknowns: Mapping[str, Array],
        *noises: Iterator[Array],
    ) -> tuple[Array, Array]:
        last = before[-walk.size :]
        after = walk.persistence * last
        for step, noise in zip((walk.own, walk.common), noises, strict=True):
            if step:
                after += unknowns[step] * jnp.stack(list(itertools.islice(noise, walk.size)))
        if walk.stride == 1:
            return last, after
        is_due = index % walk.stride == 0
        return jnp.where(is_due, last, before[: walk.size]), jnp.where(is_due, after, last)

    def _between(
        self, walk: Walk, initial: Array, step: tuple[Array, Array], data: StageData, t: Values
    ) -> Array:
        """The straight line from a walk's last value to its next."""
        last, following = (shifted(initial, position[0], walk.bounds) for position in step)
        share = (t / self.length - data.index // walk.stride * walk.stride) / walk.stride
        return last + jnp.clip(share, 0, 1) * (following - last)

    def _model_at(
        self, model: Model, steps: Mapping[Walk, tuple[Array, Array]], data: StageData, t: Values
    ) -> Model:
        values = {
            walk.name: self._between(walk, model.parameters[walk.name].initial, step, data, t)
            for walk, step in steps.items()
            if walk.kind == "parameter"
        }
        return model._with(values) if values else model

    def _integrated(
        self, model: Model, steps: Mapping[Walk, tuple[Array, Array]], data: StageData, y0: Array
    ) -> tuple[Float[Array, "cell state"], dict[str, Float[Array, "cell group"]]]:
        """The compartments after each cell, and what passed along each observed flow in it."""
        flows = tuple(dict.fromkeys(flow for term, _ in self.memory for flow in term.flows))
        size, widths = len(y0), jnp.diff(data.edges)[:, None] / self.substeps
        starts = jnp.asarray(data.edges)[:-1, None] + widths * np.arange(self.substeps)

        def slope(t: Array, y: Array) -> Array:
            now = self._model_at(model, steps, data, t)
            rows = system.slopes(now, system.Totals(flows), t, system.rows_of(model, y))
            return jnp.concatenate([row.ravel() for row in rows])

        def runge_kutta(y: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            t, h = step

            # A loop, and nothing stored for the way back, compile several times sooner.
            @functools.partial(jax.checkpoint, prevent_cse=False)
            def evaluation(before: Array, node: Array) -> tuple[Array, Array]:
                # Times stay just inside the step, at whose ends a rate may jump.
                rise = h * slope(t + h * jnp.clip(node, 1e-8, 1 - 1e-8), y + node * before)
                return rise[:size], rise

            rises = jax.lax.scan(evaluation, jnp.zeros_like(y), _NODES)[1]
            change = jnp.sum(_WEIGHTS[:, None] * rises, axis=0)
            return y + change[:size], (y + change[:size], change[size:])

        every_step = starts.ravel(), jnp.broadcast_to(widths, starts.shape).ravel()
        ys, counts = jax.lax.scan(runge_kutta, y0, every_step)[1]
        counts = counts.reshape(*starts.shape, len(flows), math.prod(self.shape[1:])).sum(axis=1)
        return ys[self.substeps - 1 :: self.substeps], {
            f: counts[:, i] for i, f in enumerate(flows)
        }

    def _value(self, course: _SolvedStage, data: StageData, name: str, t: Values) -> Array:
        """A parameter or a share at a time of this stage."""
        if paths.split(name).name in course.model.parameters:
            value = paths.get(self._model_at(course.model, course.steps, data, t), name)
            return value(t) if isinstance(value, Schedule) else value
        for walk, step in course.steps.items():
            if walk.name == name:
                return self._between(walk, course.unknowns[name], step, data, t)
        return course.unknowns[name]

    def _mean(self, course: _SolvedStage, data: StageData, i: int) -> Float[Array, " row"]:
        """What series i is expected to report."""
        series, walks = self.series[i], {walk.name: walk for walk in self.walks}
        values: dict[str, Values] = {
            term.name: weights @ course.windows[term]
            for term, weights in zip(counted(series), data.weights[i], strict=True)
        }

        for term in series.observable.terms:
            if term.name not in values:
                value = functools.partial(self._value, course, data, term.name)
                values[term.name] = jax.vmap(value)(data.times)
        mean = (
            series.observable.formula.evaluate(values) + data.baseline[:, i]
        ) * data.completeness[:, i]
        if not series.weekdays:
            return mean
        factors = jnp.stack(weekday_factors([course.unknowns[name] for name in series.weekdays]))
        if walk := walks.get(weekday_name(series)):
            factors = factors * jnp.exp(CONTRASTS @ course.steps[walk][1])
            factors = factors / factors.mean()
        return mean * (data.weekdays @ factors)
