"""The result of a fit with chance."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.analysis.reproduction.effective import effective_number
from jaxepi.core import inputs, paths
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.values import checked_seed
from jaxepi.inference.layout import Arrays, Layout
from jaxepi.inference.observation import expectation
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.result import Fit, checked_draws
from jaxepi.inference.stochastic import program
from jaxepi.inference.stochastic.filtered import Filtered
from jaxepi.inference.stochastic.passes import Filter, checked_particles
from jaxepi.inference.stochastic.program import Record
from jaxepi.inference.transforms import Values
from jaxepi.inference.uncertainty import caveats, intervals, prediction, wald
from jaxepi.solve.stochastic.methods import as_method

if TYPE_CHECKING:
    import pandas as pd

REPLICATES = 8
# A band takes this many paths from the filter of each draw of the unknowns.
_PATHS_FOR_A_DRAW = 20
_RT_DRAWS = 40


def counts_of(posterior: Posterior) -> Bool[np.ndarray, " unknown"]:
    """Which unknowns are starting numbers of people, and so whole."""
    model, layout = posterior.model, posterior.layout
    starts = [path for path in layout.paths if inputs.is_start(model, path)]
    people = [path for path in starts if paths.split(path).name not in model.environment]
    return np.array([name in people for name in layout.names])


def filtered_at(filter_: Filter, u: np.ndarray) -> Filtered:
    return Filtered(filter_, u, filter_.at([u] * REPLICATES, 0))


@eqx.filter_jit
def _effective_numbers(
    layout: Layout, arrays: Arrays, theta: Array, ts: Values, ys: Float[Values, "time state path"]
) -> Float[Array, "time path"]:
    model = expectation.member(layout, arrays, theta)[0]
    at_one_time = jax.vmap(lambda t, y: effective_number(model, t, y), (None, -1))
    return jax.vmap(at_one_time)(ts, ys)


class StochasticFit(Fit):
    """A `Fit` of the model's random jumps, whose likelihood a particle filter estimates.

    `forecast`, `rt` and `plot` follow the filtered paths: at each time they use the reports up to
    it, and past the end they go on by chance. Their bands run a filter for each of many draws of
    the unknowns, so they hold both kinds of uncertainty. `residuals` are one step ahead. Whatever
    would need the equations' likelihood or course is refused.

    Attributes:
        log_likelihood_error: the Monte Carlo standard error of `log_likelihood`.
    """

    log_likelihood_error: float

    _refits = False

    def __init__(
        self,
        estimate: Estimate,
        normal: wald.Wald,
        filter_: Filter,
        error: float,
        doubts: Sequence[str],
        found: Filtered | None = None,
    ) -> None:
        super().__init__(estimate, normal)
        self._filter, self._doubts, self._found = filter_, tuple(doubts), found
        self.log_likelihood_error = error
        for name in np.array(list(self.parameters))[counts_of(estimate.posterior)].tolist():
            self.parameters[name] = float(round(self.parameters[name]))

    @property
    def filtered(self) -> Filtered:
        """The particle filter at the estimates, with its states and diagnostics."""
        self._found = self._found or filtered_at(self._filter, self._estimate.point.u)
        return self._found

    @property
    def stochastic(self) -> dict[str, PyTree]:
        """The arguments that make `simulate` and `sweep` follow the process that was fitted."""
        method = self._filter.method
        given = {"stochastic": method.name, "dt": method.dt, "noise": dict(method.noise or ())}
        return {name: value for name, value in given.items() if value}

    def residuals(self) -> pd.DataFrame:
        """Those of `Filtered.residuals`: each report against what the earlier ones foretold."""
        return self.filtered.residuals()

    def sample(self, n: int, *, seed: int = 0, method: str = "curvature") -> dict[str, np.ndarray]:
        """`n` paired draws of the model's free values, for `sweep(..., **fit.stochastic)`."""
        whole = dict(zip(self.parameters, counts_of(self._estimate.posterior), strict=True))
        draws = super().sample(n, seed=seed, method=method)
        return {name: values.round() if whole[name] else values for name, values in draws.items()}

    def _paths(self, filter_: Filter, u: np.ndarray, each: int) -> tuple[np.ndarray, list[Record]]:
        """The draws of `u` whose filter followed the data, and `each` of that filter's paths."""

        def thinned(record: Record) -> Record:
            chosen = np.linspace(0, filter_.sizes.kept, each, endpoint=False).astype(int)
            return Record(*record[:5], *(sample[..., chosen] for sample in record[5:]))

        records = filter_.at(u, REPLICATES, thinned)
        held = [
            not (record.failure.any() or filter_.out_of_reach(point, record).any())
            for point, record in zip(u, records, strict=True)
        ]
        if not any(held):
            raise SolveError("The filter failed for every draw. Give bounds or priors.")
        if (lost := held.count(False)) > 0.1 * len(u):
            warn(f"The filter failed for {lost} of {len(u)} draws, which the bands leave out.")
        return u[held], [record for record, ok in zip(records, held, strict=True) if ok]

    def _forecast(
        self,
        ahead: float,
        smooth: bool,
        method: str = "curvature",
        level: float = 0.95,
        n: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        intervals.check_level(level)
        (n, random), posterior = checked_draws(n, seed), self._estimate.posterior
        data = prediction.extended(posterior.data, ahead, n)
        posterior = dataclasses.replace(posterior, data=data)
        filter_ = dataclasses.replace(self._filter, posterior=posterior, seed=seed)
        each = min(_PATHS_FOR_A_DRAW, filter_.sizes.kept, n)
        u, records = self._paths(filter_, self._draws(method, math.ceil(n / each), random), each)
        drawn = filter_.by_row(np.concatenate([record.expected for record in records], axis=-1))
        centre = filtered_at(filter_, self._estimate.point.u)
        mean = centre._sample(centre._records.expected).mean(axis=0, keepdims=True)
        theta = posterior.unknowns.natural(u).repeat(each, axis=0).T[..., None]
        means = np.concatenate([mean, np.moveaxis(drawn, -1, 0)])
        spreads: PyTree = program.spreads(posterior.layout, theta)
        return prediction.bands(posterior, means, spreads, level, random)

    def _rt(self, level: float) -> pd.DataFrame:
        import pandas as pd

        posterior, times = self._estimate.posterior, self._filter.times
        draws = self._draws("curvature", _RT_DRAWS, np.random.default_rng(self._filter.seed))
        u, records = self._paths(self._filter, draws, _PATHS_FOR_A_DRAW)
        numbers = functools.partial(_effective_numbers, posterior.layout, posterior.arrays)
        pairs = zip(posterior.unknowns.natural(u), records, strict=True)
        values = np.concatenate([numbers(x, times, record.states) for x, record in pairs], axis=1)
        quantiles = np.quantile(values, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=1)
        cells = dict(zip(("estimate", "lower", "upper"), quantiles, strict=True))
        return pd.DataFrame(cells, index=prediction.time_index(posterior.data, times))

    def _check_refits(self, asked: str) -> None:
        raise InputError(
            f"{asked} is not available for a stochastic fit, whose likelihood is only estimated "
            "and whose course is random. Use the curvature method, forecast(), particle_filter at "
            "other values, or sweep with sample() and **fit.stochastic."
        )

    @functools.cached_property
    def _caveats(self) -> tuple[str, ...]:
        if self.converged:
            found = caveats.of(self._estimate, self.parameters, self.unidentifiable, self.at_bound)
            return (*self._doubts, *found)
        remedy = "Give better guesses, bounds or priors, free fewer values, or use more particles."
        verdict = "The fit did not converge, so its values are not estimates."
        return (f"{verdict} {' '.join(self._doubts) or remedy}",)

    def _stored(self) -> dict[str, PyTree]:
        error, filter_ = self.log_likelihood_error, self._filter
        stored = {"method": filter_.method.name, "dt": filter_.method.dt}
        stored |= {"noise": self.stochastic.get("noise"), "particles": filter_.particles}
        stored |= {"seed": filter_.seed, "warnings": self._doubts}
        return {"stochastic": stored | {"log_likelihood_error": error if error >= 0 else None}}


def restore(estimate: Estimate, normal: wald.Wald, stored: dict[str, PyTree]) -> StochasticFit:
    """The fit that was saved with `stored` as its "stochastic"."""
    method = as_method(stored["method"], stored["dt"], stored["noise"])
    particles, seed = checked_particles(stored["particles"]), checked_seed(stored["seed"])
    filter_ = Filter(estimate.posterior, method, particles, seed)
    filter_.check_size()
    error = math.nan if (error := stored["log_likelihood_error"]) is None else float(error)
    return StochasticFit(estimate, normal, filter_, error, list(map(str, stored["warnings"])))
