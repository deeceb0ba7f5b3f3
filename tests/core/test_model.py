import math
import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import dynamics, inputs, stoichiometry, structure
from jaxepi.models import SICAR, SIR, SIRP


def model_with(flows, **attributes):
    namespace = {"compartments": ("S", "I"), "infected": ("I",), "flows": flows, **attributes}
    return type("Mine", (je.Model,), {"__annotations__": {"beta": float}, **namespace})


def test_parameters_are_the_leaves():
    assert jax.tree.leaves(SIR(beta=2, gamma=0.5)) == [2.0, 0.5]
    assert SIR(beta=2).beta.dtype == jnp.float64
    assert eqx.tree_equal(pickle.loads(pickle.dumps(SIR(beta=2))), SIR(beta=2))


def test_plain_numbers_from_tree_at_serve_as_any_others(tmp_path):
    model, init = eqx.tree_at(lambda m: (m.beta, m.gamma), SIR(), (2, 0.5)), {"S": 762, "I": 1}
    assert inputs.with_arrays(model).beta.dtype == jnp.float64
    seasonal = eqx.tree_at(lambda m: m.beta.mean, SIR(beta=je.Seasonal(1, 0.2)), 3)
    je.save_model(seasonal, init, tmp_path / "seasonal.toml")
    assert je.load_model(tmp_path / "seasonal.toml")[0].beta(0) == pytest.approx(3.6)
    with pytest.raises(je.InputError, match="beta is -1"):
        je.simulate(eqx.tree_at(lambda m: m.beta, model, -1), init, [0, 1])


def test_vector_field_by_hand():
    np.testing.assert_allclose(SIR(beta=2, gamma=0.5).vector_field(0, [6, 3, 1]), [-3.6, 2.1, 1.5])
    assert isinstance(diffrax.ODETerm(SIR().vector_field), diffrax.AbstractTerm)


def test_new_infections_leave_out_shedding():
    model = SIRP(beta1=1, beta2=2, k1=1, k2=1)
    flows = dynamics.evaluate(model, 0.0, jnp.array([10.0, 1, 0, 3]))
    entering = stoichiometry.new_infections(model.compartments, flows)
    np.testing.assert_allclose(entering, [0, 5 + 15, 0, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SIR(betta=1), "Did you mean 'beta'"),
        (lambda: SIR().replace(gama=1), "Did you mean 'gamma'"),
        (lambda: SIR(gamma=-0.1), "gamma is -0.1, but must be at least 0"),
        (lambda: SIR().replace(gamma=-0.1), "at least 0"),
        (lambda: SICAR(g=30), "write 30% as 0.3"),
        (lambda: SIR(beta=math.nan), "finite"),
        (lambda: SIR(beta="0.5"), "must be a number"),
        (lambda: SIR(beta=None), "must be a number"),
        (lambda: SICAR(g=je.Steps([5], [0.2, 1.2])), "schedule for g is 1.2"),
        (lambda: SICAR(g=je.Seasonal(0.8, 0.5)), "schedule for g is 1.2"),
    ],
)
def test_wrong_values(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


def test_known_values_are_checked_even_under_jit():
    with pytest.raises(je.InputError, match="gamma"):
        jax.jit(lambda beta: SIR(beta=beta, gamma=-1))(1.0)


@pytest.mark.parametrize(
    ("flows", "attributes", "message"),
    [
        (lambda m, t, y: [je.Flow("f", "S", "i", y.S)], {}, "flow 'f'.*Did you mean 'I'"),
        (lambda m, t, y: [je.Flow("f", "S", "I", y.s)], {}, "Did you mean 'S'"),
        (lambda m, t, y: [je.Flow("f", "S", "I", m.bta)], {}, "Did you mean 'beta'"),
        (lambda m, t, y: [je.Flow("f", "S", "S", 1)], {}, "moves nothing"),
        (lambda m, t, y: [je.Flow("f", "I", "S", 1, infection=True)], {}, "not infected"),
        (lambda m, t, y: [je.Flow("f", "S", "I", 1 if t > 3 else 0)], {}, "jnp.where"),
        (lambda m, t, y: [je.Flow("f", "S", "I", np.exp(t))], {}, "jax.numpy"),
        (lambda m, t, y: [y.S], {}, "list of one or more je.Flow"),
        (lambda m, t, y: None, {}, "list of one or more je.Flow"),
        (lambda m, t, y: [], {"infected": ("J",)}, "Unknown infected compartment"),
        (lambda m, t, y: [], {"infected": "I"}, "tuple of names"),
        (lambda m, t, y: [], {"compartments": ("S", "I", "S")}, "twice"),
        (lambda m, t, y: [], {"compartments": ("I", "beta")}, "both a compartment and a param"),
    ],
)
def test_mistakes_show_when_the_model_is_built(flows, attributes, message):
    with pytest.raises(je.InputError, match=message):
        model_with(flows, **attributes)(beta=1.0)


def test_declared_bounds():
    signed = model_with(
        lambda m, t, y: [je.Flow("f", "S", "I", y.S)], beta=je.parameter(bounds=(-1, 1))
    )
    assert signed(beta=-0.5).beta == -0.5
    with pytest.raises(je.InputError, match="between -1 and 1"):
        signed(beta=2)


def test_an_infection_can_be_marked_either_way():
    def flows(m, t, y):
        return [
            je.Flow("usual", "S", "I", y.S),
            je.Flow("relapse", "S", "I", y.S, infection=False),
            je.Flow("vertical", None, "I", y.I, infection=True),
            je.Flow("import", None, "I", 1),
        ]

    marks = [flow.infection for flow in structure.flows_of(model_with(flows)(beta=1))]
    assert marks == [True, False, True, False]


def test_replace_reaches_into_schedules():
    model = SIR(beta=je.Steps([10, 20], [1, 2, 3])).replace({"beta.times[1]": 15}, gamma=0.1)
    assert model.beta.times.tolist() == [10, 15]
    assert inputs.scalars(model, "beta") == [f"beta.values[{i}]" for i in range(3)]
    for path, message in [
        ("beta.times[2]", "from 0 to 1"),
        ("beta.time[0]", "Did you mean 'times'"),
        ("gamma.values[0]", "not a schedule"),
        ("beta[0]", r"beta.values\[0\]"),
    ]:
        with pytest.raises(je.InputError, match=message):
            model.replace({path: 1})
    with pytest.raises(je.InputError, match="must increase"):
        model.replace({"beta.times[0]": 99})


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ({"s": 1}, "Did you mean 'S'"),
        ({"S": -1}, "at least 0"),
        ({"S": math.inf}, "finite"),
        ({"S": [1, 2]}, "Give one number"),
        ([762, 1, 0], "must map compartments"),
    ],
)
def test_wrong_starts(init, message):
    with pytest.raises(je.InputError, match=message):
        inputs.initial_state(SIR(), init)


def test_a_batch_of_models_needs_vmap():
    batch = SIR(beta=[1.0, 2.0], gamma=[0.5, 0.5])
    with pytest.raises(je.InputError, match=r"je\.sweep or jax\.vmap"):
        je.simulate(batch, {"S": 1}, [0, 1])
    slopes = jax.vmap(lambda model: model.vector_field(0, [1, 1, 0]))(batch)
    np.testing.assert_allclose(slopes[:, 0], [-0.5, -1])


def test_ratio_hides_only_zero_over_zero():
    assert je.ratio(0.0, 0.0) == 0
    assert je.ratio(1.0, 0.0) == math.inf
    assert np.isfinite(jax.grad(je.ratio, (0, 1))(0.0, 0.0)).all()
