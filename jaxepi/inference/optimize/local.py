"""The compiled loop of a fit: Optax steps, then Levenberg and Marquardt's damped Fisher scoring.

Both stages share one loop, so that the solver is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from jaxepi.inference import objective
from jaxepi.inference.layout import RTOL, Frame, Plan
from jaxepi.inference.objective import Point, Tasks

# The unknowns are logarithms, so one rate suits every model: a step changes each by about a fifth.
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)
# Starts agree when their log-likelihoods are this close, and so many are enough.
AGREEMENT = 1e-3
QUORUM = 3
LEAST_INFORMATION = 1e-2

_ROUGH_RTOL = 1e-4
_MOST_ROUGH_STEPS = 20
# Newton's decrement is the squared distance to the optimum, in standard errors.
_AIM, _ENOUGH, _ROUGH_AIM = 1e-8, 1e-3, 1e-2
_PATIENCE = 30
_FLAT = 1e-4
_LONGEST_STEP = 2.0
_MOST_WORK = 3


class Outcome(NamedTuple):
    point: Point
    converged: Any
    stiff: Any

    def part(self, lanes: slice) -> "Outcome":
        point = Point(*(values[lanes] for values in self.point))
        return Outcome(point, self.converged[lanes], self.stiff[lanes])


class _State(NamedTuple):
    count: Array
    exact_from: Array
    best: Point
    trial: Array
    promised: Array
    damping: Array
    optimiser: Any
    close_for: Array
    done: Array
    stiff: Array
    work: Array


def _choose(mask: Array, new: Any, old: Any) -> Any:
    def one(a: Array, b: Array) -> Array:
        return jnp.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b)

    return jax.tree.map(one, new, old)


def _newton(
    plan: Plan, point: Point, lower: Array, upper: Array, damping: Array
) -> tuple[Array, Array, Array]:
    """For one lane: the next point, the fall in loss that it promises, and Newton's decrement."""
    u = point.u
    free = ~(((u <= lower) & (point.gradient >= 0)) | ((u >= upper) & (point.gradient <= 0)))
    g = jnp.where(free, point.gradient, 0)
    h = jnp.where(free[:, None] & free[None], point.curvature + jnp.diag(point.firmness), 0)
    # A logarithm bends the loss on the way to zero, so that an optimum there is approached.
    h += jnp.diag(jnp.where(jnp.array(plan.logged) & (g > 0), g, 0))
    size = jnp.maximum(jnp.diag(h).max(), jnp.abs(g).max()) + 1e-300

    def solve(ridge: Array) -> Array:
        factor = jnp.linalg.cholesky(h + jnp.diag(ridge + 1e-13 * jnp.diag(h)))
        return jax.scipy.linalg.cho_solve((factor, True), g)

    step, full = jax.vmap(solve)(jnp.stack([damping * size, _FLAT]))
    step = step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
    trial = jnp.clip(u - step, lower, upper)
    step = trial - u
    return trial, -(g @ step + step @ h @ step / 2), g @ full


def _optax_step(optimiser: Any, point: Point, state: Any) -> tuple[Array, Any]:
    def local_model(u: Array) -> Array:
        step = u - point.u
        return point.loss + point.gradient @ step + step @ point.curvature @ step / 2

    # A line search gets the local model, since each true value would cost a solve.
    extras = {"value": point.loss, "grad": point.gradient, "value_fn": local_model}
    updates, state = optimiser.update(point.gradient, state, point.u, **extras)
    return point.u + updates, state


