import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.solve.batched.step_size import rough_reciprocal, step_factor


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 35), (np.float64, 300)])
def test_rough_reciprocal(dtype, reach):
    x = np.logspace(-reach, reach, 9973, dtype=dtype)
    np.testing.assert_allclose(rough_reciprocal(jnp.asarray(x)) * x, 1, rtol=0.06)


def test_step_factor():
    error = np.logspace(-9, 9, 9973, dtype=np.float32)
    factor = np.asarray(step_factor(jnp.asarray(error) ** 2))
    np.testing.assert_allclose(factor, np.clip(0.9 * error**-0.2, 0.2, 10), rtol=0.05)
    assert factor[error > 1].max() < 0.95
    np.testing.assert_allclose(
        step_factor(jnp.float32([np.nan, np.inf, 0])), [0.2, 0.2, 10], rtol=0.05
    )
