"""Derives formulas with SymPy, as a process of its own that can be stopped at any moment.

It reads one pickled task from standard input, and writes each result as soon as it has it. It
imports no JAX.
"""

import faulthandler
import pickle
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy


class Task(NamedTuple):
    """`flows` are (source, target, rate, is an infection). `numbers` choose among solutions.

    `still` are the entries that only count a flow. The uninfected start in `occupied`.
    """

    states: list[Any]
    infected: list[Any]
    flows: list[tuple[Any, Any, Any, bool]]
    still: list[Any]
    occupied: list[Any]
    numbers: dict[Any, float]


def _equations(task: Task) -> dict[Any, Any]:
    changes: dict[Any, Any] = dict.fromkeys([*task.states, None], sympy.S.Zero)
    for source, target, rate, _ in task.flows:
        changes[source] -= rate
        changes[target] += rate
    return {state: sympy.S.Zero if state in task.still else changes[state] for state in task.states}


def _number(expression: Any, numbers: dict[Any, float]) -> complex:
    try:
        return complex(expression.xreplace({s: sympy.Float(v) for s, v in numbers.items()}))
    except (TypeError, ZeroDivisionError):
        return complex("nan")


def _tidy(product: Any, numbers: dict[Any, float]) -> Any:
    """Gather the terms of each factor, and write (1 - g) for -(g - 1)."""
    factors = []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer:
            sign = -1 if _number(base, numbers).real < 0 else 1
            symbols = sorted(base.free_symbols, key=str)[: 12 * (len(base.args) < 30)]
            forms = (sympy.collect(sign * base, symbol, sympy.factor) for symbol in symbols)
            factors += [
                sympy.S(sign) ** power,
                min([sign * base, *forms], key=sympy.count_ops) ** power,
            ]
        else:
            factors.append(factor)
    return sympy.Mul(*factors)


def _conserved(changes: list[Any]) -> list[Any]:
    """The constant weights under which `changes` add up to nothing."""
    terms = [sympy.expand(change).as_coefficients_dict() for change in changes]
    rows = [[row.get(term, 0) for row in terms] for term in {t for row in terms for t in row}]
    return sympy.Matrix([*rows, [0] * len(changes)]).nullspace()


def _totals(
    basis: list[Any], states: list[Any], numbers: dict[Any, float], taken: set[str]
) -> list[Any]:
    """An equation for each conserved total. It is named N, unless it is 1."""
    equations = []
    for weights in basis:
        total: Any = sum(w * state for w, state in zip(weights, states, strict=True))
        value = _number(total, numbers).real
        name = "N" if len(basis) == 1 else f"N_{next(s for s in states if total.has(s)).name}"
        while name in taken:
            name += "_0"
        symbol = sympy.S.One if abs(value - 1) < 1e-12 else sympy.Symbol(name, positive=True)
        if symbol.is_Symbol:
            numbers[symbol] = value
        equations.append(total - symbol)
    return equations


def _disease_free(task: Task, equations: dict[Any, Any]) -> dict[Any, Any] | None:
    """The solution that agrees with the numerical one. Failing that, that of the proportions."""
    present = [state for state in task.occupied if state not in task.still]
    while True:
        zeros: Any = {state: sympy.S.Zero for state in task.states if state not in present}
        free = {s: equations[s].xreplace(zeros) for s in task.states if s not in task.infected}
        if not (filled := [s for s, change in free.items() if s in zeros and change != 0]):
            break
        present += filled
    counts = {state: sympy.cancel(free[state]) for state in task.states if state in present}
    growth = sum(counts.values()) / sum(present)
    taken = {symbol.name for symbol in task.numbers}
    size = max(task.numbers[state] for state in present)
    for is_diluted in (False, True):
        changes = {s: sympy.cancel(c - s * growth) if is_diluted else c for s, c in counts.items()}
        basis = [[1] * len(counts)] if is_diluted else _conserved(list(counts.values()))
        totals = _totals(basis, list(counts), task.numbers, taken)
        unknowns = {state: sympy.Dummy() for state in present}
        system = [e.xreplace(unknowns) for e in (*changes.values(), *totals) if e != 0]
        for solution in sympy.solve(system, list(unknowns.values()), dict=True, simplify=False):
            found = {s: solution.get(unknown, unknown) for s, unknown in unknowns.items()}
            errors = (abs(_number(v, task.numbers) - task.numbers[s]) for s, v in found.items())
            if all(error <= 1e-6 * size for error in errors):
                return {
                    s: _tidy(sympy.factor(found[s]), task.numbers) if s in found else zeros[s]
                    for s in task.states
                }
    return None


