"""One answer from every engine, whatever the compiler is told."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import inputs
from jaxepi.solve.batched import loop, xla
from jaxepi.solve.batched.hoisting import hoisted
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.batched.tsit5 import Stepper
from jaxepi.solve.system import Totals
from tests.solve.random_models import RATES, check_engines_agree


@pytest.mark.slow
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


def seirs_tile(values, monkeypatch, *, stacked, model=None, ts=(0.0, 200.0), **options):
    monkeypatch.setattr(xla, "on_cpu", lambda: stacked)
    model = model or je.models.SEIRS()
    y0 = inputs.initial_state(model, {"S": 0.999, "I": 0.001})
    return jax.jit(lambda v: solve_tile(model, y0, jnp.array(ts), v, rtol=1e-6, **options))(values)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.slow
def test_an_accelerators_layout_gives_the_same_numbers(grouped, monkeypatch):
    model = je.models.SIR(beta=je.Steps([30], [0.5, 0.2]))
    model = je.stratify(model, [[1, 0.2], [0.3, 0.8]]) if grouped else model
    totals = Totals.every(model)._replace(sums=((6, 7), (8,)) if grouped else None)
    values = {"gamma": np.array([0.1, 0.2, np.nan]), "R": np.array([0.0, 0.3, 0])}
    options = {"model": model, "ts": (0.0, 20, 100), "totals": totals, "peaks": True}
    cpu, other = (seirs_tile(values, monkeypatch, stacked=s, **options) for s in (True, False))
    assert cpu.status.tolist() == [0, 0, 2]
    # The error is summed in another order, so the steps differ in their last digits.
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9), cpu, other)


@pytest.mark.slow
def test_a_few_slow_members_do_not_hold_up_a_wide_tile(monkeypatch):
    paid, step = [], Stepper.step

    def counted(self, arguments, lanes, *rest):
        jax.debug.callback(lambda: paid.append(len(lanes.t)))
        return step(self, arguments, lanes, *rest)

    sigma = np.random.default_rng(0).uniform(0.1, 0.5, 1024)
    sigma[::100] = 36
    together = seirs_tile({"sigma": sigma}, monkeypatch, stacked=True)
    monkeypatch.setattr(loop, "FEWEST_LANES", 16)
    monkeypatch.setattr(Stepper, "step", counted)
    compacted = jax.block_until_ready(seirs_tile({"sigma": sigma}, monkeypatch, stacked=True))
    jax.effects_barrier()
    assert together.steps[::100].min() > 20 * np.median(together.steps)
    assert together.steps.sum() < sum(paid) < 1.5 * together.steps.sum()
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-12), together, compacted)


def test_a_large_constant_does_not_abort_a_single_kernel():
    table = np.linspace(0, 1, 2000)

    def summed(x, cpu):
        return xla.as_one_kernel(jax.lax.fori_loop, 0, 3, lambda _, y: y * table + 1, x, cpu=cpu)

    np.testing.assert_allclose(xla.jit(summed, cpu=True)(0 * table), 1 + table + table**2)


def test_what_does_not_move_is_worked_out_once():
    def rate(own, t, y):
        return jnp.exp(own) * jnp.log(shared).sum() * jnp.sin(t * y), own

    shared = jnp.array([2.0, 3.0])
    prepare, finish = hoisted(rate, 0.0, 0.0, np.zeros(3))
    prepared, y = prepare(0.5), np.arange(3.0)
    found, own = finish(prepared, 2.0, y)
    np.testing.assert_allclose(found, np.exp(0.5) * np.log(6) * np.sin(2 * y))
    assert own == 0.5
    left = {equation.primitive.name for equation in jax.make_jaxpr(finish)(prepared, 2.0, y).eqns}
    assert left & {"sin", "exp", "log", "reduce_sum"} == {"sin"}
