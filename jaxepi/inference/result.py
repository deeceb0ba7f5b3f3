"""The result of `fit`."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi.analysis.reproduction.next_generation import check_infected
from jaxepi.core import inputs
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, SolveError, unknown_name
from jaxepi.core.host.files import PathLike
from jaxepi.core.model import Model
from jaxepi.core.values import checked_count, checked_seed
from jaxepi.data.cases import plain_times
from jaxepi.inference import priors
from jaxepi.inference.density import MOST_FORWARD_UNKNOWNS
from jaxepi.inference.observation.reporting import WEEKDAYS, Reporting, weekday_factors
from jaxepi.inference.posterior import Estimate
from jaxepi.inference.uncertainty import (
    bootstrap,
    caveats,
    cox_reid,
    derived,
    intervals,
    prediction,
    wald,
)
from jaxepi.inference.uncertainty.wald import Wald

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_DRAWS = 10_000_000


def checked_draws(n: int, seed: int) -> tuple[int, np.random.Generator]:
    return checked_count("n", n, 1, MOST_DRAWS), np.random.default_rng(checked_seed(seed))


class Fit:
    """A model fitted to data. It comes from `fit` or `load_fit`.

    Attributes:
        parameters: the estimate of each unknown, with any reporting share and dispersion.
        converged: whether the estimates are an optimum. If not, they are only the last guess.
        unidentifiable: the unknowns that the data cannot pin down.
        at_bound: the unknowns that sit on a bound.
    """

    parameters: dict[str, float]
    converged: bool
    unidentifiable: tuple[str, ...]
    at_bound: tuple[str, ...]

    # Whether the posterior's own density is the one that was maximised, and so can be refitted.
    _refits: ClassVar[bool] = True

    def __init__(self, estimate: Estimate, normal: Wald | None = None) -> None:
        self._estimate, self._wald = estimate, normal or wald.examine([estimate])[0]
        names, self.converged = estimate.posterior.layout.names, estimate.converged
        values = estimate.posterior.unknowns.natural(estimate.point.u).tolist()
        values = values if math.isfinite(estimate.point.loss) else [math.nan] * len(names)

        def named(mask: np.ndarray) -> tuple[str, ...]:
            return tuple(itertools.compress(names, mask.tolist())) if self.converged else ()

        self.parameters = dict(zip(names, values, strict=True))
        self.unidentifiable = named(self._wald.unidentifiable)
        self.at_bound = named(self._wald.at_bound)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """What needs a second look in the fit, then what was assumed or changed in its data."""
        data = self._estimate.posterior.data
        return tuple(dict.fromkeys((*self._caveats, *data.warnings, *data.assumptions)))

    @functools.cached_property
    def likelihood(self) -> str:
        """The name of the likelihood, or those of the series if they differ."""
        series = self._estimate.posterior.layout.series
        return ", ".join(dict.fromkeys(one.likelihood.name for one in series))

    @functools.cached_property
    def observe(self) -> dict[str, str | Reporting]:
        """From each quantity to its column, or to its `Reporting` if that says more."""
        hows = {one.text: one.reporting for one in self._estimate.posterior.layout.series}
        return {q: how.column if how == Reporting(how.column) else how for q, how in hows.items()}

    @functools.cached_property
    def standard_errors(self) -> dict[str, float]:
        """By name. NaN for whatever is `unidentifiable` or `at_bound`."""
        unknowns, values = self._estimate.posterior.unknowns, list(self.parameters.values())
        errors = self._wald.errors * np.where(unknowns.logged, values, unknowns.scale)
        errors = errors if self.converged else errors * math.nan
        return dict(zip(self.parameters, errors.tolist(), strict=True))

    @property
    def origin(self) -> str | float:
        """The date (as ISO text) or the number in the data that is the model's time 0.

        A fitted date is rounded to the day.
        """
        return self._moment(self._estimate.start)

    @property
    def weekday_effects(self) -> dict[str, dict[str, float]]:
        """For each series that has them, the factor of each day from "Mon" to "Sun"."""
        series, effects = self._estimate.posterior.layout.series, {}
        for one in (one for one in series if one.weekdays):
            factors = weekday_factors([self.parameters[name] for name in one.weekdays])
            effects[one.text] = dict(zip(WEEKDAYS, map(float, factors), strict=True))
        return effects

    @property
    def log_likelihood(self) -> float:
        """At the estimates, with every constant and without the priors."""
        layout, values = self._estimate.posterior.layout, np.array([*self.parameters.values()])
        if not math.isfinite(loss := self._estimate.point.loss):
            return math.nan
        return float(-loss - priors.log_densities(layout.priors, values).sum())

    @functools.cached_property
    def model(self) -> Model:
        """The model with the estimates in it."""
        return self._estimate.posterior.model.replace(self._estimates(starts=False))

    @functools.cached_property
    def init(self) -> dict[str, float | np.ndarray]:
        """The state at time 0, with the estimates in it."""
        model, y0 = self._estimate.posterior.model, self._estimate.posterior.y0.copy()
        for path, value in self._estimates(starts=True).items():
            y0[inputs.entries(model, path)] = value
        return {k: v if v.ndim else float(v) for k, v in inputs.as_init(model, y0).items()}

    @property
    def r0(self) -> float:
        """R0 of the fitted model at time 0. It is NaN for a model that has none."""
        return self._r0[0]

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 log L. A fitted `noise_sd` counts in k."""
        return 2 * (len(self.parameters | self._noise_sds) - self.log_likelihood)

    @property
    def sum_of_squares(self) -> float:
        """Of the differences from the data; under the log-normal likelihood, of their logs."""
        if (squares := self._estimate.point.details.get("squares")) is not None:
            return float(np.sum(squares))
        table, total = self.residuals(), 0.0
        for one in self._estimate.posterior.layout.series:
            y, mean = table.loc[table["series"] == one.text, ["observed", "expected"]].to_numpy().T
            total += float(np.sum(one.likelihood.errors(y, mean) ** 2))
        return total

    @property
    def noise_sd(self) -> float | dict[str, float] | None:
        """The standard deviation of normal or log-normal noise, or None for counts.

        If several series each have their own, it is a dictionary by name.
        """
        sds = self._noise_sds
        return dict(sds) if len(sds) > 1 else next(iter(sds.values()), None)

    def intervals(
        self,
        quantities: str | Sequence[str] | None = None,
        *,
        method: str = "curvature",
        level: float = 0.95,
        until: float | None = None,
        n: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A table of `estimate`, `lower` and `upper`, by default of the unknowns and R0.

        - `quantities`: unknowns, `"r0"`, arithmetic on parameters such as `"1 / gamma"`, and
          `"peak(I)"`, `"peak_time(I)"` or `"final(R)"` up to the model time `until`, which
          defaults to the end of the data.
        - `method`: `"curvature"` (Wald's, by the delta method on the log scale), `"profile"`
          (where the profile likelihood crosses its threshold) or `"bootstrap"` (percentiles of
          `n` refits, from the random `seed`).
        - `level`: the share of such intervals that should hold the truth.
        """
        intervals.check_method(method)
        intervals.check_level(level)
        self._check_converged(None if method == "curvature" else f"The {method} method")
        posterior = self._estimate.posterior
        if quantities is None:
            r0 = [derived.r0_name(posterior.model)] * math.isfinite(self.r0)
            quantities = [*self.parameters, *r0]
        names = [quantities] if isinstance(quantities, str) else list(quantities)
        for name in names:
            if name not in self.parameters and derived.parse(posterior, name).is_timed:
                self._check_converged(f"An interval for {name}")
        asked = (names, method, level, until, *checked_draws(n, seed))
        return intervals.table(self._estimate, self._wald, *asked)

    def profile(self, quantity: str, *, until: float | None = None) -> pd.Series:
        """Twice the fall in log-likelihood, with `quantity` held at each of a range of values.

        `quantity` and `until` are as in `intervals`.
        """
        self._check_converged("A profile")
        return intervals.deviances(self._estimate, self._wald, quantity, until)

    def sample(self, n: int, *, seed: int = 0, method: str = "curvature") -> dict[str, np.ndarray]:
        """`n` paired draws of the model's free values, fit for `sweep`, from the random `seed`.

        `method` is `"curvature"` or `"bootstrap"`. Reporting shares, dispersions and the like are
        left out, since they are no part of the model.
        """
        posterior = self._estimate.posterior
        values = posterior.unknowns.natural(self._draws(method, *checked_draws(n, seed)))
        return {path: values[:, i].copy() for i, path in enumerate(posterior.layout.paths)}

    def forecast(
        self,
        ahead: float = 0,
        *,
        method: str = "curvature",
        level: float = 0.95,
        n: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each series over the data's times, and on at their spacing for `ahead` units of time.

        `lower` and `upper` hold a new count with the chance `level`, noise included;
        `expected_lower` and `expected_upper` hold its `expected` value. They are quantiles over
        the `n` draws that `sample` makes with this `method` and `seed`.
        """
        return self._forecast(ahead, False, method, level, n, seed)

    def residuals(self) -> pd.DataFrame:
        """`observed`, `expected`, and their `residual` in standard deviations of the noise."""
        return prediction.residuals(self._estimate)

    def rt(self, level: float = 0.95) -> pd.DataFrame:
        """The effective reproduction number at the data's times: `estimate`, `lower` and `upper`.

        It is that of `analysis.effective_r`. The band holds it with the chance `level`, and is
        NaN where the data leave it open.
        """
        intervals.check_level(level)
        self._check_converged()
        check_infected(self._estimate.posterior.model)
        return self._rt(level)

    def log_density(self, values: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        """The log-likelihood plus the log priors, as a JAX function for any sampler.

        `values` may hold any of `parameters`, and `noise_sd`. The rest stay at their estimates.
        It is -inf outside the bounds, and where the model cannot be solved.
        """
        self._check_refits("log_density")
        posterior, usual = self._estimate.posterior, self.parameters | self._noise_sds
        if not isinstance(values, Mapping):
            raise InputError(f"Give the values by name, as in {dict([*usual.items()][:1])}.")
        for name, value in values.items():
            if name not in usual:
                raise unknown_name("unknown", name, usual)
            if jnp.ndim(value):
                raise InputError(f"{name} must be one number. Use jax.vmap for many.")
        given = [jnp.asarray(values.get(name, value), float) for name, value in usual.items()]
        if posterior.layout.stiff or posterior.layout.solved > MOST_FORWARD_UNKNOWNS:
            # The tuned solver gives up in milliseconds by itself, but these would take seconds.
            return posterior.log_density(jnp.stack(given), self._estimate.step_budget)
        return posterior.log_density(jnp.stack(given))

    def to_pandas(self) -> pd.DataFrame:
        """One row for each unknown, with its `estimate` and `standard_error`."""
        import pandas as pd

        return pd.DataFrame({"estimate": self.parameters, "standard_error": self.standard_errors})

    def plot(
        self, ahead: float = 0, *, ax: Axes | Sequence[Axes] | None = None, **options: PyTree
    ) -> Axes | Figure:
        """The data and the `forecast`, which takes the `options`. Each series has a panel."""
        return shown_by("fit_figures", "plot_fit")(self, ahead, ax, options)

    def plot_residuals(self) -> Figure:
        """The residuals against time, and against the quantiles of the normal distribution."""
        return shown_by("fit_figures", "plot_residuals")(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit, with its model and data, as JSON for `load_fit`."""
        from jaxepi.inference.storage import save

        save(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return shown_by("fit", "fit_text")(self)

    def _repr_html_(self) -> str:
        return shown_by("fit", "fit_html")(self)

    @functools.cached_property
    def _caveats(self) -> tuple[str, ...]:
        """The warnings about the fit itself. Those about its data were raised as they were read."""
        return tuple(
            caveats.of(self._estimate, self.parameters, self.unidentifiable, self.at_bound)
        )

    def _stored(self) -> dict[str, PyTree]:
        """What a fit that drifts or is stochastic saves beyond its estimate, by key."""
        return {}

    @functools.cached_property
    def _noise_sds(self) -> dict[str, float]:
        names = self._estimate.posterior.layout.noise_sds
        if "squares" in self._estimate.point.details:
            return cox_reid.noise_sds(self._estimate)
        return {name: self.parameters[name] for name in names if name in self.parameters}

    @functools.cached_property
    def _r0(self) -> tuple[float, float]:
        """R0 and its standard error."""
        return intervals.r0_with_error(self._estimate, self._wald)

    @property
    def _last_time(self) -> np.datetime64 | float:
        """The time of the last row, as the tables have it."""
        data = self._estimate.posterior.data
        return data.clock(data.times)[-1]

    def _moment(self, time: float) -> str | float:
        """A time as the data's own number, or as the ISO text of the nearest day."""
        data = self._estimate.posterior.data
        shift = np.timedelta64(round(time), "D") if data.is_dated else time
        return plain_times(np.array([data.origin]) + shift)[0]

    def _rt(self, level: float) -> pd.DataFrame:
        return prediction.rt(self._estimate, self._wald, level)

    def _check_drawable(self, method: str) -> None:
        if method not in ("curvature", "bootstrap"):
            raise unknown_name("method", method, ("curvature", "bootstrap"))
        self._check_converged(None if method == "curvature" else "The bootstrap method")

    def _draws(self, method: str, n: int, random: np.random.Generator) -> np.ndarray:
        self._check_drawable(method)
        if method == "bootstrap":
            return bootstrap.refits(self._estimate, n, random)
        return wald.draws(self._estimate, self._wald, n, random)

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
        posterior, (n, random) = self._estimate.posterior, checked_draws(n, seed)
        data = prediction.extended(posterior.data, ahead, n)
        data = prediction.smoothed(posterior, data) if smooth else data
        u = self._draws(method, n, random)
        return prediction.forecast(self._estimate, data, u, level, random)

    def _smooth_forecast(self, ahead: float, **options: PyTree) -> pd.DataFrame:
        """`forecast`, with rows between the data's where they are too few for a smooth curve."""
        if not self._refits:
            return self.forecast(ahead, **options)
        return self._forecast(ahead, True, **options)

    def _estimates(self, *, starts: bool) -> dict[str, float]:
        if not math.isfinite(self._estimate.point.loss):
            raise SolveError(self._caveats[0])
        model, paths = self._estimate.posterior.model, self._estimate.posterior.layout.paths
        return {p: self.parameters[p] for p in paths if inputs.is_start(model, p) == starts}

    def _check_converged(self, refitting: str | None = None) -> None:
        """`refitting` names what is asked for, if that needs the posterior's own density."""
        if not self.converged:
            raise SolveError("This fit did not converge, so it has no uncertainty to report.")
        if refitting:
            self._check_refits(refitting)

    def _check_refits(self, asked: str) -> None:
        if not self._refits:
            raise InputError(
                f"{asked} is not available for a fit that drifts or joins regions. Use the "
                "curvature method, or the bands of rt() and forecast()."
            )
