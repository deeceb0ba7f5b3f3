"""One series in many regions, filtered under every setting, and sample paths from their mixture.

A setting is a hypothesis on why waves turn, with a deviation for the own and for the common drift.
The data weigh the deviations, by their recent likelihood. Hypotheses keep equal weights.
"""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxepi.forecasting import defaults, noise
from jaxepi.forecasting import extended_kalman as kalman
from jaxepi.forecasting.noise import Table
from jaxepi.forecasting.season import seasonal_drift
from jaxepi.forecasting.transition import Transition

# The filter takes this many periods at a time, so a series of any length compiles once.
_CHUNK = 8
# Paths are drawn for about this many regions times paths at once.
_LANES = 2**17


class Reports(NamedTuple):
    """`counts` with how complete each is, and the variance that revisions add to its logarithm.

    A period lasts `weeks`, and the last ends at the model's time `end`. `share` is the reporting
    share, if it is known.
    """

    counts: Table
    completeness: Table
    revision: Table
    populations: Float[np.ndarray, " region"]
    weeks: float
    end: float
    share: float | None


def _grid() -> tuple[int, int, int]:
    return len(defaults.HYPOTHESES), len(defaults.OWN), len(defaults.COMMON)


def _settings(step: Transition, reports: Reports) -> kalman.LaneSettings:
    counts, weeks, copies = reports.counts, reports.weeks, math.prod(_grid())
    rows = itertools.product(defaults.HYPOTHESES, defaults.OWN, defaults.COMMON)
    table = np.repeat([(*hypothesis, *rest) for hypothesis, *rest in rows], counts.shape[1], axis=0)
    attack, _, persistence, novelty, *deviations = table.T

    year = max(1, round(defaults.YEAR / weeks))
    sums = np.pad([np.nan_to_num(counts), ~np.isnan(counts)], ((0, 0), (year, 0), (0, 0)))
    sums = sums.cumsum(axis=1)
    most, periods = np.tile((sums[:, year:] - sums[:, :-year]).max(axis=1), copies)
    yearly, people = most * year / np.maximum(periods, 1), np.tile(reports.populations, copies)
    span = np.tile(np.maximum.accumulate(counts > 0, axis=0).sum(axis=0), copies)
    attack = attack * np.clip(span / year, 1 / year, 1) ** novelty
    # Reports per infection. They pass the whole of the quantity only if the counts need them to.
    share = np.maximum(yearly / (attack * people), defaults.LEAST_SHARE)
    share = np.minimum(share, np.maximum(1 / step.infections, most / people))
    gain = (reports.share or share * step.infections) * people / step.population

    imported = defaults.IMPORTED[0] + defaults.IMPORTED[1] * yearly / defaults.YEAR
    kept = persistence**weeks
    return kalman.LaneSettings(
        gain=gain,
        imported=imported * weeks * min(weeks, 1) / gain,
        persistence=kept,
        drift=np.array(deviations) * np.sqrt((1 - kept**2) / (1 - persistence**2)),
        size=np.array(deviations) * defaults.SIZE * math.sqrt(weeks),
        level=np.full_like(gain, defaults.LEVEL * math.sqrt(weeks)),
        common_noise=deviations[1] * defaults.COMMON_NOISE,
        prior=np.outer(np.divide(defaults.PRIOR, [1, 1, min(weeks, 1)]), np.ones_like(gain)),
        outlier=np.full_like(gain, defaults.OUTLIER),
        jump=np.full_like(gain, defaults.JUMP),
    )


def _softmax(x: np.ndarray, axis: int) -> np.ndarray:
    x = np.exp(x - x.max(axis=axis, keepdims=True))
    return x / x.sum(axis=axis, keepdims=True)


def _weights(alone: np.ndarray, together: np.ndarray) -> Float[np.ndarray, "setting region"]:
    """All regions together speak for the common deviation; each, with their mean, for its own."""
    common = _softmax(defaults.TEMPER_COMMON * np.nan_to_num(together).reshape(*_grid(), 1), 2)
    score = np.sum(common * np.nan_to_num(alone).reshape(*_grid(), -1), axis=2, keepdims=True)
    pooled = score.mean(axis=-1, keepdims=True)
    own = _softmax(defaults.TEMPER_OWN * score + defaults.TEMPER_POOLED * pooled, 1)
    return (own * common).reshape(alone.shape) / len(own)


