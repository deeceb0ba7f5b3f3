"""The No-U-Turn sampler on any log density, from a first idea of its covariance.

BlackJAX makes each transition. The warm-up is the usual one, dual averaging of the step size
between estimates of the covariance, but it is driven from outside the compiled code. So one short
program serves the warm-up, the draws and every chain, and the chains pool what they learn.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxepi.core.host.machine import cores

_BLOCK = 250
_ACCEPTANCE = 0.85
_MOST_DOUBLINGS = 10
# The shares of the warm-up. Each stage but the last ends with a new covariance.
_STAGES = (0.25, 0.5, 0.25)
# The covariance that a stage starts with counts as so many draws for each unknown.
_TRUST = 5

Draws = dict[str, np.ndarray]


class Chain(NamedTuple):
    """A chain at `x`. It moves in z = root^-1 x, where the target is near the standard normal."""

    key: Array
    x: Float[np.ndarray, " unknown"]
    root: Float[np.ndarray, "unknown unknown"]
    tuning: PyTree = None


def transitions(
    log_density: Callable[[Array], Array], chain: Chain, count: Array, adapting: Array
) -> tuple[Chain, dict[str, Array]]:
    """`count` transitions, at most a block of them. Compile this for `sample`."""
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    adapt, kernel = dual_averaging_adaptation(_ACCEPTANCE)[1], blackjax.nuts.build_kernel()
    target = jax.jit(lambda z: log_density(chain.x + (chain.root * z[None]).sum(axis=1)))
    size, mass = len(chain.x), jnp.ones(len(chain.x))

    def advance(i: Array, carry: PyTree) -> PyTree:
        state, tuning, rows = carry
        step = jnp.exp(jnp.where(adapting, tuning.log_step_size, tuning.log_step_size_avg))
        key = jax.random.fold_in(chain.key, i)
        state, info = kernel(key, state, target, step, mass, _MOST_DOUBLINGS)
        tuned = adapt(tuning, info.acceptance_rate)
        tuning = jax.tree.map(lambda a, b: jnp.where(adapting, a, b), tuned, tuning)
        news = (info.is_divergent, info.energy, info.acceptance_rate, state.logdensity, step)
        news += (info.num_integration_steps, info.num_trajectory_expansions)
        return state, tuning, rows.at[i].set(jnp.append(state.position, jnp.array(news, float)))

    names = ("diverging", "energy", "acceptance_rate", "lp", "step_size", "n_steps", "tree_depth")
    first = blackjax.nuts.init(jnp.zeros(size), target), chain.tuning
    state, tuning, rows = lax.fori_loop(
        0, count, advance, (*first, jnp.zeros((_BLOCK, size + len(names))))
    )
    draws: dict[str, Array] = dict(zip(names, rows[:, size:].T, strict=True))
    draws["x"] = chain.x + rows[:, :size] @ chain.root.T
    x = chain.x + chain.root @ state.position
    return Chain(jax.random.fold_in(chain.key, _BLOCK), x, chain.root, tuning), draws


def _restarted(chain: Chain, root: np.ndarray, step: float) -> Chain:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    tuning = dual_averaging_adaptation(_ACCEPTANCE)[0](step)
    tuning = tuning._replace(log_step_size_avg=tuning.log_step_size)
    return chain._replace(root=root, tuning=jax.tree.map(np.asarray, tuning))


def sample(
    program: Callable[[Chain, np.ndarray, np.ndarray], tuple[Chain, PyTree]],
    starts: Float[np.ndarray, "chain unknown"],
    covariance: Float[np.ndarray, "unknown unknown"],
    *,
    draws: int,
    warmup: int,
    seed: int,
    progress: Callable[[str], None],
) -> Draws:
    """Run a chain from each of `starts`. `program` is `transitions` for one density, compiled.

    The result has the positions "x" and ArviZ's statistics, each as (chain, draw, ...).
    """
    root, size = np.linalg.cholesky(covariance), len(covariance)
    keys = jax.random.split(jax.random.key(seed), len(starts))
    chains = [Chain(keys[i], x, root) for i, x in enumerate(starts)]
    step = size**-0.25

    def run(total: int, adapting: bool) -> Draws:
        blocks = []
        for done in range(0, total, _BLOCK):
            count = min(total - done, _BLOCK)
            limits = (np.asarray(count), np.asarray(adapting))
            results = pool.map(lambda chain, n=limits: jax.device_get(program(chain, *n)), chains)
            chains[:], parts = zip(*results, strict=True)
            blocks.append({k: np.array([part[k][:count] for part in parts]) for k in parts[0]})
            progress(f"{done + count:,} of {total:,} {'warm-up steps' if adapting else 'draws'}")
        return {k: np.concatenate([block[k] for block in blocks], axis=1) for k in blocks[0]}

    # No transitions, so that it compiles once and not in each thread.
    program(_restarted(chains[0], root, step), np.asarray(0), np.asarray(True))
    with ThreadPoolExecutor(cores()) as pool:
        for stage, share in enumerate(_STAGES, 1):
            chains[:] = [_restarted(chain, root, step) for chain in chains]
            x = run(max(round(share * warmup), 1), True)["x"]
            step = float(np.exp(np.mean([chain.tuning.log_step_size_avg for chain in chains])))
            x = x[:, x.shape[1] // 4 :].reshape(-1, size)
            if stage < len(_STAGES):
                x = x - x.mean(axis=0)
                covariance = (x.T @ x + _TRUST * size * covariance) / (len(x) + _TRUST * size)
                root = np.linalg.cholesky(covariance)
        found = run(draws, False)
    counts = {name: found[name].astype(int) for name in ("n_steps", "tree_depth")}
    return found | counts | {"diverging": found["diverging"] > 0}
