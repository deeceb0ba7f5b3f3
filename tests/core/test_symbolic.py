import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import jaxepi as je
from jaxepi.core import structure
from jaxepi.core.symbolic import equations
from jaxepi.core.symbolic.tracing import NotExpressible
from jaxepi.models import SIR


def one_flow(rate):
    class Mine(je.Model):
        k: float = 0.7
        compartments = ("S", "I")
        infected = ("I",)

        def flows(self, t, y):
            return [je.Flow("f", "S", "I", rate(self.k, t, y))]

    return Mine()


def test_sir_reads_as_on_paper():
    s, i, r, beta, gamma = sympy.symbols("S I R beta gamma")
    model = SIR(beta=je.Steps([1], [1, 2]))
    assert equations.equations(model)["I"] == beta * s * i / (s + i + r) - gamma * i


@pytest.mark.parametrize(
    "rate",
    [
        lambda k, t, y: jnp.exp(-k * t) * y.S**2 / jnp.sqrt(y.I) + jnp.log1p(y.I) ** k,
        lambda k, t, y: jnp.where((t > 1) & ~(y.I >= 9) | (k < 0), y.S, -y.I) + (t <= 3) * 1.0,
        lambda k, t, y: jnp.clip(y.S, 1, 2) * jax.nn.sigmoid(k) * jnp.abs(jnp.cos(2 * np.pi * t)),
        lambda k, t, y: (
            jnp.dot(jnp.array([0.25, k]), jnp.stack([y.S, y.I])) + jnp.stack([t, k]).sum()
        ),
    ],
)
def test_formulas_give_the_same_numbers(rate):
    model = one_flow(rate)
    formula = equations.equations(model)["I"]
    for t in (0.3, 2.3, 4.4):
        value = formula.subs(
            {sympy.Symbol(n): v for n, v in {"t": t, "k": 0.7, "S": 3, "I": 5}.items()}
        )
        assert float(value) == pytest.approx(model.vector_field(t, [3, 5])[1])


def test_groups_get_a_symbol_each():
    contacts = np.array([[3.0, 1.0], [0.2, 2.0]])
    model = je.stratify(SIR(beta=0.2, gamma=0.1), contacts, labels="ab")
    y = np.arange(1.0, 7)
    values = dict(zip(structure.state_names(model), y, strict=True)) | {"beta": 0.2, "gamma": 0.1}
    values |= {f"contacts[{i},{j}]": contacts[i, j] for i, j in np.ndindex(2, 2)}
    values = {sympy.Symbol(name): value for name, value in values.items()}
    found = [float(formula.subs(values)) for formula in equations.equations(model).values()]
    np.testing.assert_allclose(found, model.vector_field(0.0, y))


def test_an_operation_with_no_written_form_is_named():
    with pytest.raises(NotExpressible, match="'atan'"):
        equations.equations(one_flow(lambda k, t, y: jnp.arctan(t)))
