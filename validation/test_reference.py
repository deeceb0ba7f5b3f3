"""tests/reference/computed.json is what its generator writes, and the generator stands alone."""

import subprocess
import sys

import jax
import pytest

from tests.reference import COMPUTED, generate


@pytest.mark.parametrize("name", generate.SCENARIOS)
def test_the_stored_results_are_the_generators(name):
    (stored, form), (fresh, fresh_form) = map(
        jax.tree.flatten, (COMPUTED[name], generate.compute(name))
    )
    assert form == fresh_form
    close = [pytest.approx(x, rel=1e-8, abs=1e-25) if isinstance(x, float) else x for x in fresh]
    assert stored == close


def test_the_generator_does_not_use_jaxepi():
    code = "import sys, tests.reference.generate; sys.exit('jaxepi' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=generate.HERE.parents[1], check=True)
