import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import paths
from jaxepi.ensemble.execution import program


class Decay(je.Model):
    rate: float

    compartments = ("A",)

    def flows(self, t, y):
        return [je.Flow("loss", "A", None, self.rate * y.A)]


@pytest.mark.slow
def test_many_inputs_and_one_output_take_reverse_mode(monkeypatch):
    """A(T) = A(0) exp(-sum of rate x width), so its slope in each rate is -width A(T)."""
    modes, solve_tile = [], program.solve_tile

    def watched(*arguments, **options):
        modes.append(options["reverse"])
        return solve_tile(*arguments, **options)

    monkeypatch.setattr(program, "solve_tile", watched)
    rng = np.random.default_rng(0)
    widths, rates = rng.uniform(0.5, 1, 50), rng.uniform(0, 0.1, (50, 3))
    model = Decay(je.Steps(np.cumsum(widths)[:-1], rates[:, 0]))
    vary = {f"rate.values[{i}]": row for i, row in enumerate(rates)}
    wrt = list(vary)[:0:-1]
    found = je.sweep(model, {"A": 2}, [0, widths.sum()], vary, gradients=wrt)
    assert set(modes) == {True}
    final = 2 * np.exp(-widths @ rates)
    np.testing.assert_allclose(found["final"][:, 0], final, rtol=1e-6)
    np.testing.assert_allclose(found["final_gradient"][:, 0], -np.outer(final, widths[:0:-1]), 1e-5)


@pytest.mark.parametrize("count", [3, 30])
def test_many_entries_of_one_array_are_set_in_order(count):
    model, expected = Decay(je.Steps(np.arange(39), np.zeros(40))), np.ones(40)
    where = np.random.default_rng(0).permutation(40)[:count]
    expected[where] = where
    values = {"rate.values[0]": 7, "rate.values": np.ones(40)}
    values |= {f"rate.values[{i:02}]": float(i) for i in where}
    np.testing.assert_array_equal(paths.put(model, values).rate.values, expected)
