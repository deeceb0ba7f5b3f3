"""Iterated filtering, as the IF2 algorithm of Ionides, Nguyen, Atchade, Stoev and King (2015).

Each particle carries its own unknowns, which take small random steps between the reports.
Resampling then favours good unknowns as it favours good states. The swarm that ends one pass starts
the next with smaller steps, and so closes in on the maximum of the likelihood.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxepi.core import inputs
from jaxepi.inference.stochastic.passes import Filter
from jaxepi.inference.stochastic.program import Record, Swarm

# How far an unknown's coordinate wanders in the first pass and in the last, whatever the length.
_WIDEST, _NARROWEST = 0.6, 0.03
# The spread of the starts about the guess, and of each swarm about its start.
_SCATTER = 0.7


def _height_and_end(record: Record, u: np.ndarray) -> tuple[float, np.ndarray]:
    return float(np.sum(record.log_mean)), u


def swarms(
    filter_: Filter, starts: int, passes: int, first: int, status: Callable[[str], None]
) -> Float[np.ndarray, "start unknown particle"]:
    """Where each start's swarm ends. The first starts at the guess. Passes count from `first`."""
    posterior, count = filter_.posterior, len(filter_.times)
    unknowns, layout = posterior.unknowns, posterior.layout
    # A starting value acts only at time 0, so it takes its whole step there.
    is_start = np.array(
        [name in layout.paths and inputs.is_start(posterior.model, name) for name in layout.names]
    )
    reach = np.minimum(1, (unknowns.upper - unknowns.lower) / 2)
    random = np.random.default_rng([filter_.seed, first])
    centres = unknowns.guess + _SCATTER * reach * random.standard_normal((starts, len(reach)))
    centres[0] = unknowns.guess
    centres = np.clip(centres, unknowns.lower, unknowns.upper)
    us = [np.repeat(centre[:, None], filter_.particles, axis=1) for centre in centres]

    for i, size in enumerate(np.geomspace(_WIDEST, _NARROWEST, passes)):
        later = np.where(is_start, 0, size * reach / math.sqrt(count))
        at_zero = _SCATTER * reach if i == 0 else np.where(is_start, size * reach, later)
        steps = (at_zero, later, unknowns.lower, unknowns.upper, np.array(1 / count))
        moving = [Swarm(u, *steps) for u in us]
        ends = filter_.run(starts, moving.__getitem__, first + starts * i, _height_and_end)
        heights, us = zip(*ends, strict=True)
        status(f"pass {i + 1} of {passes}; log density about {max(heights):.1f}")
    return np.array(us)