class Mixture(NamedTuple):
    """The filters after the last report, their `weights`, and what is known of the periods ahead.

    The lanes may hold spare regions beyond those that `weights` has.
    """

    step: Transition
    settings: kalman.LaneSettings
    belief: kalman.Belief
    weights: Float[np.ndarray, "setting region"]
    end: float
    season: Float[np.ndarray, "ahead lane"]
    weekdays: Float[np.ndarray, "ahead region"]
    noise: Float[np.ndarray, " region"]
    dispersion: Float[np.ndarray, " region"]

    def sample(
        self, paths: int, seed: Sequence[int], factors: Mapping[str, Float[np.ndarray, " ahead"]]
    ) -> Float[np.ndarray, "path region ahead"]:
        """Counts ahead, with parameters multiplied by `factors`. A region that fails is NaN.

        Paths come in mirrored pairs. Each has one place among the settings and one set of common
        shocks for all regions. The random numbers do not depend on `factors`.
        """
        batches = math.ceil(paths * len(self.noise) / _LANES)
        pairs = math.ceil(paths / batches / 2)
        places = (np.arange(pairs * batches) + 0.5) / (pairs * batches)
        drawn = [self._batch(places[i::batches], [*seed, i], factors) for i in range(batches)]
        counts = np.concatenate(drawn)[:paths, : self.weights.shape[1]]
        return np.where(np.isnan(counts).any(axis=(0, 2), keepdims=True), np.nan, counts)

    def _batch(
        self, places: np.ndarray, seed: Sequence[int], factors: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        (random, counting), regions = np.random.default_rng(seed).spawn(2), len(self.noise)
        bounds = _widened(self.weights, regions).cumsum(axis=0)[:-1]
        setting = np.sum(np.repeat(places, 2)[:, None, None] > bounds, axis=1)
        lane = (setting * regions + np.arange(regions)).ravel()
        settings = jax.tree.map(lambda x: x[..., lane], self.settings)
        scale = np.sqrt((defaults.TAILS - 2) / random.chisquare(defaults.TAILS, len(places)))

        def shocks(rows: int, columns: int) -> np.ndarray:
            z = random.standard_normal((rows, len(places), 1, columns)) * scale[:, None, None]
            return (z * np.outer([1, -1], np.ones(regions))).reshape(rows, -1)

        mean, own, shared = (np.asarray(x) for x in self.belief[1:4])
        values, vectors = np.linalg.eigh(np.moveaxis(own, -1, 0))
        root = np.moveaxis(vectors * np.sqrt(np.maximum(values, 0))[:, None], 0, -1)
        x, y = mean[:, lane], np.asarray(self.belief.y)[:, lane]
        for loadings, columns in ((root, regions), (shared, 1)):
            for j, z in enumerate(shocks(loadings.shape[1], columns)):
                x += loadings[:, j, lane] * z

        counts, ways = [], kalman.directions(self.step).T
        for h, (season, weekday) in enumerate(zip(self.season, self.weekdays, strict=True)):
            own, common = shocks(4, regions), shocks(3, 1)
            pairs = np.stack([settings.size, settings.drift])
            moves = [*(pairs[:, 0] * own[:2] + pairs[:, 1] * common[:2]), settings.level * own[2]]
            time, now = self.end + h * self.step.period, {n: f[h] for n, f in factors.items()}
            x, y = kalman.propagate(
                self.step, settings, time, y, x + ways @ moves, season[lane], now
            )
            x, logs = np.split(np.asarray(x), [-1])
            mean = np.exp(logs + settings.common_noise * common[2]).reshape(-1, regions) * weekday
            spread = np.sqrt(self.noise + np.log1p((self.dispersion - 1) / (mean + 1)))
            mean = np.minimum(mean * np.exp(spread * own[3].reshape(-1, regions)), 1e15)
            counts.append(np.where(np.isnan(mean), np.nan, counting.poisson(np.nan_to_num(mean))))
        return np.stack(counts, axis=-1)


def _widened(table: np.ndarray, regions: int) -> np.ndarray:
    """With the last region repeated until there are `regions`."""
    return table[..., np.minimum(np.arange(regions), table.shape[-1] - 1)]


def _begin(
    step: Transition, reports: Reports, ahead: int
) -> tuple[kalman.LaneSettings, kalman.Belief, kalman.Period, Table, np.ndarray]:
    """The settings, the prior, whole chunks of periods with no season; weekdays and noise ahead."""
    # Spare regions, which never begin, let a few more or fewer regions share one compilation.
    regions = len(reports.populations)
    regions += -regions % 4 * (regions > 2)
    counts, complete, revision, people = (_widened(x, regions) for x in reports[:4])
    counts[:, len(reports.populations) :] = np.nan
    settings = _settings(step, Reports(counts, complete, revision, people, *reports[4:]))

    periods = len(counts)
    if math.isclose(reports.weeks, 1 / 7):
        weekdays = noise.weekday_factors(counts, ahead)
    else:
        weekdays = np.ones((periods + ahead, regions))
    share = weekdays[:periods] * complete
    a, b = noise.count_noise(counts, share, defaults.MEMORY / math.sqrt(reports.weeks))
    begun = np.maximum.accumulate(~np.isnan(counts), axis=0)
    first = np.nan_to_num(counts[begun.argmax(axis=0), np.arange(regions)]) + 0.1

    before = ((-periods % _CHUNK, 0), (0, 0))
    counts, share, total, b = (np.pad(x, before, "edge") for x in (counts, share, a + revision, b))
    times = reports.end + np.asarray(step.period) * np.arange(-len(counts), 0)
    start = kalman.prior(step, settings, np.tile(first, math.prod(_grid())))
    rows = kalman.Period(times, counts, share, total, b, np.pad(begun, before), 0 * times)
    return settings, start, rows, weekdays[periods:], a[-1]


def assimilate(step: Transition, reports: Reports, ahead: int) -> Mixture:
    """Filter all the reports under every setting, ready to draw `ahead` periods."""
    settings, start, rows, weekdays, last_noise = _begin(step, reports, ahead)
    (periods, regions), weeks = rows.count.shape, reports.weeks
    drift = np.zeros((periods, len(defaults.HYPOTHESES), regions))
    seen = (np.cumsum(rows.begun, axis=0) * weeks > defaults.SETTLING) & ~np.isnan(rows.count)
    strength = np.array([hypothesis.season for hypothesis in defaults.HYPOTHESES])[:, None]

    def season(known: int, length: int) -> np.ndarray:
        found = strength * seasonal_drift(drift[:known], seen[:known], length, weeks)
        return np.repeat(found, math.prod(_grid()[1:]), axis=1).reshape(length, -1)

    fixed, belief, alone, together = jax.device_put((step, settings, start)), start, 0, 0
    fading = np.exp(-np.arange(periods)[::-1] * weeks / defaults.MEMORY) * min(1, math.sqrt(weeks))
    for first in range(0, periods, _CHUNK):
        own = slice(first, first + _CHUNK)
        chunk = jax.tree.map(operator.itemgetter(own), rows)._replace(season=season(first, _CHUNK))
        belief, evidence = kalman.run_filter(*fixed, belief, chunk)
        each, joint, growth = map(np.asarray, evidence)
        drift[own] = growth.reshape(_CHUNK, len(strength), -1, regions).mean(axis=2)
        alone, together = alone + np.tensordot(fading[own], each, 1), together + fading[own] @ joint
    weights = _weights(np.asarray(alone)[:, : len(reports.populations)], np.asarray(together))
    ends = weekdays, last_noise, rows.dispersion[-1]
    return Mixture(step, settings, belief, weights, reports.end, season(periods, ahead), *ends)


def program(step: Transition, reports: Reports) -> tuple[jax.stages.Wrapped, tuple]:
    """The compiled filter, and its arguments for `reports` of one chunk or less."""
    settings, start, rows, *_ = _begin(step, reports, 1)
    season = np.zeros((_CHUNK, len(start.surprise)))
    return kalman.run_filter, (step, settings, start, start, rows._replace(season=season))
