"""The result of a fit that drifts or joins regions."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxepi.core import paths
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model
from jaxepi.inference.drift import caveats, storage
from jaxepi.inference.drift.effects import shifted, weekday_name
from jaxepi.inference.drift.smoothing import Smoothed
from jaxepi.inference.drift.stage import CONTRASTS, EpidemicStage
from jaxepi.inference.filters.state_space import Trajectory
from jaxepi.inference.posterior import Estimate
from jaxepi.inference.result import Fit, checked_draws
from jaxepi.inference.uncertainty import intervals, prediction, wald

if TYPE_CHECKING:
    import pandas as pd


class Verdict(NamedTuple):
    """How many unknowns the whole fit has, and this region's error against `simulate`, to 1."""

    unknowns: int
    error: float


class DriftFit(Fit):
    """A `Fit` whose walks and pooled values are integrated out.

    Its `log_likelihood` and `aic` are marginal, and in a joint fit those of all regions together.
    `model` carries the paths. Bands and draws carry their uncertainty, and `forecast` future drift.
    """

    _refits = False

    def __init__(
        self, estimate: Estimate, normal: wald.Wald, smoothed: Smoothed, verdict: Verdict
    ) -> None:
        super().__init__(estimate, normal)
        self._smoothed, self._verdict = smoothed, verdict

    @functools.cached_property
    def model(self) -> Model:
        """The model with the estimates in it, and each `RandomWalk`'s path."""
        return self._smoothed.problem.fitted(self._solved.at)[0]

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the marginal likelihood. A path counts by its step size."""
        return 2 * (self._verdict.unknowns - self.log_likelihood)

    @property
    def weekday_effects(self) -> dict[str, dict[str, float]]:
        """For each series that has them, the factor of each day; if they drift, its average."""
        effects, stage = super().weekday_effects, self._smoothed.problem.stage
        if not self.converged:
            return effects
        positions = stage.unpacked(self._smoothed.at.states[0, 1:]).walks
        walks = dict(zip((walk.name for walk in stage.walks), positions, strict=True))
        for one in (one for one in stage.series if one.reporting.weekday == "drifting"):
            first = np.array([*effects[one.text].values()])
            weeks = first * np.exp(walks[weekday_name(one)] @ CONTRASTS.T)
            average = np.mean(weeks / weeks.mean(axis=1, keepdims=True), axis=0)
            effects[one.text] = dict(zip(effects[one.text], average.tolist(), strict=True))
        return effects

    def drift(self, level: float = 0.95) -> pd.DataFrame:
        """Each drifting parameter and share at the data's times: its `name`, its `estimate`, and
        the band from `lower` to `upper` that holds it with the chance `level`."""
        import pandas as pd

        intervals.check_level(level)
        self._check_converged()
        problem, tables = self._smoothed.problem, []
        if not (names := problem.drifting):
            raise InputError("No parameter or share drifts in this fit. Make one a RandomWalk.")
        values, errors = self._smoothed.with_errors(EpidemicStage.drifting)
        for (name, bounds), value, error in zip(names.items(), values.T, errors.T, strict=True):
            slope = (shifted(value, np.array(1e-6), bounds) - value) / 1e-6
            reach = self._wald.quantile(level) * error / np.where(slope > 0, slope, np.inf)
            ends = (shifted(value, side * reach.clip(0, 100), bounds) for side in (-1, 1))
            tables.append(self._band(value, *ends).assign(name=name))
        return pd.concat(tables).reindex(columns=["name", "estimate", "lower", "upper"])

    def residuals(self) -> pd.DataFrame:
        at = self._solved.at
        mean, spreads = self._smoothed.by_row(at.mean[0]), self._spreads(at.constants)
        return prediction.residual_table(self._estimate.posterior, mean, spreads)

    def sample(self, n: int, *, seed: int = 0, method: str = "curvature") -> dict[str, np.ndarray]:
        """`n` paired draws of the model's free values and of its paths, fit for `sweep`."""
        problem, draws = self._smoothed.problem, []
        walks = [walk.name for walk in problem.effects.walks if walk.kind == "parameter"]
        names = [*problem.stage.paths]
        names += [path for name in walks for path in paths.scalars(self.model, f"{name}.values")]
        for at in self._trajectories(self._smoothed, method, *checked_draws(n, seed)):
            values, courses = problem.unknowns(at), problem.courses(at)
            free = [values[path] for path in problem.stage.paths]
            draws.append(np.concatenate([free, *(courses[name][1:].ravel() for name in walks)]))
        return dict(zip(names, np.array(draws).T.copy(), strict=True))

    def _rt(self, level: float) -> pd.DataFrame:
        values, errors = self._smoothed.with_errors(EpidemicStage.reproduction)
        if (far := np.flatnonzero(self._wald.far[: len(self._smoothed.problem.stage.names)])).size:
            # If Rt moves with what the data do not settle, then it is not settled either.
            wider = self._smoothed.doubting(far).with_errors(EpidemicStage.reproduction)[1]
            errors = errors * (np.nan if np.median(wider) > 1.5 * np.median(errors) else 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            value, error = values[:, 0], np.where(errors == 0, 0, errors / values)[:, 0]
        reach = np.exp(
            self._wald.quantile(level) * np.where(error > wald.WIDEST_LOG_ERROR, np.nan, error)
        )
        return self._band(value, value / reach, value * reach)

    def _band(self, *columns: np.ndarray) -> pd.DataFrame:
        import pandas as pd

        data = self._estimate.posterior.data
        times, rows = np.unique(data.times, return_index=True)
        cells = dict(zip(("estimate", "lower", "upper"), np.array(columns)[:, rows], strict=True))
        return pd.DataFrame(cells, index=prediction.time_index(data, times))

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
        n, random = checked_draws(n, seed)
        data = prediction.extended(self._estimate.posterior.data, ahead, n)
        longer = self._smoothed.extended(data) if ahead else self._smoothed
        draws = self._trajectories(longer, method, n, random)
        means, constants = zip(
            *((longer.by_row(d.mean[0]), d.constants[0]) for d in draws), strict=True
        )
        means = np.array([longer.by_row(longer.at.mean[0]), *means])
        means[~np.isfinite(means).all(axis=(1, 2))] = np.nan
        spreads = self._spreads(np.array(constants))
        return prediction.bands(longer.problem.posteriors[0], means, spreads, level, random)

    def _trajectories(
        self, smoothed: Smoothed, method: str, n: int, random: np.random.Generator
    ) -> Iterator[Trajectory]:
        self._check_drawable(method)
        wald.warn_if_loose(self._estimate, self._wald)
        loose = np.flatnonzero(smoothed.problem.mask(self.unidentifiable))
        return smoothed.draws(n, loose, random)

    def _spreads(self, constants: np.ndarray) -> list[np.ndarray | float]:
        """Each series' dispersion or standard deviation, with a row for each row of constants."""
        stage = self._smoothed.problem.stage
        names = (one.spread or one.noise_sd for one in stage.series)
        return [np.exp(constants[:, [stage.names.index(n)]]) if n else 1.0 for n in names]

    @property
    def _solved(self) -> Smoothed:
        if not math.isfinite(self._estimate.point.loss):
            raise SolveError(self._caveats[0])
        return self._smoothed

    @functools.cached_property
    def _caveats(self) -> tuple[str, ...]:
        return tuple(caveats.of(self))

    def _stored(self) -> dict[str, PyTree]:
        return {"drift": storage.written(self._smoothed) | self._verdict._asdict()}


def restore(estimate: Estimate, normal: wald.Wald, stored: dict[str, PyTree]) -> DriftFit:
    """The fit that was saved with `stored` as its "drift"."""
    verdict = Verdict(int(stored["unknowns"]), float(stored["error"]))
    return DriftFit(estimate, normal, storage.read(estimate.posterior, stored), verdict)
