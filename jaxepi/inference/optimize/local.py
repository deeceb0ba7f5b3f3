"""Local minimisation in many lanes at once: a few Adam steps, then Levenberg-Marquardt.

The two methods take turns in one loop, so that the function is compiled once. It is evaluated
roughly until enough lanes are as near their optima as rough values can tell.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.inference.optimize import consensus, levenberg_marquardt
from jaxepi.inference.optimize.gradient_descent import ADAM
from jaxepi.inference.optimize.levenberg_marquardt import FIRST_DAMPING
from jaxepi.inference.optimize.point import LEAST_INFORMATION, Minimum, Point, choose

_MOST_ROUGH_STEPS = 20
# Newton's decrement: what is aimed at, what counts as converged, and what rough values can reach.
_AIM, _ENOUGH, _ROUGH_AIM = 1e-8, 1e-3, 1e-2
_PATIENCE = 30
# With this much damping no step helps: exactly, and roughly.
_STUCK, _ROUGHLY_STUCK = 1e6, 1e2

Lanes = Float[Array, "lane unknown"]


class _Search(NamedTuple):
    count: Array
    exact_from: Array
    best: Point
    trial: Array
    promised: Array
    damping: Array
    adam: optax.OptState
    close_for: Array
    done: Array
    stiff: Array


def minimize(
    function: Callable[[Lanes, Bool[Array, ""]], Point],
    start: Lanes,
    lower: Lanes,
    upper: Lanes,
    team: Int[Array, " lane"],
    *,
    adam_steps: Int[Array, ""],
    newton_steps: Int[Array, ""],
    logged: Bool[Array, " unknown"],
    telling: int,
) -> Minimum:
    """Minimise `function(u, rough)` from each `start`, within its bounds.

    - `team`: lanes with the same number are starts of one fit, and stop once enough agree.
    - `logged`: the coordinates that are logarithms.
    - `telling`: a lane has converged only if the loss bends in one of so many first coordinates.
    """
    teams = team[:, None] == team[None]
    # Traced once, for its shapes and for the loop.
    function = jax.jit(function, inline=True)
    propose = jax.vmap(levenberg_marquardt.propose, (0, 0, 0, 0, None))

    def is_felt(point: Point) -> Array:
        information = jnp.diagonal(point.curvature, 0, 1, 2) + point.prior_curvature
        return information[:, :telling].max(axis=1) > LEAST_INFORMATION

    def evaluate(s: _Search) -> tuple[_Search, Point]:
        """Keep each trial that is better. Also gives the last sound point, for Adam."""
        # A finished lane shadows a working one, so that it cannot hold up the tile.
        u = choose(s.done, s.trial[jnp.argmin(s.done)][None], s.trial)
        new, switching = function(u, s.count < s.exact_from), s.count == s.exact_from
        sound = jnp.isfinite(new.loss + new.gradient.sum(axis=1) + new.curvature.sum(axis=(1, 2)))
        # Rough losses cannot be compared with exact ones.
        before = jnp.where(switching & ~s.done, jnp.inf, s.best.loss)
        better = sound & ~s.done & (new.loss < before)
        best = choose(better, new, s.best._replace(loss=before))
        damping = levenberg_marquardt.adapt(s.damping, before - new.loss, s.promised, better)
        damping = jnp.where(s.count >= jnp.maximum(adam_steps, 1), damping, s.damping)
        damping = jnp.where(switching, jnp.minimum(s.damping, FIRST_DAMPING), damping)
        stiff = s.stiff | (jnp.isinf(new.work) & ~s.done)
        return s._replace(best=best, damping=damping, stiff=stiff), choose(sound, new, best)

    def judge(s: _Search, decrement: Array) -> _Search:
        """Stop the lanes that have settled or are outvoted, and end the rough stage in time."""
        loss, rough, felt = s.best.loss, s.count < s.exact_from, is_felt(s.best)
        behind = loss - consensus.lowest(teams, loss)
        close = ~rough & (decrement < _ENOUGH) & jnp.isfinite(loss)
        close_for = jnp.where(close, s.close_for + 1, 0)
        settled = (decrement < _AIM) | (close_for > _PATIENCE) | (s.damping > _STUCK)
        done = s.done | ~jnp.isfinite(loss) | (~rough & settled)
        done |= consensus.has_quorum(teams, done & close & felt & (behind < consensus.AGREEMENT))
        done |= consensus.is_straggler(teams, loss, s.best.work)
        near = done | (decrement < _ROUGH_AIM) | (s.damping > _ROUGHLY_STUCK)
        led = consensus.has_quorum(teams, near & felt & (behind < 0.1))
        ready = rough & (s.count >= adam_steps) & (near | led).all()
        done |= ready & ~near & (behind > consensus.BEHIND)
        exact_from = jnp.where(ready, s.count + 1, s.exact_from)
        return s._replace(exact_from=exact_from, close_for=close_for, done=done)

    def advance(s: _Search) -> _Search:
        s, last = evaluate(s)
        trial, promised, decrement = propose(s.best, lower, upper, s.damping, logged)
        s, count = judge(s, decrement), s.count + 1
        updates, adam = ADAM.update(last.gradient, s.adam)
        trial = jnp.where(count < adam_steps, jnp.clip(last.u + updates, lower, upper), trial)
        trial = jnp.where((count == s.exact_from) | ~jnp.isfinite(trial), s.best.u, trial)
        return s._replace(count=count, trial=trial, promised=promised, adam=adam)

    ones, no = jnp.ones(len(start)), jnp.zeros(len(start), bool)
    shapes = jax.eval_shape(function, start, no[0])
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    first = _Search(
        count=jnp.zeros_like(adam_steps),
        exact_from=adam_steps + jnp.minimum(newton_steps // 2, _MOST_ROUGH_STEPS),
        best=blank._replace(u=start, loss=jnp.inf * ones, roughness=ones),
        trial=start,
        promised=ones,
        damping=FIRST_DAMPING * ones,
        adam=ADAM.init(start),
        close_for=0 * ones,
        done=no,
        stiff=no,
    )
    most = adam_steps + newton_steps
    last = lax.while_loop(lambda s: (s.count < most) & ~s.done.all(), advance, first)
    return Minimum(last.best, (last.close_for > 0) & is_felt(last.best), last.stiff)
