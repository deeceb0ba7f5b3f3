"""Writes computed.json, with SciPy and SymPy alone: python -m tests.reference.generate

It takes each scenario's parameters, starting state and span from the catalogue's data file, and
imports nothing from jaxepi.
"""

import json
from pathlib import Path

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import root

from tests.reference.equations import EQUATIONS

HERE = Path(__file__).parent
SCENARIOS = json.loads((HERE.parents[1] / "jaxepi" / "models" / "scenarios.json").read_text())
PEAKED = {"sir": "I", "sir_vital": "I", "sir_vaccination": "I", "sirp": "I", "sicar": "ICA"}
# Every state with no infection is at rest in these, so their equilibria cannot be listed.
CONTINUA = {"sir", "sicar"}
CLOSED = {"sir_vital", "sir_vaccination", "sirs", "becodis"}
STARTS = 200


def course(case, slopes, y):
    """The final state, and each peak with its integral, by DOP853. A peak is a zero of a slope."""
    names, field = list(case["init"]), sympy.lambdify([y], list(slopes))
    peaked = [names.index(name) for name in PEAKED.get(case["model"], "")]
    run = solve_ivp(
        lambda t, z: [*field(z[: len(y)]), *z[peaked]],
        (0, case["until"]),
        [*case["init"].values(), *[0] * len(peaked)],
        "DOP853",
        events=[lambda t, z, i=i: field(z[: len(y)])[i] for i in peaked],
        rtol=1e-13,
        atol=1e-30,
        first_step=1e-6,
    )
    assert run.success, run.message
    found = {"final": dict(zip(names, run.y[: len(y), -1], strict=True))}
    for k, i in enumerate(peaked):
        top = run.y_events[k][:, i].argmax()
        found.setdefault("peaks", {})[names[i]] = {
            "value": run.y_events[k][top, i],
            "time": run.t_events[k][top],
            "integral": run.y[len(y) + k, -1],
        }
    return found


def equilibria(case, slopes, y, infected):
    """The roots with no negative entry, from many starts. A closed population eliminates S."""
    total, free, whole = sum(case["init"].values()), y, sympy.Matrix(y)
    if case["model"] in CLOSED:
        free, whole[0] = y[1:], total - sum(y[1:])
        slopes = slopes[1:, :].subs(y[0], whole[0])
    field, state = sympy.lambdify([free], list(slopes)), sympy.lambdify([free], list(whole))
    jacobian, rng, roots = (
        sympy.lambdify([free], slopes.jacobian(free)),
        np.random.default_rng(0),
        [],
    )
    for _ in range(STARTS):
        start = total * 10 ** rng.uniform(-6 * rng.uniform(), 1, len(free))
        # Equilibria on the boundary are easiest to reach from it.
        start[[s.name in infected and rng.uniform() < 0.3 for s in free]] = 0
        with np.errstate(all="ignore"):
            x = root(field, start, jac=jacobian, tol=1e-14).x
            if not np.isfinite(jacobian(x)).all():
                continue
            step = np.linalg.solve(jacobian(x), field(x))
        full = np.array(state(x := x - step))
        full[np.abs(full) < 1e-13 * np.abs(full).max()] = 0
        is_root = np.abs(step).max() < 1e-10 * np.abs(full).max() and full.min() >= 0
        if is_root and not any(np.allclose(full, other, 1e-7, 0) for other in roots):
            roots.append(full)
    sick = [s.name in infected for s in y]
    for full in sorted(roots, key=lambda r: (np.count_nonzero(r[sick]), *-r.round(6))):
        values = np.sort_complex(np.linalg.eigvals(jacobian(full[-len(free) :])))
        # Rounding can split a double real eigenvalue into a pair.
        values.imag[np.abs(values.imag) < 1e-12 * np.abs(values)] = 0
        yield {
            "state": dict(zip(case["init"], full, strict=True)),
            "eigenvalues": [[value.real, value.imag] for value in values],
            "stability": "stable" if values.real.max() < 0 else "unstable",
        }


def r0(slopes, new, healthy):
    """The spectral radius of F V^-1, where the infected change at the rate (F - V) x."""
    x, at = sympy.symbols(list(new)), {sympy.Symbol(k): v for k, v in healthy.items()}
    f, change = (
        np.array(sympy.Matrix(rates).jacobian(x).subs(at), float)
        for rates in (list(new.values()), [slopes[name] for name in new])
    )
    return np.abs(np.linalg.eigvals(f @ np.linalg.inv(f - change))).max()


def compute(name):
    case = SCENARIOS[name]
    y = sympy.symbols(list(case["init"]))
    exact = {key: sympy.Rational(value) for key, value in case["parameters"].items()}
    by_name, new = EQUATIONS[case["model"]](**dict(zip(case["init"], y, strict=True)), **exact)
    slopes = sympy.Matrix([by_name[name] for name in case["init"]])
    found = course(case, slopes, y)
    if case["model"] in CONTINUA:
        healthy = dict.fromkeys(case["init"], 0) | {"S": sum(case["init"].values())}
    else:
        found["equilibria"] = list(equilibria(case, slopes, y, new))
        healthy = found["equilibria"][0]["state"]
    text = json.dumps({"r0": r0(by_name, new, healthy), **found})
    return json.loads(text, parse_float=lambda number: float(f"{float(number):.10g}"))


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(compute(name))}" for name in SCENARIOS]
    (HERE / "computed.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
