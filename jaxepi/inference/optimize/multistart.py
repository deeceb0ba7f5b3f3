"""Searching from many starts until several of them agree."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import optax

from jaxepi.inference.density import MOST_FORWARD_UNKNOWNS
from jaxepi.inference.layout import joined
from jaxepi.inference.optimize import corners, line_scan
from jaxepi.inference.optimize.consensus import AGREEMENT, QUORUM
from jaxepi.inference.optimize.point import Minimum
from jaxepi.inference.optimize.refit import Starts, refit_all
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.solve.stiff import retry_stiff
from jaxepi.solve.system import Status

_STARTS = 16
_MOST_ROUNDS = 12
_MOST_SCANS = _MOST_LEAPS = 4
_EARLY_ITERATIONS, _LEAP_ITERATIONS = 15, 60
# A loss that is lower by less than this is no progress.
_PROGRESS = 0.1
# Below this share of a wave's height, the usual tolerance may mistime the next wave.
_DEEP_TROUGH = 1e-16


class _Round(NamedTuple):
    """Starts within a factor of `spread` of the guess, or of the best point so far.

    They are fitted to each share of the span in `horizons` in turn. Early data have few optima,
    where a run of waves has one for each way of matching the model's peaks to the data's.
    """

    spread: float
    from_best: bool
    horizons: tuple[float, ...] = (1,)


_FIRST = _Round(8, False)
_GROWING = (1 / 8, 1 / 4, 1 / 2, 1)
_LATER = (
    _Round(4, True, _GROWING),
    _Round(3, True),
    _Round(100, False),
    _Round(20, True, _GROWING),
)


class SearchOptions(NamedTuple):
    """The arguments of `fit` that steer the search, and where to tell how it is going."""

    starts: int | None
    seed: int
    optimizer: optax.GradientTransformation | None
    steps: int | None
    progress: Callable[[str], None]


@functools.lru_cache(maxsize=32)
def _latin_hypercube(count: int, size: int, seed: tuple[int, int]) -> np.ndarray:
    """As `scipy.stats.qmc` has it, whose import takes as long as compiling a fit."""
    random = np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + random.random((count, size))) / count


def _scattered(
    posterior: Posterior, centre: np.ndarray, count: int, width: float, seed: tuple[int, int]
) -> np.ndarray:
    """`centre`, then points spread evenly within `width` of it and within the bounds."""
    if count == 1:
        return centre[None]
    layout, unknowns = posterior.layout, posterior.unknowns
    shares = _latin_hypercube(count, len(centre), seed)
    # The levels of a schedule move together, since a jagged start is seldom near the optimum.
    wholes = [name.partition("[")[0] if ".values" in name else name for name in layout.names]
    if len(set(wholes)) < len(wholes):
        shares = 0.85 * shares[:, [wholes.index(whole) for whole in wholes]] + 0.15 * shares
    lower = np.maximum(centre - width, unknowns.lower)
    points = lower + shares * (np.minimum(centre + width, unknowns.upper) - lower)
    points[0], points[:, layout.solved :] = centre, unknowns.guess[layout.solved :]
    return points


def _early(posterior: Posterior, horizon: float) -> Posterior:
    """The posterior of the first part of the rows, with enough left to settle the unknowns."""
    seen = ~np.isnan(posterior.data.values)
    counts = np.cumsum(seen.sum(axis=1))
    last = np.searchsorted(counts, max(horizon * counts[-1], 2 * len(posterior.layout.names)))
    # A standard deviation needs some of its own series.
    for own in posterior.layout.noise_sds.values():
        last = max(last, np.searchsorted(np.cumsum(seen[:, own].sum(axis=1)), 3))
    data = posterior.data.rows(slice(last + 1))
    return dataclasses.replace(posterior, data=data, least_lengths=posterior.lengths)


def _run(
    posteriors: Sequence[Posterior],
    starts: Sequence[np.ndarray],
    how: SearchOptions,
    iterations: int | None = None,
) -> list[Minimum]:
    """Minimise from each posterior's starts. Those that differ only in their counts share tiles."""
    layout, size = posteriors[0].layout, len(starts[0])
    alike: dict[tuple[int, bytes], list[int]] = {}
    for i, one in enumerate(posteriors):
        data = one.data
        shared = (data.times, data.opens, data.baseline.ravel(), data.completeness.ravel(), one.y0)
        shared += (data.weekdays,) if layout.weekdays else ()
        alike.setdefault((id(one.unknowns), np.concatenate(shared).tobytes()), []).append(i)
    jobs = []
    for members in alike.values():
        first, u = posteriors[members[0]], np.concatenate([starts[i] for i in members])
        values = np.repeat([posteriors[i].data.values for i in members], size, axis=0)
        # Starts stop early for each other only where the user has left their number open.
        team = np.arange(len(u)) // (size if how.starts is None else 1)
        jobs.append((first.arrays, Starts.of(first, u, values)._replace(team=team)))
    usual = 200 if how.optimizer else 50 if layout.solved > MOST_FORWARD_UNKNOWNS else 5
    steps = usual if how.steps is None else how.steps
    minima = refit_all(layout, jobs, optimizer=how.optimizer, steps=steps, iterations=iterations)
    found = {
        i: minimum.take(slice(k * size, (k + 1) * size))
        for members, minimum in zip(alike.values(), minima, strict=True)
        for k, i in enumerate(members)
    }
    return [found[i] for i in range(len(posteriors))]


