"""The result of a particle filter."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.core import structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import SolveError
from jaxepi.data.cases import plain_times
from jaxepi.inference.filters.particle import log_mean_exp
from jaxepi.inference.stochastic import program
from jaxepi.inference.stochastic.passes import LEAST_EFFECTIVE, Filter
from jaxepi.inference.stochastic.program import Record
from jaxepi.inference.transforms import Values
from jaxepi.inference.uncertainty import intervals, prediction
from jaxepi.solve.stochastic.methods import explain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Beyond this standard deviation of one filter's log-likelihood, a few replicates miss its tail.
MOST_NOISE = 2.0


class Filtered:
    """What a particle filter found. It comes from `particle_filter`, or is a fit's `filtered`.

    Attributes:
        log_likelihood: the logarithm of the replicates' mean likelihood, with every constant.
        log_likelihood_error: its Monte Carlo standard error, by the jackknife. It is NaN for one
            replicate, and after a collapse.
        log_likelihoods: that of each replicate.
        collapsed: the data's times at which the particles lost the data. If there are any, the
            log-likelihood may be far too low, and the states from then on are not to be trusted.
    """

    log_likelihood: float
    log_likelihood_error: float
    log_likelihoods: np.ndarray
    collapsed: tuple[str | float, ...]

    def __init__(self, filter_: Filter, u: np.ndarray, records: Sequence[Record]) -> None:
        self._filter, self._u = filter_, u
        self._records = Record(*map(np.array, zip(*records, strict=True)))
        if (failed := np.argwhere(self._records.failure.T)).size:
            time, replicate = failed[0]
            cause = explain(int(self._records.failure[replicate, time]))
            raise SolveError(f"A particle failed before {self._moments[time]}. {cause}")
        self.log_likelihoods = np.sum(self._records.log_mean, axis=1)
        self.log_likelihood, error = log_mean_exp(self.log_likelihoods)
        self._unreached = filter_.out_of_reach(u, self._records).mean(axis=0) > 0.5
        self._lost = self._unreached | (self._effective < LEAST_EFFECTIVE)
        self.collapsed = tuple(self._moments[i] for i in np.flatnonzero(self._lost))
        self.log_likelihood_error = math.nan if self.collapsed else error

    @property
    def warnings(self) -> tuple[str, ...]:
        """What needs a second look in the filter, then what was assumed or changed in its data."""
        data = self._filter.posterior.data
        return tuple(dict.fromkeys((*self._caveats, *data.warnings, *data.assumptions)))

    def states(self, level: float = 0.95) -> pd.DataFrame:
        """Each `compartment` at the data's times, given the reports up to and with that time.

        Its `mean` is over all particles. The `median`, and the band from `lower` to `upper` that
        holds it with the chance `level`, come from up to 500 particles of each replicate.
        """
        import pandas as pd

        intervals.check_level(level)
        posterior, times = self._filter.posterior, self._filter.times
        names = structure.state_names(structure.reported(posterior.model))
        sample = structure.summed(posterior.model, np.concatenate(self._records.states, -1), axis=1)
        shares = [0.5, 0.5 - level / 2, 0.5 + level / 2]
        mean = structure.summed(posterior.model, np.mean(self._records.mean, axis=0))
        columns = (mean, *np.quantile(sample, shares, axis=-1, method="inverted_cdf"))
        cells = {"compartment": np.repeat(names, len(times))}
        for name, values in zip(("mean", "median", "lower", "upper"), columns, strict=True):
            cells[name] = values.T.ravel()
        index = prediction.time_index(posterior.data, np.tile(times, len(names)))
        return pd.DataFrame(cells, index=index)

    def diagnostics(self) -> pd.DataFrame:
        """At each of the data's times, the `effective_sample_size` of the median replicate, the
        `log_likelihood` of its reports given those before, and whether the filter `collapsed`.

        The column of log-likelihoods sums to the whole.
        """
        import pandas as pd

        so_far = np.logaddexp.reduce(np.cumsum(self._records.log_mean, axis=1), axis=0)
        with np.errstate(invalid="ignore"):
            gains = np.diff(so_far, prepend=math.log(len(self.log_likelihoods)))
        cells = {"effective_sample_size": self._effective, "log_likelihood": gains}
        index = prediction.time_index(self._filter.posterior.data, self._filter.times)
        return pd.DataFrame(cells | {"collapsed": self._lost}, index=index)

    def residuals(self) -> pd.DataFrame:
        """Each `observed` value, what was `expected` from the earlier ones alone, and their
        `residual`, in standard deviations of the paths and the noise together."""
        posterior = self._filter.posterior
        means = prediction.counted(posterior, self._sample(self._records.predicted))
        variances = [
            np.mean(one.likelihood.variance(np.maximum(means[..., i], 1e-10), spread), axis=0)
            for i, (one, spread) in enumerate(
                zip(posterior.layout.series, self._spreads, strict=True)
            )
        ]
        y, mean = posterior.data.values, means.mean(axis=0)
        residual = (y - mean) / np.sqrt(means.var(axis=0) + np.array(variances).T)
        return prediction.table(posterior, observed=y, expected=mean, residual=residual)

    def plot(self, compartments: str | Sequence[str] | None = None, level: float = 0.95) -> Figure:
        """The reports, the filtered `compartments` with their bands, and the effective sample size.

        Without `compartments` it draws the first six, with the infected ones first.
        """
        return shown_by("filtered", "plot_filtered")(self, compartments, level)

    def __repr__(self) -> str:
        return shown_by("fit", "filtered_text")(self)

    @functools.cached_property
    def _moments(self) -> list[str | float]:
        return plain_times(self._filter.posterior.data.clock(self._filter.times))

    @functools.cached_property
    def _effective(self) -> np.ndarray:
        return np.median(self._records.effective, axis=0)

    @property
    def _noise(self) -> float:
        """The standard deviation of one filter's log-likelihood."""
        estimates = self.log_likelihoods
        if not np.isfinite(estimates).all():
            return math.inf
        return float(np.std(estimates, ddof=1)) if len(estimates) > 1 else 0.0

    @property
    def _spreads(self) -> list:
        posterior = self._filter.posterior
        return program.spreads(posterior.layout, posterior.unknowns.natural(self._u))

    def _sample(self, reports: Values) -> np.ndarray:
        """The replicates' samples of expected reports, as (draw, row, series)."""
        return np.moveaxis(self._filter.by_row(np.concatenate(list(reports), axis=-1)), -1, 0)

    def _reports(self, level: float) -> pd.DataFrame:
        """The table of `Fit.forecast`, given the reports up to and with each time."""
        means = self._sample(self._records.expected)
        means = np.concatenate([means.mean(axis=0, keepdims=True), means])
        random = np.random.default_rng(self._filter.seed)
        return prediction.bands(self._filter.posterior, means, self._spreads, level, random)

    @functools.cached_property
    def _caveats(self) -> tuple[str, ...]:
        particles = self._filter.particles
        wider = "a wider likelihood such as negative_binomial or robust, or noise on a rate"
        if self.collapsed:
            first, more = int(np.argmax(self._lost)), len(self.collapsed) - 1
            cause = (
                f"none of its {particles:,} particles came near the report. Check that value, and "
                f"that the model can reach it from its start and parameters. Then try {wider}"
                if self._unreached[first]
                else f"{self._effective[first]:.1f} of its {particles:,} particles carried the "
                f"weight. Use more particles, parameters nearer the data, {wider}"
            )
            return (
                f"The filter collapsed at {self.collapsed[0]}"
                f"{f' and {more} later time(s)' * bool(more)}: {cause}. The log-likelihood may be "
                "far too low, and the states from then on are not to be trusted.",
            )
        if self._noise > MOST_NOISE:
            return (
                f"The replicates' log-likelihoods have a standard deviation of {self._noise:.1f}, "
                "so their mean is likely too low and its error too small. Use at least "
                f"{particles * min(self._noise, 100) ** 2:,.0f} particles, or {wider}.",
            )
        return ()
