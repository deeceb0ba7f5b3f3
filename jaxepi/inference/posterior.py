"""One region's model, unknowns and data, which together define a log density."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core import skeleton
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import Bounds
from jaxepi.inference import density
from jaxepi.inference.layout import Arrays, Layout, compiled, in_tiles
from jaxepi.inference.observation import expectation
from jaxepi.inference.observation.expectation import MOST_STEPS
from jaxepi.inference.observation.observations import Observations
from jaxepi.inference.optimize.point import Point
from jaxepi.inference.priors import Prior
from jaxepi.inference.unknowns import Unknowns

MOST_TIMES = 1_000_000


@functools.partial(jax.jit, static_argnums=(0, 1))
def _within(
    layout: Layout, max_steps: int, arrays: Arrays, y: Array, limits: Array, values: Array
) -> Array:
    """The log density, or -inf outside the bounds, where the model is solved at the guess."""
    low, high, guess = limits
    inside = jnp.all((values >= low) & (values <= high))
    total = density.log_density(
        layout, arrays, y, jnp.where(inside, values, guess), max_steps=max_steps
    )
    return jnp.where(inside, total, -jnp.inf)


def _round_up(length: int) -> int:
    """Few lengths mean few compilations."""
    return next((size for size in (16, 64, 128) if size >= length), -(-length // 128) * 128)


def _padded(values: np.ndarray, length: int, fill: float) -> np.ndarray:
    result = np.full((length, *values.shape[1:]), fill, values.dtype)
    result[: len(values)] = values
    return result


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """p(theta | data), up to a constant. `model` and `y0` hold the values that are not free.

    `least_lengths` pads its arrays to another posterior's `lengths`, to share compiled code.
    """

    layout: Layout
    model: Model
    y0: Float[np.ndarray, " state"]
    unknowns: Unknowns
    data: Observations
    least_lengths: tuple[int, int] = (0, 0)

    def log_density(
        self, values: Float[Array, " value"], max_steps: int = MOST_STEPS
    ) -> Float[Array, ""]:
        """log p(data | values) + log p(values), for the unknowns followed by any `noise_sds`."""
        unknowns, extra = self.unknowns, len(self.layout.noise_sds)
        ends = (unknowns.low, 0), (unknowns.high, np.inf), (unknowns.natural(unknowns.guess), 1)
        limits = np.array([np.append(own, [fill] * extra) for own, fill in ends])
        return _within(
            self.layout, max_steps, self.arrays, self.padded(self.data.values), limits, values
        )

    def expected(self, u: Float[np.ndarray, "point unknown"]) -> np.ndarray:
        """The expected reports at each row of coordinates, as (point, row, series)."""
        program = compiled(expectation.expected_at, self.layout)
        means = in_tiles(program, self.layout.lanes, [(self.arrays, u)])[0]
        return means[:, : len(self.data.times)]

    def padded(self, values: Float[np.ndarray, "*lane row series"]) -> np.ndarray:
        """Reports, with blank rows to make up the length of the `arrays`."""
        y = np.full((*values.shape[:-2], self.lengths[0], values.shape[-1]), np.nan)
        y[..., : values.shape[-2], :] = values
        return y

    def solved_as(self, **settings: bool) -> "Posterior":
        """With the layout's `stiff` or `deep` changed."""
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, **settings))

    def with_unknowns(
        self,
        names: Sequence[str],
        guesses: Sequence[float],
        bounds: Sequence[Bounds],
        priors: Sequence[Prior | None] | None = None,
    ) -> "Posterior":
        """With further unknowns at the end, for a method that has its own density."""
        rows = [
            (low >= 0, 1.0, low, high, guess)
            for guess, (low, high) in zip(guesses, bounds, strict=True)
        ]
        layout = dataclasses.replace(
            self.layout,
            others=(*self.layout.others, *names),
            priors=(*self.layout.priors, *(priors or [None] * len(names))),
        )
        unknowns = Unknowns.of(self.unknowns.rows() + rows)
        return dataclasses.replace(self, layout=layout, unknowns=unknowns)

    @functools.cached_property
    def _moments(self) -> list[Float[np.ndarray, "2 lag row"]]:
        """For each series, when the events behind each row's reports end and begin, at each lag."""
        ends, moments = np.array([self.data.times, self.data.opens])[:, None], []
        for one in self.layout.series:
            if not (delay := one.reporting.delay):
                moments.append(ends)
                continue
            lagged = ends - delay.step * np.arange(len(delay.weights()))[:, None]
            moments.append(lagged if self.layout.free_origin else np.maximum(lagged, 0))
        return moments

    @functools.cached_property
    def ts(self) -> Float[np.ndarray, " time"]:
        """Every time at which the solution is needed."""
        ts = np.unique(np.concatenate([[0.0], *(moments.ravel() for moments in self._moments)]))
        if len(ts) > MOST_TIMES:
            raise InputError(
                f"These rows and delays need the solution at over {MOST_TIMES:,} times. Round the "
                "rows' times, or give fewer."
            )
        return ts

    @functools.cached_property
    def lengths(self) -> tuple[int, int]:
        """The padded numbers of rows and of `ts`."""
        rows, times = self.least_lengths
        rows = _round_up(max(len(self.data.times), rows))
        return rows, _round_up(max(len(self.ts), times, rows))

    @functools.cached_property
    def arrays(self) -> Arrays:
        """The numbers that the layout's compiled programs take."""
        data, ts, series, (rows, times) = self.data, self.ts, self.layout.series, self.lengths
        is_total = any(one.observable.kind == "cumulative" for one in series)
        is_late = any(one.reporting.completeness for one in series)
        return Arrays(
            skeleton.split(self.model)[1],
            self.y0,
            self.unknowns.transform,
            _padded(ts, times, ts[-1]),
            [_padded(ts.searchsorted(moments).T, rows, 0).T for moments in self._moments],
            _padded(data.baseline, rows, np.nan) if is_total else None,
            _padded(data.completeness, rows, 1) if is_late else None,
            _padded(data.weekdays, rows, 0) if self.layout.weekdays else None,
        )


class Estimate(NamedTuple):
    """The best `point` of a search, and how many of the starts `tried` reached it.

    The point's loss is minus the log density, with every constant.
    """

    posterior: Posterior
    point: Point
    converged: bool
    agreed: int
    tried: int

    @property
    def start(self) -> float:
        """When the model starts, on the data's clock."""
        layout, values = self.posterior.layout, self.posterior.unknowns.natural(self.point.u)
        return float(values[len(layout.paths)]) if layout.free_origin else 0.0

    @property
    def step_budget(self) -> int:
        """The solver's steps after which a proposal is hopeless: 16 times those of the estimate."""
        usual = float(self.point.work) if 0 < self.point.work < math.inf else MOST_STEPS
        return min(2 ** math.ceil(math.log2(max(16 * usual, 1024))), MOST_STEPS)
