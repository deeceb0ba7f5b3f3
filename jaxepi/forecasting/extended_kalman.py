"""An extended Kalman filter over many regions, whose covariance is diagonal plus low rank.

A region's state x holds the logarithms of its tracked compartments, a drift that fades and a level
that lasts. Given all reports so far,

    x = mean + shared z + Normal(0, own),    z ~ Normal(0, I),

where z is the same in every region. Each period adds the new common shocks to z. Given z the
regions are independent, so Woodbury's identity updates them at a cost linear in their number. Then
z is cut back to the directions that move the regions' average. What is cut goes into `own`, so
each region keeps its whole variance.

The smoother in `inference/filters` runs backwards, and revisits the whole series until it settles,
which suits one fit. A forecast needs only the last state, but under dozens of settings and, in a
backtest, for hundreds of dates. So this is one pass forwards, with nothing to optimise.
The filters of cuthbert and dynamax would hold a dense covariance.

Every array ends in an axis of lanes: each region under each setting, with regions innermost.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.forecasting.transition import Transition

Lanes = Float[np.ndarray, " lane"]

# Added to a count before its logarithm is taken.
HALF = 0.5
RANK = 3
# No compartment falls below this share of the population, and no logarithm's sd grows past this.
_LEAST_SHARE = 1e-14
_MOST_SD = 3.0


class LaneSettings(NamedTuple):
    """What each lane assumes, for one period. Deviations come as (own, common) pairs.

    `gain` turns the model's quantity into reports, and `imported` is in the model's quantity too.
    """

    gain: Lanes
    imported: Lanes
    persistence: Lanes
    drift: Float[np.ndarray, "2 lane"]
    size: Float[np.ndarray, "2 lane"]
    level: Lanes
    common_noise: Lanes
    prior: Float[np.ndarray, "3 lane"]
    outlier: Lanes
    jump: Lanes


class Belief(NamedTuple):
    """`surprise` is the last report's error if it was an outlier, and else 0."""

    y: Float[Array, "state lane"]
    mean: Float[Array, "x lane"]
    own: Float[Array, "x x lane"]
    shared: Float[Array, "x rank lane"]
    surprise: Float[Array, " lane"]


class Period(NamedTuple):
    """One period's `count`, NaN if there is none, of which a `share` is reported so far.

    Its logarithm has the variance `noise` + `dispersion` / mean. Regions that have not `begun`
    keep their prior. `season` adds to the drift.
    """

    time: Float[np.ndarray, ""]
    count: Float[np.ndarray, " region"]
    share: Float[np.ndarray, " region"]
    noise: Float[np.ndarray, " region"]
    dispersion: Float[np.ndarray, " region"]
    begun: Bool[np.ndarray, " region"]
    season: Lanes


class Evidence(NamedTuple):
    """A period's log-likelihood, of each region alone and of all together; and the whole drift."""

    alone: Float[Array, "setting region"]
    together: Float[Array, " setting"]
    growth: Float[Array, "setting region"]


def _product(a: Array, b: Array) -> Array:
    """A matrix product in each lane. Written out, a small one fuses into one vectorised loop."""
    if len(b) > 8:
        return jnp.einsum("ikl,kjl->ijl", a, b)
    return sum(a[:, k, None] * b[k] for k in range(len(b)))  # pyright: ignore[reportReturnType]


def _gram(a: Array) -> Array:
    return _product(a, a.swapaxes(0, 1))


def directions(step: Transition) -> Float[np.ndarray, "3 x"]:
    """Where a change of size, of the drift and of the level each move the state."""
    return np.eye(3)[:, [0] * len(step.tracked) + [1, 2]]


