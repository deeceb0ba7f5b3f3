"""Sweeps that the tuned path was not shaped by: a large model, a stiff one, and many gradients."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

import jaxepi as je
from jaxepi.bench.methods import with_best_diffrax
from jaxepi.bench.timing import BEST, Row, compare
from jaxepi.bench.workloads import Vector, core_workloads, in_ages


def ages_in_places(members: int = 32, batch: int = 1) -> list[Row]:
    ages, travel = in_ages(), np.random.default_rng(0).uniform(0, 0.001, (50, 50))
    np.fill_diagonal(travel, 0)
    model, seeded = je.connect(ages.model, travel), np.outer(np.eye(50)[0], np.full(16, 0.001))
    work = replace(ages, name="16 ages in 50 places", model=model, init={"S": 1.0, "I": seeded})
    peer = functools.partial(with_best_diffrax, batch=batch)
    return compare(work, members, {BEST: peer(work)}, exact=peer)


def stiff(members: int = 512, batch: int = 256) -> list[Row]:
    """A latent period of seconds, which an explicit method would need a million steps for."""
    base = core_workloads()["A"]
    work = replace(base, name="stiff seirs", ranges=base.ranges | {"sigma": (1e4, 1e5)}, stiff=True)
    return compare(work, members, {BEST: with_best_diffrax(work, batch)})


def many_gradients(members: int = 128, batch: int = 16) -> list[Row]:
    """The gradient of final R in the transmission rate of each of 200 days."""
    base, days = core_workloads()["C"], np.arange(1, 200)

    def by_hand(t: ArrayLike, y: Vector, betas: Vector) -> list[Vector]:
        rates = (betas[jnp.minimum(jnp.floor(t).astype(int), 199)], 0.2, 0.1, 0.01)
        return base.by_hand(t, y, rates)

    work = replace(
        base,
        name="gradient in 200 parameters",
        model=base.model.replace(beta=je.Steps(days, np.full(200, 0.5))),
        ranges={f"beta.values[{day}]": (0.1, 0.4) for day in range(200)},
        by_hand=by_hand,
    )
    peer = functools.partial(with_best_diffrax, batch=batch, reverse=True)
    return compare(work, members, {BEST: peer(work)}, exact=peer)


def measure() -> list[Row]:
    return [*ages_in_places(), *stiff(), *many_gradients()]
