"""The regions of a fit, with their random effects, as one state-space model."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.core import inputs, paths, skeleton, structure, switches
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import Bounds, with_fields
from jaxepi.inference import priors
from jaxepi.inference.drift import grid, misfit
from jaxepi.inference.drift.effects import Effects, shifted
from jaxepi.inference.drift.stage import EpidemicStage, Fixed
from jaxepi.inference.filters.arrowhead import Vectors
from jaxepi.inference.filters.laplace import Marginal
from jaxepi.inference.filters.state_space import StateSpace, Trajectory
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.transforms import Transform

MOST_STAGES = 100_000
MOST_STEPS_IN_A_STAGE = 2048
# The smoother holds about ten tables of this many numbers.
MOST_ENTRIES = 50_000_000

Mask = Bool[np.ndarray, " constant"]


@functools.partial(jax.jit, static_argnums=0)
def _minus_log_priors(
    given: tuple[priors.Prior | None, ...], transform: Transform, u: Float[Array, "region unknown"]
) -> tuple[Array, Array, Array]:
    def terms(u: Array) -> Array:
        return -jnp.asarray(priors.log_densities(given, transform.natural(u).T)).T

    return terms(u), *jax.jvp(jax.grad(lambda u: terms(u).sum()), (u,), (jnp.ones_like(u),))


@dataclasses.dataclass(frozen=True, eq=False)
class JointProblem:
    """The `posteriors` have one layout, which includes the effects' standard deviations.

    The constants of a region are its unknowns and then, stage by stage, the common steps. A last
    stage with no data holds the final state.
    """

    posteriors: tuple[Posterior, ...]
    effects: Effects
    substeps: int = 1
    least_stages: int = 0

    @functools.cached_property
    def stages(self) -> int:
        end, length = max(one.data.times[-1] for one in self.posteriors), self.effects.length
        if end > MOST_STAGES * length:
            raise InputError(
                f"A walk that steps every {length:g} takes over {MOST_STAGES:,} steps in these "
                "data. Raise its `every`."
            )
        return max(grid.stage_count(end, length) + 1, self.least_stages)

    @functools.cached_property
    def model(self) -> Model:
        """The model, without any earlier fit's paths for the walks that are to be estimated."""
        model = self.posteriors[0].model
        names = (walk.name for walk in self.effects.walks if walk.kind == "parameter")
        bare = {n: with_fields(model.parameters[n], values=jnp.asarray(np.zeros(0))) for n in names}
        return model._with(bare) if bare else model

    @functools.cached_property
    def grid(self) -> grid.StageGrid:
        series, length = self.posteriors[0].layout.series, self.effects.length
        switches.check(self.model, np.array([0.0, self.stages * length]))
        jumps = switches.between(self.model, 0.0, self.stages * length)
        return grid.build([one.data for one in self.posteriors], series, jumps, length, self.stages)

    @functools.cached_property
    def stage(self) -> EpidemicStage:
        first, effects = self.posteriors[0], self.effects
        return EpidemicStage(
            skeleton.split(self.model)[0],
            structure.shape(self.model),
            first.layout.series,
            first.layout.paths,
            first.layout.names,
            tuple(first.unknowns.logged.tolist()),
            effects.walks,
            effects.pooled,
            self.grid.memory,
            effects.length,
            self.substeps,
        )

    @property
    def drifting(self) -> dict[str, Bounds]:
        """The name and the range of each value that the stage's `drifting` gives."""
        found = {}
        for walk in (walk for walk in self.effects.walks if walk.kind != "weekday"):
            is_share, initial = walk.kind == "share", f"{walk.name}.initial"
            names = [walk.name] if is_share else paths.scalars(self.model, initial)
            found |= {name.replace(initial, walk.name): walk.bounds for name in names}
        return found

    def mask(self, names: Iterable[str]) -> Mask:
        """Where these unknowns lie among the constants."""
        return self.widened(np.isin(self.stage.names, list(names)), False)

    def widened(self, unknowns: np.ndarray, common: float) -> np.ndarray:
        """An entry for each constant, from those of the unknowns and one for the common steps."""
        steps = np.full((*unknowns.shape[:-1], self.stages * self.stage.commons), common)
        return np.concatenate([unknowns, steps], axis=-1)

    @functools.cached_property
    def is_latent(self) -> Mask:
        return ~self.mask(self.stage.names)

    @functools.cached_property
    def is_shared(self) -> Mask:
        return self.is_latent | self.mask(self.effects.shared)

    @functools.cached_property
    def copies(self) -> np.ndarray:
        """How many regions hold each constant, and so split what is to count once."""
        return np.where(self.is_shared, len(self.posteriors), 1)

    @functools.cached_property
    def bounds(self) -> tuple[Vectors, Vectors]:
        lower = self.widened(np.array([one.unknowns.lower for one in self.posteriors]), -np.inf)
        upper = self.widened(np.array([one.unknowns.upper for one in self.posteriors]), np.inf)
        shared = self.is_shared
        return np.where(shared, lower.max(axis=0), lower), np.where(
            shared, upper.min(axis=0), upper
        )

    def agreed(self, unknowns: Float[np.ndarray, "region unknown"]) -> Vectors:
        """Constants from each region's own coordinates, with the median of what is shared."""
        constants = self.widened(unknowns, 0.0)
        constants = np.where(self.is_shared, np.median(constants, axis=0), constants)
        return np.clip(constants, *self.bounds)

    @functools.cached_property
    def space(self) -> StateSpace:
        stage, blank = self.stage, self.stage.blank()
        starts = [blank._replace(compartments=one.y0) for one in self.posteriors]
        start = np.array([np.concatenate(jax.tree.leaves(state)) for state in starts])
        regions, size, count = *start.shape, len(stage.names)
        width = size + stage.noises + count + stage.commons
        if regions * self.stages * size * max(width, len(self.is_latent)) > MOST_ENTRIES:
            raise InputError(
                f"This fit is too large: {regions} region(s), {self.stages} steps, and {size} "
                "numbers in the state, with the delays' memory. Use fewer regions, groups or "
                "rows, shorter delays, or a longer `every`."
            )
        sizes = np.arange(size) < size - sum(map(len, [*blank.walks, blank.offsets]))
        commons = count + np.arange(self.stages * stage.commons).reshape(self.stages, stage.commons)
        columns = np.hstack([np.tile(np.arange(count), (self.stages, 1)), commons])
        fixed = Fixed(skeleton.split(self.model)[1], self.posteriors[0].unknowns.scale)
        return StateSpace(stage, fixed, self.grid.data, start, columns, sizes)

    @functools.cached_property
    def marginal(self) -> Marginal:
        series, y = self.stage.series, self.grid.data.values
        spreads = np.array([self.mask([one.spread or one.noise_sd or ""]) for one in series])
        families = [one.likelihood for one in series]
        return Marginal(
            self.space,
            self.is_shared,
            self.is_latent,
            functools.partial(misfit.exact, families, spreads.argmax(axis=1), y),
            np.tile(spreads, (y.shape[2], 1)),
            *self.bounds,
            self._penalty,
        )

    def _penalty(self, constants: Vectors) -> tuple[float, Vectors, Vectors]:
        first = self.posteriors[0]
        if not any(first.layout.priors):
            return 0.0, 0 * constants, 0 * constants
        u = constants[:, ~self.is_latent]
        parts = _minus_log_priors(first.layout.priors, first.unknowns.transform, u)
        value, gradient, curvature = (self.widened(np.array(a), 0.0) / self.copies for a in parts)
        return float(value.sum()), gradient, np.abs(curvature)

    def unknowns(self, at: Trajectory, region: int = 0) -> dict[str, float]:
        """A region's own values, which for what is pooled are not the common centre."""
        natural = self.posteriors[region].unknowns.natural(at.constants[region, ~self.is_latent])
        values = dict(zip(self.stage.names, natural.tolist(), strict=True))
        offsets = self.stage.unpacked(at.states[region, -1]).offsets
        for effect, offset in zip(self.effects.pooled, offsets, strict=True):
            values[effect.name] = float(shifted(values[effect.name], offset, effect.bounds))
        return values

    def courses(self, at: Trajectory, region: int = 0) -> dict[str, np.ndarray]:
        """Each drifting parameter and share at each of its steps, from time 0 on."""
        values, courses = self.unknowns(at, region), {}
        positions = self.stage.unpacked(at.states[region]).walks
        for walk, position in zip(self.effects.walks, positions, strict=True):
            if walk.kind == "weekday":
                continue
            initial = np.array(values.get(walk.name, 0.0))
            if walk.kind == "parameter":
                initial = np.array(self.model.parameters[walk.name].initial)
                names = paths.scalars(self.model, f"{walk.name}.initial")
                own = [values.get(n, x) for n, x in zip(names, initial.flat, strict=True)]
                initial = np.array(own).reshape(initial.shape)
            steps = np.concatenate([[0], position[1 :: walk.stride, -1]])
            courses[walk.name] = shifted(
                initial, steps.reshape(-1, *(1,) * initial.ndim), walk.bounds
            )
        return courses

    def fitted(self, at: Trajectory, region: int = 0) -> tuple[Model, np.ndarray]:
        """A region's model, with its estimates and paths, and its flat starting state."""
        values, y0, changes = self.unknowns(at, region), self.posteriors[region].y0.copy(), {}
        for path in self.stage.paths:
            if inputs.is_start(self.model, path):
                y0[inputs.entries(self.model, path)] = values[path]
            else:
                changes[path] = values[path]
        courses = self.courses(at, region)
        for walk in (walk for walk in self.effects.walks if walk.kind == "parameter"):
            changes[f"{walk.name}.values"] = courses[walk.name][1:]
            changes[f"{walk.name}.step"] = math.hypot(*(values[name] for name in walk.deviations))
        return self.model.replace(changes), y0
