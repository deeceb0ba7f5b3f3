"""How much work slow members waste, when 1% of them take about 20 times the steps.

Nothing is timed. The model counts how often its rates are evaluated, in any lane, busy or not. The
useful count is that of the same members among their own kind, where no lane waits for another.
"""

import jax
import numpy as np
from jaxtyping import Array

import jaxepi as je
from jaxepi.bench.cuda.cards import CARDS
from jaxepi.bench.cuda.programs import as_if_on
from jaxepi.bench.timing import Row

# A short latent period limits the step, without yet being stiff.
USUAL, SLOW = 0.2, 30.0
_counts: list[int] = []


def _count(susceptible: np.ndarray) -> np.ndarray:
    _counts.append(susceptible.size)
    return susceptible


class CountingSEIRS(je.Model):
    sigma: float

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def flows(self, t: Array, y: je.State) -> list[je.Flow]:
        shape = jax.ShapeDtypeStruct(y.S.shape, y.S.dtype)
        susceptible = jax.pure_callback(_count, shape, y.S, vmap_method="broadcast_all")
        return [
            je.Flow("infection", "S", "E", 0.5 * susceptible * y.I),
            je.Flow("onset", "E", "I", self.sigma * y.E),
            je.Flow("recovery", "I", "R", 0.1 * y.I),
            je.Flow("waning", "R", "S", 0.01 * y.R),
        ]


def _evaluations_a_member(sigma: np.ndarray) -> float:
    _counts.clear()
    model, init = CountingSEIRS(USUAL), {"S": 0.999, "I": 0.001}
    je.sweep(model, init, [0, 200], {"sigma": sigma}, chunk_size=len(sigma), progress=False)
    return sum(_counts) / len(sigma)


def _row(layout: str, members: int) -> Row:
    is_slow = np.random.default_rng(0).permutation(members) < members / 100
    usual, slow = (_evaluations_a_member(np.full(1024, sigma)) for sigma in (USUAL, SLOW))
    taken = _evaluations_a_member(np.where(is_slow, SLOW, USUAL))
    return {
        "layout": layout,
        "members": members,
        "slow over usual": slow / usual,
        "work done over useful work": taken / float(np.where(is_slow, slow, usual).mean()),
    }


def measure(on_cpu: int = 2**14, on_gpu: int = 2**18) -> list[Row]:
    rows = [_row("CPU", on_cpu)]
    with as_if_on(CARDS["a100"]):
        return [*rows, _row("GPU, run on the CPU", on_gpu)]
