"""Random model files, solved by every engine and by SciPy from the same text."""

import itertools
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

NAMES, START, TS = ["S", "E", "I", "R"], [900.0, 50, 30, 20], np.linspace(0, 40, 9)
RATES = [
    "a * {x} * I / (S + E + I + R)",
    "b * {x} / (1 + {x} / 100)",
    "min(20 * a, b * {x})",
    "max(0.1, b * sin(t / 3)) * {x}",
    "if(mod(t, 13) < b, 1, 0.01) * {x}",
    "if((t - 20)^2 < a / 100, 5, 0) * {x}",
    "a * {x} * floor(t / 15) / 9",
]
# Each stops being finite at t = c, inside a function that could hide it.
FAILING = [
    "min(b, sqrt(1 - t / c)) * {x}",
    "max(0.1, log(c - t) / 99) * {x}",
    "max(sqrt(c - t) / 99, 0.01, b / 9) * {x}",
]
FUNCTIONS = {name: getattr(np, name) for name in ("sin", "sqrt", "log", "mod", "floor")} | {
    "min": lambda *x: np.min(x),
    "max": lambda *x: np.max(x),
    "choose": np.where,
}


def random_flows(rng, count):
    rates = [*rng.choice(RATES, count, replace=False), rng.choice(FAILING)]
    ends = (rng.choice(NAMES, 2, replace=False) for _ in rates)
    return [(x, y, rate.format(x=x)) for (x, y), rate in zip(ends, rates, strict=True)]


def load(flows, path):
    lines = ["format = 2", 'infected = ["E", "I"]', "[compartments]"]
    lines += [f"{name} = {size}" for name, size in zip(NAMES, START, strict=True)]
    lines += ["[parameters]", "a = 0.5", "b = 0.5", "c = 99"]
    for i, (source, target, rate) in enumerate(flows):
        lines += ["[[flows]]", f'name = "f{i}"', f'from = "{source}"', f'to = "{target}"']
        lines += [f'rate = "{rate}"']
    path.write_text("\n".join(lines))
    return je.load_model(path)


def by_scipy(flows, a, b, c):
    """Solved piece by piece between switches that are worked out by hand."""
    if c < TS[-1]:
        return np.full((len(TS), 4), np.nan)
    code = [compile(r.replace("^", "**").replace("if(", "choose("), "", "eval") for *_, r in flows]

    def field(t, y, start, stop):
        t = np.clip(t, start + 1e-12, stop - 1e-12)
        scope = FUNCTIONS | dict(zip(NAMES, y, strict=True)) | {"t": t, "a": a, "b": b, "c": c}
        change = np.zeros(4)
        for (source, target, _), rate in zip(flows, code, strict=True):
            change[[NAMES.index(source), NAMES.index(target)]] += [-1, 1] * np.array(
                eval(rate, scope)
            )
        return change

    weeks, half = np.arange(0, 40, 13), np.sqrt(a) / 10
    states = {0.0: START}
    for span in itertools.pairwise(np.unique([*TS, *weeks, *(weeks + b), 20 - half, 20 + half])):
        run = solve_ivp(field, span, states[span[0]], "DOP853", args=span, rtol=1e-11, atol=1e-11)
        states[span[1]] = run.y[:, -1]
    return np.array([states[t] for t in TS])


def check_engines_agree(seed, count, folder):
    rng = np.random.default_rng(seed)
    flows = random_flows(rng, count)
    model, init = load(flows, folder / "random.toml")
    vary = {"a": rng.uniform(0.1, 1, 4), "b": rng.uniform(0.1, 0.9, 4), "c": [99, 21.3, 50, 39.9]}
    members = [dict(zip(vary, row, strict=True)) for row in zip(*vary.values(), strict=True)]
    expected = np.array([by_scipy(flows, **member) for member in members])

    def simulated(member):
        try:
            return je.simulate(model.replace(member), init, TS).to_pandas().to_numpy()
        except je.SolveError:
            return np.full((len(TS), 4), np.nan)

    found = {"simulate": np.array([simulated(member) for member in members])}
    for engine in ("lanes", "diffrax"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*could not be solved")
            swept = je.sweep(model, init, TS, vary, "trajectory", engine=engine, rtol=1e-9)
        assert swept["ok"].values.tolist() == [True, False, True, False], (engine, flows)
        found[engine] = swept["trajectory"].values
    for engine, values in found.items():
        np.testing.assert_allclose(
            values, expected, rtol=1e-5, atol=1e-5, err_msg=f"{engine} {flows}"
        )
