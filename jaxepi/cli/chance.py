"""The flags that ask for random paths, and what `simulate` and `sweep` say of extinction."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated

from jaxepi.cli import arguments
from jaxepi.cli.options import option
from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import is_name

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from jaxepi.solve.options import Chance

Dt = Annotated[float | None, option("--dt", "DT", "The step of --stochastic binomial.")]
Noise = Annotated[
    list[str] | None,
    option("--noise", "FLOW=SIGMA", "Gamma noise on a rate: a number or a parameter. Repeats."),
]
MaxEvents = Annotated[
    float | None, option("--max-events", "N", "The most events of an exact run (2e9).")
]


def noise(texts: list[str] | None) -> dict[str, float | str] | None:
    return {
        flow: text if is_name(text) else arguments.number(text, f"--noise {flow}")
        for flow, text in arguments.pairs(texts, "--noise", "infection=0.1").items()
    } or None


@dataclasses.dataclass(frozen=True)
class ChanceOptions:
    stochastic: Annotated[
        str | None,
        option("--stochastic", "exact|binomial", "Draw random paths: every event, or by steps."),
    ] = None
    dt: Dt = None
    replicates: Annotated[
        int | None, option("--replicates", "N", "How many random paths to draw (1).")
    ] = None
    noise: Noise = None
    max_events: MaxEvents = None
    most_cases: Annotated[
        int | None,
        option("--most-cases", "N", "Count an extinction only after at most N new infections."),
    ] = None

    def choose(self, seed: int, *, common: bool = False) -> Chance | None:
        from jaxepi.solve.options import as_chance

        if self.most_cases is not None and (self.stochastic is None or self.most_cases < 0):
            raise InputError("--most-cases needs --stochastic, and a number of 0 or more.")
        given = self.stochastic, self.dt, self.replicates, seed, noise(self.noise), self.max_events
        return as_chance(*given, common)

    def output_times(self, until: float, every: float | None, points: int) -> np.ndarray:
        """By default they fall on the steps, since a time between two would cut a step short."""
        if every is None and self.dt is not None:
            every = self.dt * math.ceil(until / self.dt / (points - 1) - 1e-9)
        return arguments.output_times(until, every, points)

    def extinction(self, results: xr.Dataset) -> list[dict]:
        """For each member, the chance of extinction with its interval, and its time by quantile."""
        from jaxepi.ensemble.outbreaks import extinction

        found = extinction(results, most_cases=self.most_cases)
        levels = [f"{level:g}" for level in found["quantile"].to_numpy()]
        columns = (found[name].to_numpy().tolist() for name in ("chance", "lower", "upper", "time"))
        return [
            {"chance": p, "lower": low, "upper": high, "time": dict(zip(levels, ts, strict=True))}
            for p, low, high, ts in zip(*columns, strict=True)
        ]

    def as_counted(self, results: xr.Dataset, output: str) -> xr.Dataset:
        """For a figure of `output`: an outbreak of over --most-cases is no extinction."""
        never = {"extinction_time": math.inf, "extinct": 0}
        if self.most_cases is None or output not in never:
            return results
        is_major = results["final_size"] > self.most_cases
        return results.assign({output: results[output].where(~is_major, never[output])})

    def counted(self, until: float) -> str:
        """Which extinctions count."""
        small = (
            "" if self.most_cases is None else f", after at most {self.most_cases:,} infections,"
        )
        return f"by t = {until:g}{small}"