def _best(posterior: Posterior, ends: Minimum) -> Estimate:
    loss = ends.point.loss
    agree = ends.converged & (loss <= loss.min() + AGREEMENT)
    agreed = int(np.count_nonzero(agree))
    lane = int((np.where(agree, loss, np.inf) if agreed else loss).argmin())
    return Estimate(posterior, ends.point.take(lane), agreed > 0, agreed, len(agree))


def _round(
    posteriors: Sequence[Posterior],
    centres: Sequence[np.ndarray],
    number: int,
    this: _Round,
    how: SearchOptions,
) -> list[Minimum]:
    layout, width, seed = posteriors[0].layout, math.log(this.spread), (how.seed, number)
    count = how.starts or (layout.lanes if layout.stiff else _STARTS)
    pairs = zip(posteriors, centres, strict=True)
    starts = [_scattered(one, centre, count, width, seed) for one, centre in pairs]
    for horizon in this.horizons[:-1]:
        minima = _run([_early(one, horizon) for one in posteriors], starts, how, _EARLY_ITERATIONS)
        starts, how = [minimum.point.u for minimum in minima], how._replace(steps=0)
    return _run(posteriors, starts, how)


def _has_rivals(best: Estimate, ends: Minimum) -> bool:
    """Whether some start has come to rest in a firm optimum that is worse than the best."""
    point = ends.point
    firm = np.einsum("lii->li", point.curvature)[:, : best.posterior.layout.solved].min(axis=1) > 1
    return bool(np.any(ends.converged & firm & (point.loss > best.point.loss + 1)))


def _leapt(best: Estimate, ends: Minimum, how: SearchOptions) -> tuple[Estimate, Minimum]:
    """Where the best start ran out of steps, leap down its valley while that improves it."""
    posterior = best.posterior
    for _ in range(_MOST_LEAPS):
        if best.converged or posterior.layout.stiff or not np.isfinite(best.point.loss):
            break
        starts = line_scan.leaps(best.point, _STARTS)
        more = _run([posterior], [starts], how._replace(steps=0), _LEAP_ITERATIONS)[0]
        lane = int(more.point.loss.argmin())
        if not more.point.loss[lane] < best.point.loss - _PROGRESS:
            break
        # They all come from one start, so they get one vote.
        ends = joined([ends, more.take(slice(lane, lane + 1))])
        best = _best(posterior, ends)
    return best, ends


def _scanned(best: Estimate, ends: Minimum, how: SearchOptions) -> tuple[Estimate, Minimum]:
    """Where the optimum is in doubt, start again from the dips of scans while that improves it."""
    posterior, layout = best.posterior, best.posterior.layout
    if layout.stiff or layout.solved > line_scan.MOST_UNKNOWNS or not np.isfinite(best.point.loss):
        return best, ends
    for _ in range(_MOST_SCANS):
        if not (_has_rivals(best, ends) or line_scan.loose(posterior, best.point).any()):
            break
        how.progress(f"scanning each unknown; log density {-best.point.loss:.2f}")
        starts = line_scan.dips(posterior, best.point, _STARTS)
        more = _run([posterior], [starts], how._replace(steps=0))[0]
        if not more.point.loss.min() < best.point.loss - _PROGRESS:
            break
        ends = joined([ends, more])
        best = _best(posterior, ends)
    return best, ends


def _is_settled(best: Estimate, ends: Minimum, quiet_rounds: int) -> bool:
    """Whether to stop, after `quiet_rounds` that found nothing better."""
    if not np.isfinite(best.point.loss) and ends.stiff.all():
        return True
    if best.agreed >= QUORUM and not _has_rivals(best, ends):
        return best.posterior.layout.solved <= 2 or quiet_rounds >= 2
    if best.posterior.layout.stiff:
        return quiet_rounds >= 1
    # Where so few starts find the best of several optima, a better one may be rarer still.
    is_rare = 0 < best.agreed < 2 * QUORUM and _has_rivals(best, ends)
    return quiet_rounds >= len(_LATER) * (2 if is_rare else 1)