@jax.jit
def propagate(
    step: Transition,
    settings: LaneSettings,
    time: ArrayLike,
    y: Array,
    x: Array,
    season: Lanes,
    factors: Mapping[str, Array],
) -> tuple[Array, Array]:
    """One period without noise: the next x with the log of the expected report below it, and y."""
    most = jnp.log(1e6 * step.population)
    y = step.corrected(y, jnp.minimum(x[:-2], most))
    y, quantity = step.advance(jnp.asarray(time), y, x[-2] + x[-1] + season, factors)
    least = _LEAST_SHARE * step.population
    logs = [
        jnp.log(y[i] + step.mode[j] * settings.imported + least) for j, i in enumerate(step.tracked)
    ]
    report = jnp.log(settings.gain * jnp.maximum(quantity, least))
    return jnp.stack([*logs, settings.persistence * x[-2], x[-1], report]), y


@jax.jit
def prior(step: Transition, settings: LaneSettings, first: Lanes) -> Belief:
    """The belief before any report, in a region whose reports start near `first`."""
    lanes, ways = len(first), directions(step)
    logs = jnp.log(step.mode[:, None] * (first / settings.gain + settings.imported))
    return Belief(
        jnp.broadcast_to(step.start[:, None], (len(step.start), lanes)),
        jnp.concatenate([logs, jnp.zeros((2, lanes))]),
        _gram(jnp.asarray(ways.T[..., None]) * settings.prior),
        jnp.zeros((ways.shape[1], RANK, lanes)),
        jnp.zeros(lanes),
    )


def _predicted(
    step: Transition, settings: LaneSettings, belief: Belief, period: Period
) -> tuple[Array, Array, Array, Array]:
    """y; and the mean, own covariance and shared loadings of x with the log report below it."""
    size, drift, level = directions(step)[..., None]
    shocks = [size * settings.size[0], drift * settings.drift[0], level * settings.level]
    own = belief.own + _gram(jnp.stack(shocks, axis=1))
    common = [size * settings.size[1], drift * settings.drift[1], 0 * belief.mean]
    shared = jnp.concatenate([belief.shared, jnp.stack(common, axis=1)], axis=1)

    def along(direction: Array) -> tuple[Array, Array, Array]:
        def moved(x: Array) -> tuple[Array, Array]:
            return propagate(step, settings, period.time, belief.y, x, period.season, {})

        tangent = jnp.broadcast_to(direction[:, None], belief.mean.shape)
        return jax.jvp(moved, (belief.mean,), (tangent,), has_aux=True)

    mean, slopes, y = jax.vmap(along, out_axes=(None, 1, None))(jnp.eye(len(size)))
    own = _product(_product(slopes, own), slopes.swapaxes(0, 1))
    return y, mean, own, _product(slopes, shared).at[-1, -1].set(settings.common_noise)


def _error(count: Array, expected: Array) -> tuple[Array, Array]:
    """A count's error in its logarithm, and the mean at which that has its counting noise.

    Both come from the secant between the count and its expectation, not the tangent. So a count
    that is far off is not overshot, and a count of 0 pulls just as Poisson's likelihood does.
    """
    ratio = jnp.log((count + HALF) / (expected + HALF))
    secant = (count - expected) / jnp.where(ratio == 0, 1, ratio) - HALF
    middle = jnp.maximum(jnp.where(jnp.abs(ratio) < 1e-4, (count + expected) / 2, secant), 1e-6)
    return (count - expected) / middle, middle


