"""The longer scripts in examples/ run, draw their figures, and print what the works printed."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.control.test_optimum import TIGHT, as_function
from tests.test_examples import run_example

PRINTED = {
    "madrigal": ["forward transcritical at beta = 2.000000", "stable at I1 = 1.94"],
    "gadvay": ["beta/N 0.0022, gamma 0.442", "endemic S 229.36, I 66.1"],
    "gonzalez": ["S 0.6154, I 0.2137, R 0.1709", "1/R0 = 0.71918"],
    "olarte": ["g = 0.7893", "g = 0.8689"],
}


@pytest.mark.parametrize("work", PRINTED)
def test_script(work, tmp_path, monkeypatch, capsys):
    run_example(work, tmp_path, monkeypatch)
    out = capsys.readouterr().out
    assert [text for text in PRINTED[work] if text not in out] == []


def test_the_optimal_plan_keeps_its_cap(tmp_path, monkeypatch):
    found = run_example("optimal_control", tmp_path, monkeypatch)["plan"]
    prevention, treatment = map(as_function, found.schedules.values())

    def sicar(t, y):
        (S, I, C, A, R), mu, pi = y, 3.6e-5, treatment(t)
        new = (1 - prevention(t)) * (0.9 * C + 0.96 * A) * S / y.sum()
        onset = 0.48 * I + 0.1 * A - (0.23073 + pi) * C
        slopes = [mu * y.sum() - new, new - 0.8 * I, onset, 0.32 * I - 0.1 * A, pi * C]
        return slopes - mu * np.array([S, I, C, A, R])

    run = solve_ivp(sicar, (0, 200), [3e5, 0, 1, 2, 0], t_eval=np.linspace(0, 200, 8001), **TIGHT)
    assert 2999.9 < run.y[2].max() <= 3000
    assert found.optimal.effort < 0.3 * found.constant.effort
    assert not found.nothing.feasible
