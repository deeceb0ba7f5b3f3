"""One answer from every engine, whatever the compiler is told."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.solve.batched import xla
from tests.solve.random_models import RATES, check_engines_agree


def test_the_engines_and_scipy_agree_on_a_random_model_and_on_its_failures(tmp_path):
    check_engines_agree(0, len(RATES), tmp_path)


def test_no_compiler_option_changes_what_is_not_finite():
    def awkward(x, y, cpu):
        pairs = (jnp.minimum, jnp.maximum, jnp.divide, jnp.multiply, jnp.subtract, jnp.power)
        rows = [f(x, y) for f in pairs] + [jnp.clip(x, 0, y), x - x, jnp.sqrt(x), jnp.log(x)]
        return jnp.stack(rows), jnp.stack([x, y]).max(axis=0)

    x, y = np.reshape(np.meshgrid(*[[np.nan, np.inf, -np.inf, 0, -1, 1, 4, 16]] * 2), (2, -1))
    hinted, plain = (xla.jit(awkward, cpu=cpu)(x, y) for cpu in (True, False))
    jax.tree.map(np.testing.assert_allclose, hinted, plain)
    np.testing.assert_array_equal(hinted[0][:2], [np.minimum(x, y), np.maximum(x, y)])