def update(
    step: Transition, settings: LaneSettings, start: Belief, belief: Belief, period: Period
) -> tuple[Belief, Evidence]:
    """Advance by one period, and take in its reports."""
    regions = len(period.count)
    copies = len(belief.surprise) // regions

    def grid(lanes: Array) -> Array:
        return lanes.reshape(*lanes.shape[:-1], copies, regions)

    def to_lanes(by_setting: Array) -> Array:
        return jnp.repeat(jnp.moveaxis(by_setting, 0, -1), regions, axis=-1)

    count, share, noise, dispersion, begun = (jnp.tile(x, copies) for x in period[1:-1])
    y, mean, own, shared = _predicted(step, settings, belief, period)
    error, middle = _error(jnp.nan_to_num(count), share * jnp.exp(mean[-1]))
    noise, loading = noise + dispersion / middle, shared[-1]
    common = jnp.sum(loading**2, axis=0)
    total = own[-1, -1] + noise + common
    seen = begun & ~jnp.isnan(count) & jnp.isfinite(error + total)
    error, loading = jnp.where(seen, error, 0), jnp.where(seen, loading, 0)

    # An outlier is given the variance at which it would be none. A second on the same side shows
    # that the size itself has jumped.
    excess = jnp.maximum(error**2 / settings.outlier**2 - total, 0)
    has_jumped = (excess > 0) & (error * belief.surprise > 0)
    size = np.append(directions(step)[0], 1)
    jump = jnp.where(has_jumped, settings.jump * error**2, 0)
    own += np.outer(size, size)[..., None] * jump
    variance = own[-1, -1] + noise + jnp.where(has_jumped, 0, excess)
    weight = jnp.where(seen, 1 / variance, 0)

    # The reports' evidence on z, summed over regions.
    joined = jnp.concatenate([loading, error[None]])
    sums = jnp.moveaxis(grid(joined[:, None] * joined * weight).sum(axis=-1), -1, 0)
    factor = jnp.linalg.cholesky(sums[:, :-1, :-1] + jnp.eye(len(loading)))
    root = jax.scipy.linalg.solve_triangular(
        factor, jnp.broadcast_to(jnp.eye(len(loading)), factor.shape), lower=True
    )
    pull = jnp.einsum("kij,kj->ki", root, sums[:, :-1, -1])

    gain = own[:-1, -1] * weight
    shared = _product(shared[:-1] - gain[:, None] * loading, to_lanes(root.mT))
    mean = mean[:-1] + gain * error + _product(shared, to_lanes(pull)[:, None])[:, 0]
    own = own[:-1, :-1] - gain[:, None] * own[-1, :-1] + _gram(shared)

    is_sound = begun & jnp.isfinite(mean.sum(axis=0) + own.sum(axis=(0, 1)) + y.sum(axis=0))
    averaged = jnp.stack([shared[-2] + shared[-1], shared[:-2].sum(axis=0), shared[-1]], axis=1)
    basis = jnp.linalg.qr(jnp.moveaxis(grid(jnp.where(is_sound, averaged, 0)).sum(axis=-1), -1, 0))
    signs = jnp.where(basis.R.diagonal(0, 1, 2) < 0, -1, 1)[:, None]
    shared = _product(shared, to_lanes(basis.Q * signs))
    shrink = jnp.minimum(1, _MOST_SD * jax.lax.rsqrt(own.diagonal().T + 1e-12))
    own, shared = (own - _gram(shared)) * shrink * shrink[:, None], shared * shrink[:, None]
    found = Belief(y, mean, (own + own.swapaxes(0, 1)) / 2, shared, jnp.where(excess > 0, error, 0))
    belief = jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), found, start)

    # Densities are those of log(count + HALF), which is the same number under every setting.
    stretch = jnp.log(middle / (middle + HALF))
    alone = -2.5 * jnp.log1p(error**2 / (3 * total)) - jnp.log(total) / 2 - stretch
    parts = grid(jnp.where(seen, jnp.log(variance) / 2 + stretch, 0)).sum(axis=-1)
    volume = jnp.log(factor.diagonal(0, 1, 2)).sum(axis=-1)
    together = (jnp.sum(pull**2, axis=-1) - sums[:, -1, -1]) / 2 - parts - volume
    growth = belief.mean[-2] / settings.persistence + belief.mean[-1] + period.season
    return belief, Evidence(grid(jnp.where(seen, alone, 0)), together, grid(growth))


@jax.jit
def run_filter(
    step: Transition, settings: LaneSettings, start: Belief, belief: Belief, periods: Period
) -> tuple[Belief, Evidence]:
    """`update` over a run of periods, which are the first axis of `periods`."""
    return jax.lax.scan(lambda b, period: update(step, settings, start, b, period), belief, periods)
