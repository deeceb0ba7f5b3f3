"""Every model of the catalogue under jit, vmap and grad at once, which is slow to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.models import CATALOGUE
from tests.models.test_catalogue import CONSERVING, random_inputs
from tests.reference import R0_FORMULAS

TS = np.linspace(0, 20, 11)


@pytest.mark.parametrize("name", CATALOGUE)
def test_contract(name):
    model, init, values = random_inputs(name)
    total = sum(init.values())

    @jax.jit
    @jax.vmap
    def run(values):
        def course(values):
            solution = je.simulate(model.replace(values), init, TS, rtol=1e-10)
            states = jnp.stack([solution[c] for c in model.compartments], axis=1)
            return states[-1, 1], states

        gradient, states = jax.grad(course, has_aux=True)(values)
        return states, gradient, je.r0(model.replace(values), init)

    states, gradient, r0 = jax.device_get(run(values))
    np.testing.assert_allclose(r0, R0_FORMULAS[name](**values), rtol=1e-8)
    assert states.min() >= 0
    assert np.allclose(states.sum(axis=-1), total, rtol=1e-12) == (name in CONSERVING)

    for key, value in values.items():
        up, down = (
            np.asarray(run(values | {key: value * f})[0])[:, -1, 1] for f in (1 + 1e-4, 1 - 1e-4)
        )
        size = states[:, -1, 1]
        np.testing.assert_allclose(
            gradient[key] * value / size, (up - down) / 2e-4 / size, rtol=1e-4, atol=1e-5
        )

    swept = je.sweep(model, init, TS, values, "trajectory", rtol=1e-9)
    np.testing.assert_allclose(swept["trajectory"], states, rtol=1e-6, atol=1e-10 * total)