def minimise(
    plan: Plan,
    optimiser: Any,
    reverse: bool,
    frame: Frame,
    tasks: Tasks,
    limits: Array,
    *,
    cpu: bool,
) -> Outcome:
    """A program for `compiled`. `limits` holds the most steps of each stage."""
    optimiser, steps = optax.with_extra_args_support(optimiser), limits[0]
    evaluate = objective.reverse if reverse else objective.forward
    counts = jnp.sum(~jnp.isnan(tasks.y), axis=(1, 2))
    team = tasks.team[:, None] == tasks.team[None]

    def is_felt(point: Point) -> Array:
        """False on a plateau, such as an outbreak that never starts, where nothing is fitted."""
        information = jnp.diagonal(point.curvature, 0, 1, 2) + point.firmness
        return information[:, : plan.moving].max(axis=1) > LEAST_INFORMATION

    def advance(s: _State) -> _State:
        exploring, rough = s.count < steps, s.count < s.exact_from
        # A finished lane shadows a working one, so that it cannot hold up the tile.
        u = _choose(s.done, s.trial[jnp.argmin(s.done)][None], s.trial)
        new, work = evaluate(plan, frame, tasks, u, jnp.where(rough, _ROUGH_RTOL, RTOL), cpu=cpu)
        sound = jnp.isfinite(new.loss + new.gradient.sum(axis=1) + new.curvature.sum(axis=(1, 2)))
        # Rough losses cannot be compared with exact ones.
        before = jnp.where((s.count == s.exact_from) & ~s.done, jnp.inf, s.best.loss)
        better = sound & ~s.done & (new.loss < before)
        best = _choose(better, new, s.best._replace(loss=before))

        gain = (before - new.loss) / s.promised
        factor = jnp.where(gain > 0.6, 0.1, jnp.where(gain > 0.25, 0.7, 2.0))
        damping = s.damping * jnp.where(better & (s.promised > 0), factor, 8.0)
        damping = jnp.where(
            s.count >= jnp.maximum(steps, 1), jnp.maximum(damping, 1e-18), s.damping
        )
        damping = jnp.where(s.count == s.exact_from, jnp.minimum(s.damping, 1e-3), damping)
        trial, promised, decrement = jax.vmap(lambda *lane: _newton(plan, *lane))(
            best, tasks.lower, tasks.upper, damping
        )
        # Where the model misses by many standard deviations, the solver's error grows with it.
        decrement /= 1 + jnp.maximum(best.misfit, 0) / counts
        close = ~rough & (decrement < _ENOUGH) & jnp.isfinite(best.loss)
        close_for = jnp.where(close, s.close_for + 1, 0)
        settled = (decrement < _AIM) | (close_for > _PATIENCE) | (damping > 1e6)
        done = s.done | ~jnp.isfinite(best.loss) | (~rough & settled)

        lowest = jnp.where(team, best.loss[None], jnp.inf).min(axis=1)
        leads = done & close & is_felt(best) & (best.loss < lowest + AGREEMENT)
        done |= (team & leads[None]).sum(axis=1) >= QUORUM
        # A start that has strayed to rates so fast that it slows every lane is seldom going well.
        stiff, work = s.stiff | (jnp.isinf(work) & ~s.done), jnp.where(better, work, s.work)
        leaders = team & (best.loss[None] <= lowest[:, None])
        usual = jnp.where(leaders, work[None], 0).max(axis=1)
        done |= (work > _MOST_WORK * usual + 200) & (best.loss > lowest + 2)

        stepped, state = jax.vmap(lambda *lane: _optax_step(optimiser, *lane))(
            _choose(sound, new, best), s.optimiser
        )
        stepped = jnp.clip(stepped, tasks.lower, tasks.upper)
        # Solves stay rough until enough lanes are as near their optima as rough solves can tell.
        near = done | (decrement < _ROUGH_AIM) | (damping > 1e2)
        leading = (team & (near & is_felt(best) & (best.loss < lowest + 0.1))[None]).sum(axis=1)
        ready = ~exploring & (near | (leading >= QUORUM)).all()
        exact_from = jnp.where(rough & ready, s.count + 1, s.exact_from)
        done |= rough & ready & ~near & (best.loss > lowest + 2)
        trial = jnp.where(s.count + 1 < steps, stepped, trial)
        trial = jnp.where(s.count + 1 == exact_from, best.u, trial)
        trial = jnp.where(jnp.isfinite(trial), trial, best.u)
        return _State(
            s.count + 1,
            exact_from,
            best,
            trial,
            promised,
            damping,
            state,
            close_for,
            done,
            stiff,
            work,
        )

    ones, no = jnp.ones_like(tasks.target), jnp.zeros(len(tasks.target), bool)
    first = _State(
        count=jnp.zeros_like(steps),
        exact_from=steps + jnp.minimum(limits[1] // 2, _MOST_ROUGH_STEPS),
        best=objective.blank(tasks),
        trial=tasks.start,
        promised=ones,
        damping=1e-3 * ones,
        optimiser=jax.vmap(optimiser.init)(tasks.start),
        close_for=0 * ones,
        done=no,
        stiff=no,
        work=ones,
    )
    last = lax.while_loop(lambda s: (s.count < limits.sum()) & ~s.done.all(), advance, first)
    return Outcome(last.best, (last.close_for > 0) & is_felt(last.best), last.stiff)