def _rounds(
    posteriors: Sequence[Posterior], how: SearchOptions, guesses: Sequence[np.ndarray]
) -> list[tuple[Estimate, Minimum]]:
    best: dict[int, Estimate] = {}
    ends: dict[int, Minimum] = {}
    waiting, quiet = list(range(len(posteriors))), [0] * len(posteriors)
    for number in range(_MOST_ROUNDS if how.starts is None else 1):
        this = _LATER[(number - 1) % len(_LATER)] if number else _FIRST
        chosen = [posteriors[i] for i in waiting]
        centres = [best[i].point.u if this.from_best else guesses[i] for i in waiting]
        for i, more in zip(waiting, _round(chosen, centres, number, this, how), strict=True):
            before = best[i].point.loss if number else np.inf
            ends[i] = joined([ends[i], more]) if number else more
            best[i] = _best(posteriors[i], ends[i])
            if number:
                best[i], ends[i] = _leapt(best[i], ends[i], how)
            quiet[i] = 0 if best[i].point.loss < before - _PROGRESS else quiet[i] + 1
        if how.starts is not None:
            break
        if not (waiting := [i for i in waiting if not _is_settled(best[i], ends[i], quiet[i])]):
            break
        one = best[waiting[0]]
        news = f"{one.agreed} of {one.tried} starts agree; log density {-one.point.loss:.2f}"
        how.progress(news if len(best) == 1 else f"{len(waiting)} of {len(best)} regions to go")
    for i in best:
        if how.starts is None and best[i].tried > _STARTS:
            best[i], ends[i] = _scanned(best[i], ends[i], how)
        point = best[i].point
        # Right on a corner the slope may vanish, which can pass for convergence.
        if not (best[i].converged and point.curvature.diagonal().all()) and np.isfinite(point.loss):
            best[i] = corners.settled(best[i], ends[i].point.loss)
    return [(best[i], ends[i]) for i in best]


def _looks_stiff(best: Estimate, ends: Minimum) -> bool:
    stiff, losses = ends.stiff, ends.point.loss
    unsolved_guess = bool(stiff[0]) and not np.isfinite(losses[0])
    if best.converged:
        return unsolved_guess and best.agreed < QUORUM
    return unsolved_guess or bool(stiff[losses.argmin()])


def _has_deep_trough(best: Estimate) -> bool:
    """Whether a fit that did not come easily may all but die out between two waves of the data."""
    if (best.converged and best.tried <= _STARTS) or not np.isfinite(best.point.loss):
        return False
    y = np.fmax(best.posterior.data.values, 0)
    walls = np.minimum(np.maximum.accumulate(y), np.maximum.accumulate(y[::-1])[::-1])
    gaps = (best.posterior.data.values < 0.05 * walls) & (walls > 1e-3 * y.max(axis=0))
    if gaps.sum() < 3 or not best.converged:
        return bool(gaps.sum() >= 3)
    mean = best.posterior.expected(best.point.u[None])[0]
    return bool(np.any(gaps & (mean < _DEEP_TROUGH * np.nanmax(mean, axis=0))))


def search(posteriors: Sequence[Posterior], how: SearchOptions) -> list[tuple[Estimate, Minimum]]:
    """The mode of each posterior, and where all its starts ended. They must share a layout.

    Rounds of starts from a Latin hypercube follow one another until three starts agree and no
    rival optimum is in sight, or until four rounds bring nothing better: eight, if few starts
    find the best of several optima.
    """
    found: dict[int, tuple[Estimate, Minimum]] = {}

    def attempt(implicit: bool, members: np.ndarray) -> np.ndarray:
        if implicit:
            how.progress("the model is stiff, so starting again with an implicit solver")
        indices = members.tolist()
        chosen = [
            posteriors[i].solved_as(stiff=True) if implicit else posteriors[i] for i in indices
        ]
        results = _rounds(chosen, how, [one.unknowns.guess for one in chosen])
        for i, result in zip(indices, results, strict=True):
            if not implicit or result[0].point.loss < found[i][0].point.loss + AGREEMENT:
                found[i] = result
        return np.where([_looks_stiff(*found[i]) for i in indices], Status.TOO_MANY_STEPS, 0)

    retry_stiff(attempt, np.arange(len(posteriors)))
    for i, (best, _) in found.items():
        if _has_deep_trough(best):
            how.progress("a trough is beyond the solver's tolerance, so going on with a finer one")
            finer = _rounds([best.posterior.solved_as(deep=True)], how, [best.point.u])[0]
            found[i] = finer if np.isfinite(finer[0].point.loss) else found[i]
    return list(found.values())
