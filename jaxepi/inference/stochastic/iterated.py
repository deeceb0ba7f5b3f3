"""Iterated filtering, as the IF2 algorithm of Ionides, Nguyen, Atchade, Stoev and King (2015).

Each particle carries its own unknowns, which take small random steps between the reports.
Resampling then favours good unknowns as it favours good states. The swarm that ends one pass starts
the next with smaller steps, and so closes in on the maximum of the likelihood.

Whole counts have no pathwise gradient, and a differentiable filter that takes the score of each
path in its place stalled far more often from a poor start: see `benchmarks/particle_search.py`.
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

Points = Float[np.ndarray, "start unknown"]


def _height_and_end(record: Record, u: np.ndarray) -> tuple[float, np.ndarray]:
    return float(np.sum(record.log_mean)), u


def swarms(
    filter_: Filter,
    centres: Points,
    reaches: Points,
    passes: int,
    first: int,
    status: Callable[[str], None],
) -> Float[np.ndarray, "start unknown particle"]:
    """Where the swarm from each of the `centres` ends. Its passes are numbered from `first`.

    Its `reaches` scale each unknown's steps, and one of 0 holds that unknown.
    """
    posterior, count = filter_.posterior, len(filter_.times)
    unknowns, layout = posterior.unknowns, posterior.layout
    # A starting value acts only at time 0, so it takes its whole step there.
    is_start = np.array(
        [name in layout.paths and inputs.is_start(posterior.model, name) for name in layout.names]
    )
    us = [np.repeat(centre[:, None], filter_.particles, axis=1) for centre in centres]
    for i, size in enumerate(np.geomspace(_WIDEST, _NARROWEST, passes)):
        later = np.where(is_start, 0, size / math.sqrt(count))
        at_zero = np.where(is_start | (i == 0), size, later)
        rest = (unknowns.lower, unknowns.upper, np.array(1 / count))
        moving = [Swarm(u, at_zero * r, later * r, *rest) for u, r in zip(us, reaches, strict=True)]
        ends = filter_.run(len(us), moving.__getitem__, first + len(us) * i, _height_and_end)
        heights, us = zip(*ends, strict=True)
        status(f"pass {i + 1} of {passes}; log density about {max(heights):.1f}")
    return np.array(us)
