"""When the starts of one fit, which form a team, may stop for each other."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Starts agree when their log-likelihoods are this close, and so many are enough.
AGREEMENT = 1e-3
QUORUM = 3
# A start this far above its team's lowest loss is no rival to it.
BEHIND = 2.0
_MOST_WORK = 3

Teams = Bool[Array, "lane lane"]


def lowest(teams: Teams, loss: Float[Array, " lane"]) -> Float[Array, " lane"]:
    """The lowest loss in each lane's team."""
    return jnp.where(teams, loss[None], jnp.inf).min(axis=1)


def has_quorum(teams: Teams, votes: Bool[Array, " lane"]) -> Bool[Array, " lane"]:
    return (teams & votes[None]).sum(axis=1) >= QUORUM


def is_straggler(teams: Teams, loss: Array, work: Array) -> Bool[Array, " lane"]:
    """A start that has strayed to rates so fast that it slows every lane is seldom going well."""
    least = lowest(teams, loss)
    usual = jnp.where(teams & (loss[None] <= least[:, None]), work[None], 0).max(axis=1)
    return (work > _MOST_WORK * usual + 200) & (loss > least + BEHIND)
