"""What is known of `sir` in closed form. Everything here is differentiable.

With N the population and rho = gamma N / beta, a solution keeps to the orbit
I = I0 + S0 - S + rho ln(S / S0).
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi.core import dynamics, inputs
from jaxepi.core.errors import InputError
from jaxepi.core.values import as_array, is_traced
from jaxepi.models.sir import SIR

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


class ClosedFormSIR(eqx.Module):
    """The exact solution of an `SIR` model with constant rates, from the state `init`.

    The parameter u = S / S0 falls from 1 at the start to `1 - final_size / S0` at the end
    (Harko, Lobo and Mak).

    >>> import jaxepi as je
    >>> exact = je.models.ClosedFormSIR(je.models.SIR(beta=1.3, gamma=0.5592), {"S": 499, "I": 1})
    >>> round(float(exact.peak), 3), round(float(exact.peak_time), 3)
    (103.912, 8.698)
    """

    _model: SIR
    _start: Array

    def __init__(self, model: SIR, init: inputs.Init) -> None:
        if type(model) is not SIR or dynamics.schedules(model):
            raise InputError("Only SIR with constant rates has this closed form. Use je.simulate.")
        self._model = model
        self._start = inputs.initial_state(model, init)

    @property
    def threshold(self) -> Array:
        """rho: infections rise only while more than this many are susceptible."""
        return self._model.gamma * self._start.sum() / self._model.beta

    def orbit(self, s: ArrayLike) -> Array:
        """The number infected when `s` are susceptible."""
        return self._infected(-jnp.log(jnp.asarray(s) / self._start[0]))

    @property
    def peak(self) -> Array:
        """The most infected at once: at S = rho, or at the start if S0 is below that."""
        return self._infected(self._peak_depth())

    @property
    def peak_time(self) -> Array:
        """The time from the start to the peak."""
        return self._time(self._peak_depth())

    @property
    def final_size(self) -> Array:
        """How many of the susceptible are ever infected: S0 - S at the end."""
        return -self._start[0] * jnp.expm1(-self._final_depth())

    def state(self, u: ArrayLike) -> dict[str, Array]:
        """S = S0 u, R = R0 - rho ln u, and I = N - S - R."""
        depth = -jnp.log(jnp.asarray(u))
        s0, _, r0 = self._start
        return {"S": s0 * u, "I": self._infected(depth), "R": r0 + self.threshold * depth}

    def time(self, u: ArrayLike) -> Array:
        """t(u): the integral from u to 1 of N dx / (beta x I(x)), by Gauss-Legendre quadrature."""
        return self._time(-jnp.log(jnp.asarray(u)))

    @staticmethod
    def first_guess(
        ts: ArrayLike | Sequence[float], infected: ArrayLike | Sequence[float], init: inputs.Init
    ) -> SIR:
        """Rough rates from prevalence data: beta from the first rise, gamma from the peak.

        With b = beta / N, the first interval gives b = dI / (S0 I0 dt). At the peak gamma = b S,
        where S = S0 exp(-b times the integral of I so far).
        """
        ts, infected = inputs.times(ts), as_array("infected", infected)
        if infected.shape != ts.shape or len(ts) < 2:
            raise InputError("Give one number infected for each time, and at least two times.")
        if not is_traced(infected) and not infected[1] > infected[0] > 0:
            raise InputError(
                "The first two counts must be positive and rise. Start the data there."
            )
        start = inputs.initial_state(SIR(), init)
        b = (infected[1] - infected[0]) / ((ts[1] - ts[0]) * start[0] * infected[0])
        areas = jnp.diff(ts) * (infected[1:] + infected[:-1]) / 2
        to_peak = jnp.sum(jnp.where(jnp.arange(len(areas)) < jnp.argmax(infected), areas, 0))
        return SIR(beta=b * start.sum(), gamma=b * start[0] * jnp.exp(-b * to_peak))

    # The depth is -ln u. It keeps its digits where u is close to 1 or to 0.

    def _infected(self, depth: Array) -> Array:
        return self._start[1] - self._start[0] * jnp.expm1(-depth) - self.threshold * depth

    def _peak_depth(self) -> Array:
        return jnp.log(jnp.maximum(self._start[0] / self.threshold, 1))

    def _final_depth(self) -> Array:
        """The root of I, which is Lambert's W. I is concave, so Newton's method falls onto it."""
        s0, i0, _ = self._start

        def newton(depth: Array, _: None) -> tuple[Array, None]:
            return depth - self._infected(depth) / (s0 * jnp.exp(-depth) - self.threshold), None

        depth, _ = lax.scan(newton, (s0 + i0) / self.threshold, length=60)
        return jnp.where(i0 > 0, depth, 0)

    def _time(self, depth: Array) -> Array:
        # 1/I has a pole just before the start and one at the end. In the logit of the position
        # between the two, the integrand is smooth.
        s0, i0, _ = self._start
        end = self._final_depth()
        before = i0 / jnp.sqrt((s0 - self.threshold) ** 2 + s0 * i0)
        first, last = jnp.log(before / end), jnp.log((depth + before) / (end - depth))
        half = (last - first)[..., None] / 2
        share = 1 / (1 + jnp.exp(-(first + half * (_NODES + 1))))
        points = (end + before) * share - before
        stretch = (end + before) * share * (1 - share)
        integral = jnp.sum(_WEIGHTS * half * stretch / self._infected(points), axis=-1)
        return integral * self._start.sum() / self._model.beta
