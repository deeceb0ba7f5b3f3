import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core.errors import warn
from jaxepi.core.host import machine, programs

TRACES = []


def scaled(model, x, power):
    TRACES.append(power)
    if power < 0:
        warn("A negative power.")
    return model.beta * x**power


def in_a_new_process(model, x, power, key=None):
    """With none of what JAX remembers."""
    function = programs.kept(lambda model, x: scaled(model, x, power), key or power)
    return jax.jit(function)(model, x)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "runs_only_jaxepi", True)
    monkeypatch.setattr(programs, "_folder", lambda: tmp_path)
    TRACES.clear()


def test_a_program_is_traced_again_only_if_it_could_differ(tmp_path, monkeypatch):
    def traces(model, x, power):
        before = len(TRACES)
        found = in_a_new_process(model, x, power)
        np.testing.assert_allclose(found, model.beta * x**power, rtol=1e-6)
        return len(TRACES) - before

    sir, x = je.models.SIR, np.arange(3.0)
    assert traces(sir(beta=2), x, 2) == 1
    assert traces(sir(beta=5), x + 1, 2) == 0
    assert traces(sir(), x, 3) == traces(sir(), x[:2], 2) == traces(sir(), x.astype("f4"), 2) == 1
    assert traces(je.models.SIS(), x, 2) == 1
    with jax.default_matmul_precision("bfloat16"):
        assert traces(sir(), x, 2) == 1
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert (traces(sir(), x, 2), traces(sir(), x, 2)) == (1, 0)
    sources = programs._sources()
    assert any(path == je.core.model.__file__ for path, *_ in sources)
    monkeypatch.setattr(programs, "_sources", lambda: sources[1:])
    assert traces(sir(), x, 2) == 1


def test_what_could_go_stale_is_not_kept(tmp_path, monkeypatch):
    model, x = je.models.SIR(), jnp.ones(2)
    with pytest.warns(je.JaxepiWarning, match="negative"):
        in_a_new_process(model, x, -1)
    in_a_new_process(model, x, 2, key=lambda: "no written form")
    monkeypatch.setattr(machine, "runs_only_jaxepi", False)
    in_a_new_process(model, x, 2)
    assert not list(tmp_path.iterdir())