def _perron_root(block: Any, numbers: dict[Any, float]) -> Any:
    """The root of the characteristic polynomial that is largest at `numbers`, if it has a form."""
    if block.rows == 1:
        return block[0, 0]
    x = sympy.Dummy()
    # Plain names for the entries keep the polynomial small, and still show any symmetry.
    names = {entry: sympy.Dummy(positive=True) for entry in block if entry != 0}
    for matrix in (block.applyfunc(lambda entry: names.get(entry, entry)), block):
        values = numbers | {name: _number(entry, numbers).real for entry, name in names.items()}
        whole = sympy.numer(sympy.together(matrix.charpoly(x).as_expr(x)))
        factors = [sympy.Poly(f, x) for f, _ in sympy.factor_list(whole)[1] if f.has(x)]

        def largest(factor: Any, values: dict[Any, float] = values) -> float:
            known = sympy.Poly([_number(c, values).real for c in factor.all_coeffs()], x)
            return max(complex(root).real for root in known.nroots(n=10, maxsteps=500))

        best = max(factors, key=largest)
        if best.degree() == 1 or (matrix is block and best.degree() == 2) or len(best.terms()) == 2:
            roots = sympy.roots(best)
            root = max(roots, key=lambda root: _number(root, values).real)
            root = root.xreplace({name: entry for entry, name in names.items()})
            return sympy.factor(root) if best.degree() == 1 else root
    return None


def _spectral_radius(matrix: Any, numbers: dict[Any, float]) -> Any:
    # A little off the given values, where a parameter of 0 or 1 could make two roots tie.
    generic = {s: (v or 0.01) * (0.97 - 0.1 / (i + 3)) for i, (s, v) in enumerate(numbers.items())}
    parts = matrix.strongly_connected_components()
    radii = list(dict.fromkeys(_perron_root(matrix[part, part], generic) for part in parts))
    if None in radii:
        return None
    for radius in list(radii):
        others = (other for other in radii if other is not radius)
        if len(radii) > 1 and (
            radius == 0 or any(sympy.factor(other - radius).is_nonnegative for other in others)
        ):
            radii.remove(radius)
    return sympy.Max(*radii, evaluate=False) if radii[1:] else radii[0]


def _derive(task: Task) -> Iterator[tuple[str, Any]]:
    equations = _equations(task)
    yield "jacobian", sympy.Matrix(list(equations.values())).jacobian(task.states)
    if not task.infected or (free := _disease_free(task, equations)) is None:
        return
    yield "disease_free", {state.name: v for state, v in free.items() if state not in task.still}
    new = [sum(r for _, to, r, is_new in task.flows if is_new and to == s) for s in task.infected]
    out = [gain - equations[state] for gain, state in zip(new, task.infected, strict=True)]
    f, v = (
        sympy.Matrix(rows).jacobian(task.infected).xreplace(free).applyfunc(sympy.factor)
        for rows in (new, out)
    )
    yield "F", f
    yield "V", v
    entered = [i for i in range(f.rows) if any(entry != 0 for entry in f[i, :])]
    if not entered:
        yield "r0", sympy.S.Zero
        return
    stays: Any = v.LUsolve(sympy.eye(f.rows)[:, entered])
    matrix = (f[entered, :] * stays).applyfunc(sympy.factor)
    if (radius := _spectral_radius(matrix, task.numbers)) is None:
        return
    yield "r0", radius
    # Then the same as a paper would print it, if time allows: one term for each infectious stage.
    if len(entered) == 1:
        stages: Any = [sympy.factor(f[entered[0], j] * stays[j, 0]) for j in range(f.rows)]
        radius = sympy.Add(*stages)
    yield "r0", sympy.Add(*(_tidy(term, task.numbers) for term in sympy.Add.make_args(radius)))


def plain(found: Any) -> Any:
    """The same, in symbols that carry no assumptions."""
    if isinstance(found, dict):
        return {name: plain(value) for name, value in found.items()}
    names = {symbol: sympy.Symbol(symbol.name) for symbol in found.free_symbols}
    # SymPy splits the root of a product of positive symbols. Put it under one sign again.
    factors: Any = () if found.is_Matrix else sympy.Mul.make_args(found)
    roots = [f for f in factors if f.is_Pow and f.exp.is_Rational and f.exp.q == 2]
    if len(roots) < 2:
        return found.xreplace(names)
    root = sympy.Mul(*roots)
    return (found / root).xreplace(names) * sympy.sqrt((root**2).xreplace(names))


def main() -> None:
    # Even if the parent is killed, this process ends.
    faulthandler.dump_traceback_later(float(sys.argv[1]) + 2, exit=True)
    task = Task(*pickle.load(sys.stdin.buffer))
    for name, found in _derive(task):
        result = plain(found)
        if name == "r0":
            result = result, _number(found, task.numbers)
        sys.stdout.buffer.write(pickle.dumps((name, result)))
        sys.stdout.buffer.flush()
    sys.stdout.buffer.write(pickle.dumps(("finished", True)))
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
