import numpy as np
import pytest

import jaxepi as je


@pytest.fixture(scope="session")
def school():
    frame = je.models.boarding_school()
    return {name: frame[name].to_numpy(float) for name in frame}


@pytest.fixture(scope="session")
def fit_school(school):
    """Every call with the same model and at most 16 rows shares one compilation."""

    def fit(model=None, init=None, data=None, **options):
        options = {"observe": {"I": "infected"}, "free": ["beta", "gamma"], **options}
        model, init = model or je.models.SIR(), init or {"S": 762, "I": 1}
        return je.fit(model, init, school if data is None else data, **options)

    return fit


@pytest.fixture(scope="session")
def fitted(fit_school):
    return fit_school()


@pytest.fixture(scope="session")
def sir():
    """S, I and R by SciPy, from time 0."""
    from scipy.integrate import odeint

    def solve(beta, gamma, ts, y0=(762, 1, 0), mu=0.0):
        def slope(y, t):
            s, i, r = y
            new = (beta(t) if callable(beta) else beta) * s * i / sum(y0)
            return [mu * (i + r) - new, new - (gamma + mu) * i, gamma * i - mu * r]

        return odeint(slope, y0, np.r_[0, ts], rtol=1e-11, atol=1e-11, mxstep=100_000)[1:].T

    return solve
