"""The sweeps that are timed."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.core.model import Model
from jaxepi.core.structured.stratify import stratify
from jaxepi.formats.files import load_model
from jaxepi.models import SEIRS

RTOL, ATOL = 1e-6, 1e-9
Vector = np.ndarray | Array


@dataclasses.dataclass(frozen=True)
class Workload:
    """`by_hand(t, y, values)` is the vector field as a peer's user would write it, if given.

    A `stiff` one is solved implicitly by the peer. A `tight` one serves as a reference.
    """

    name: str
    model: Model
    init: Mapping[str, ArrayLike]
    ranges: dict[str, tuple[float, float]]
    ts: np.ndarray
    gradient_of: str | None = None
    by_hand: Callable[[ArrayLike, Vector, Vector], list[Vector]] | None = None
    dtype: str = "float64"
    stiff: bool = False
    tight: bool = False

    @property
    def keeps_path(self) -> bool:
        return len(self.ts) > 2

    @property
    def tolerances(self) -> dict[str, Any]:
        if self.tight:
            return {"rtol": 1e-12, "atol": 1e-15}
        rtol, atol = (RTOL, ATOL) if self.dtype == "float64" else (1e-5, 1e-8)
        return {"rtol": rtol, "atol": atol}

    def draw(self, members: int) -> np.ndarray:
        """Uniform values, one row a name. The first members are the same for any count."""
        low, high = np.array(list(self.ranges.values())).T
        return np.random.default_rng(0).uniform(low, high, (members, len(low))).T.copy()


def _seirs(t: ArrayLike, y: Vector, values: Vector) -> list[Vector]:
    s, e, i, r = y
    beta, sigma, gamma, omega = values
    infections = beta * s * i / (s + e + i + r)
    return [
        omega * r - infections,
        infections - sigma * e,
        sigma * e - gamma * i,
        gamma * i - omega * r,
    ]


def core_workloads() -> dict[str, Workload]:
    final = Workload(
        "A: final state",
        SEIRS(),
        {"S": 0.999, "I": 0.001},
        {"beta": (0.2, 1), "sigma": (0.1, 0.5), "gamma": (0.05, 0.2), "omega": (0.001, 0.02)},
        np.array([0.0, 200.0]),
        by_hand=_seirs,
    )
    return {
        "A": final,
        "B": dataclasses.replace(final, name="B: daily states", ts=np.arange(201.0)),
        "C": dataclasses.replace(final, name="C: gradients", gradient_of="R"),
    }


def hospital() -> Workload:
    """Workload A on a model file of eight compartments."""
    model, init = load_model(Path(__file__).with_name("hospital.toml"))
    changes = {"name": "8 compartments from a file", "model": model, "init": init, "by_hand": None}
    return dataclasses.replace(core_workloads()["A"], **changes)


def in_ages() -> Workload:
    """Workload A in 16 age groups, which mix most with their neighbours."""
    base, ages = core_workloads()["A"], np.arange(16)
    model = stratify(base.model, 0.02 + 0.3 * np.exp(-np.abs(ages[:, None] - ages) / 1.5))
    return dataclasses.replace(base, name="seirs in 16 age groups", model=model, by_hand=None)
