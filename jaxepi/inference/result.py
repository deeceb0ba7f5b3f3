"""The result of `fit`."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.display import shown_by
from jaxepi.core.errors import SolveError
from jaxepi.core.host.files import PathLike
from jaxepi.core.model import Model
from jaxepi.data.cases import plain_times
from jaxepi.inference import density, likelihoods
from jaxepi.inference.optimize.multistart import Found
from jaxepi.inference.uncertainty import bootstrap as draws
from jaxepi.inference.uncertainty import caveats as doubts
from jaxepi.inference.uncertainty import intervals as intervals
from jaxepi.inference.uncertainty import prediction as prediction

if TYPE_CHECKING:
    import pandas as pd
    from jaxtyping import Array
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit:
    """A model fitted to data. It comes from `fit` or `load_fit`.

    Attributes:
        parameters: the estimate of each unknown, with any reporting share and dispersion.
        converged: whether the estimates are an optimum. If not, they are only the last guess.
        unidentifiable: the unknowns that the data cannot pin down.
        at_bound: the unknowns that sit on a bound.
        warnings: what needs a second look, a sentence each.
        likelihood, observe: as they were asked for.
    """

    parameters: dict[str, float]
    converged: bool
    unidentifiable: tuple[str, ...]
    at_bound: tuple[str, ...]
    warnings: tuple[str, ...]
    likelihood: str
    observe: dict[str, str]

    def __init__(self, found: Found) -> None:
        problem, shape = found.problem, found.shape
        names, self._found, self.converged = problem.plan.names, found, found.converged
        values = problem.space.natural(found.point.u).tolist()
        values = values if math.isfinite(found.point.loss) else [math.nan] * len(names)

        def named(mask: np.ndarray) -> tuple[str, ...]:
            return tuple(itertools.compress(names, mask.tolist())) if found.converged else ()

        self.parameters = dict(zip(names, values, strict=True))
        self.unidentifiable, self.at_bound = named(shape.unidentifiable), named(shape.at_bound)
        self.warnings = tuple(doubts.of(found, self.parameters, self.unidentifiable, self.at_bound))
        self.likelihood, self.observe = problem.plan.likelihood, dict(problem.observe)

    @functools.cached_property
    def standard_errors(self) -> dict[str, float]:
        """By name. NaN for whatever is `unidentifiable` or `at_bound`."""
        space, values = self._found.problem.space, list(self.parameters.values())
        errors = self._found.shape.errors * np.where(space.logged, values, space.scale)
        errors = errors if self.converged else errors * math.nan
        return dict(zip(self.parameters, errors.tolist(), strict=True))

    @property
    def origin(self) -> str | float:
        """The date (as ISO text) or the number in the data that is the model's time 0."""
        return plain_times(np.array([self._found.problem.record.origin]))[0]

    @property
    def log_likelihood(self) -> float:
        """At the estimates, with every constant and without the priors."""
        problem, point = self._found.problem, self._found.point
        offset = likelihoods.offset(self.likelihood, problem.record.values)
        return float(offset - point.misfit) if math.isfinite(point.loss) else math.nan

    @functools.cached_property
    def model(self) -> Model:
        """The model with the estimates in it."""
        return self._found.problem.model.replace(self._estimates(starts=False))

    @functools.cached_property
    def init(self) -> dict[str, Any]:
        """The state at time 0, with the estimates in it."""
        model, y0 = self._found.problem.model, self._found.problem.y0.copy()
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
        return 2 * (len(self.parameters) + (self.noise_sd is not None) - self.log_likelihood)

    @property
    def sum_of_squares(self) -> float:
        """Of the differences from the data; under the log-normal likelihood, of their logs."""
        return float(self._found.point.squares)

    @property
    def noise_sd(self) -> float | None:
        """The standard deviation of normal or log-normal noise, or None for counts."""
        gaussian = self.likelihood in likelihoods.GAUSSIAN
        return draws.noise_sd(self._found) if gaussian else None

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
        - `method`: `"curvature"` (the delta method on the log scale), `"profile"` (where the
          profile likelihood crosses its threshold) or `"bootstrap"` (percentiles of `n` refits).
        """
        self._check_converged()
        if quantities is None:
            quantities = [
                *self.parameters,
                *[intervals.r0_name(self._found)] * math.isfinite(self.r0),
            ]
        names = [quantities] if isinstance(quantities, str) else list(quantities)
        return intervals.table(self._found, names, method, level, until, *draws.checked(n, seed))

    def profile(self, quantity: str, *, until: float | None = None) -> pd.Series:
        """Twice the fall in log-likelihood, with `quantity` held at each of a range of values."""
        self._check_converged()
        return intervals.profile(self._found, quantity, until)

    def sample(self, n: int, *, seed: int = 0, method: str = "curvature") -> dict[str, np.ndarray]:
        """`n` paired draws of the model's free values, fit for `sweep`.

        `method` is `"curvature"` or `"bootstrap"`. Reporting shares and dispersions are left
        out, since they are no part of the model.
        """
        self._check_converged()
        problem = self._found.problem
        values = problem.space.natural(draws.draw(self._found, method, *draws.checked(n, seed)))
        return {path: values[:, i].copy() for i, path in enumerate(problem.plan.paths)}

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

        `lower` and `upper` bound a new count, noise included; `expected_lower` and
        `expected_upper` bound its `expected` value.
        """
        self._check_converged()
        return prediction.forecast(self._found, ahead, method=method, level=level, n=n, seed=seed)

    def residuals(self) -> pd.DataFrame:
        """`observed`, `expected`, and their `residual` in standard deviations of the noise."""
        return prediction.residuals(self._found)

    def log_density(self, values: Mapping[str, Any]) -> Array:
        """The log-likelihood plus the log priors, as a JAX function; -inf outside the bounds.

        `values` may hold any of `parameters`, and `noise_sd`. The rest stay at their estimates.
        """
        return density.log_density(self._found, values)

    def to_pandas(self) -> pd.DataFrame:
        """One row for each unknown, with its `estimate` and `standard_error`."""
        import pandas as pd

        return pd.DataFrame({"estimate": self.parameters, "standard_error": self.standard_errors})

    def plot(self, ahead: float = 0, *, ax: Any = None, **options: Any) -> Axes | Figure:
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
    def _r0(self) -> tuple[float, float]:
        """R0 and its standard error."""
        return intervals.r0_with_error(self._found)

    def _estimates(self, *, starts: bool) -> dict[str, float]:
        if math.isnan(self.log_likelihood):
            raise SolveError(self.warnings[0])
        model, paths = self._found.problem.model, self._found.problem.plan.paths
        return {p: self.parameters[p] for p in paths if inputs.is_start(model, p) == starts}

    def _check_converged(self) -> None:
        if not self.converged:
            raise SolveError("This fit did not converge, so it has no uncertainty to report.")
