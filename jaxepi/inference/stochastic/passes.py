"""Running passes of a particle filter on every core, and judging whether they held."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, JaxepiWarning
from jaxepi.core.host.machine import check_memory, cores
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.values import checked_count
from jaxepi.inference.layout import compiled
from jaxepi.inference.posterior import Posterior
from jaxepi.inference.stochastic import program
from jaxepi.inference.stochastic.program import PaddedReports, Record, Sizes, Swarm
from jaxepi.solve.stochastic import checks, streams
from jaxepi.solve.stochastic.methods import Method

MOST_PARTICLES = 100_000_000
# With fewer effective particles than this, the estimate is one or two particles' luck.
LEAST_EFFECTIVE = 3.0
# Reports that a right model would give this seldom count as out of the particles' reach.
_OUT_OF_REACH = 1e-6
_MOST_KEPT, _LEAST_KEPT, _KEPT_VALUES = 500, 50, 2_000_000

_R = TypeVar("_R")


def checked_particles(particles: object) -> int:
    return checked_count("particles", particles, 10, MOST_PARTICLES)


@dataclasses.dataclass(frozen=True, eq=False)
class Filter:
    """A posterior's particle filter. Passes with different numbers are independent."""

    posterior: Posterior
    method: Method
    particles: int
    seed: int

    @functools.cached_property
    def times(self) -> Float[np.ndarray, " time"]:
        """The distinct times of the data."""
        return np.unique(self.posterior.data.times)

    @functools.cached_property
    def reports(self) -> PaddedReports:
        data, length = self.posterior.data, self.posterior.lengths[0]
        firsts, counts = np.unique(data.times, return_index=True, return_counts=True)[1:]
        places = np.arange(counts.max())
        rows = firsts[:, None] + np.minimum(places, counts[:, None] - 1)
        values = np.where((places < counts[:, None])[..., None], data.values[rows], np.nan)
        padded = np.minimum(np.arange(length), len(rows) - 1)
        moments = self.posterior.ts.searchsorted(self.times)
        return PaddedReports(np.array(len(rows)), moments[padded], rows[padded], values[padded])

    @functools.cached_property
    def sizes(self) -> Sizes:
        posterior, rows = self.posterior, len(self.posterior.data.times)
        now = posterior.ts.searchsorted(posterior.data.times)
        back = max(int((now - reads[..., :rows]).max()) for reads in posterior.arrays.reads)
        affordable = _KEPT_VALUES // (posterior.lengths[0] * len(posterior.y0))
        kept = min(self.particles, _MOST_KEPT, max(affordable, _LEAST_KEPT))
        return Sizes(self.particles, back + 1, kept)

    def check_size(self) -> None:
        """Refuse more particles than the memory holds, with a pass on each core."""
        layout = self.posterior.layout
        remembered = self.sizes.memory * len(program.remembered(layout))
        each = 8 * (8 * len(self.posterior.y0) + 4 * (remembered + len(layout.names)) + 16)
        what = f"{self.particles:,} particles"
        check_memory(each * self.particles * cores(), what, "Use fewer particles.")

    def check(self, passes: int, u: np.ndarray) -> list[str]:
        """Refuse a model that cannot jump at `u`, or `passes` without end. Give any warnings."""
        posterior, layout = self.posterior, self.posterior.layout
        walks = [
            name
            for name, value in posterior.model.parameters.items()
            if isinstance(value, RandomWalk) and not np.size(value.values)
        ]
        hows = (one.reporting for one in layout.series)
        walks += [f"the reporting of {h}" for h in hows if "drifting" in (h.share, h.weekday)]
        if walks:
            raise InputError(
                f"A particle filter cannot follow what drifts, and {walks[0]} does. Make it "
                "constant or a schedule such as Steps, or put noise on the flow (noise=, --noise)."
            )
        self.check_size()
        values = zip(layout.paths, posterior.unknowns.natural(u).tolist(), strict=False)
        rates = {path: x for path, x in values if not inputs.is_start(posterior.model, path)}
        model, span = posterior.model.replace(rates), np.array([0, self.times[-1]])
        with warnings.catch_warnings(record=True, action="always", category=JaxepiWarning) as seen:
            checks.check(model, posterior.y0, span, self.method, {}, passes * self.particles)
        return [str(one.message) for one in seen if one.category is JaxepiWarning]

    def arguments(self, number: int, swarm: Swarm) -> tuple[PyTree, ...]:
        """The arrays that `program.one_pass` takes."""
        key = streams.seed_key(self.seed)
        return self.posterior.arrays, self.reports, swarm, key, np.array(number)

    def run(
        self, count: int, swarm: Callable[[int], Swarm], first: int, keep: Callable[..., _R]
    ) -> list[_R]:
        """`count` passes on every core, numbered from `first`, each from its `swarm`.

        `keep` takes what is wanted of each one's record and last coordinates.
        """
        passing = compiled(program.one_pass, self.posterior.layout, self.method, self.sizes)
        # A pass over no reports compiles it, which the threads would otherwise each do.
        arrays, reports, *rest = self.arguments(first, swarm(0))
        passing(arrays, reports._replace(count=np.array(0)), *rest)
        pool = ThreadPoolExecutor(cores())

        def one(i: int) -> _R:
            record, u = passing(*self.arguments(first + i, swarm(i)))
            return keep(Record(*(np.asarray(a)[: len(self.times)] for a in record)), np.asarray(u))

        try:
            return list(pool.map(one, range(count)))
        finally:
            pool.shutdown(cancel_futures=True)

    def held(self, u: Float[np.ndarray, " unknown"]) -> Swarm:
        """A swarm that stays at `u`. A fit's has a column each, to share its search's program."""
        unknowns, still = self.posterior.unknowns, np.zeros(len(u))
        columns = self.particles if self.posterior.layout.paths else 1
        spread = np.repeat(u[:, None], columns, axis=1)
        return Swarm(spread, still, still, unknowns.lower, unknowns.upper, np.zeros(()))

    def at(
        self,
        points: Sequence[np.ndarray] | np.ndarray,
        first: int,
        keep: Callable[[Record], _R] = lambda record: record,
    ) -> list[_R]:
        """What to `keep` of a pass at each of the `points`, numbered from `first`."""
        return self.run(len(points), lambda i: self.held(points[i]), first, lambda r, _: keep(r))

    def out_of_reach(self, u: np.ndarray, record: Record) -> Bool[np.ndarray, " time"]:
        """Where even the best particle is far from the reports, by a chi-square test.

        The effective sample size misses this when all are equally wrong, as after an extinction.
        """
        from scipy import special

        y = np.asarray(self.reports.values)[: len(self.times), ..., None]
        theta = self.posterior.unknowns.natural(u)
        perfect = program.log_weights(self.posterior.layout, theta, y, y).sum(axis=(1, 2))
        counts = np.maximum(np.count_nonzero(~np.isnan(y), axis=(1, 2, 3)), 1)
        return 2 * (perfect - record.log_best) > special.chdtri(counts, _OUT_OF_REACH)

    def by_row(self, values: Float[np.ndarray, "time replicate *rest"]) -> np.ndarray:
        """A table by distinct time, as one by the data's rows."""
        times = self.posterior.data.times
        which = self.times.searchsorted(times)
        return values[which, np.arange(len(times)) - times.searchsorted(times)]
