"""Derives formulas with SymPy, as a process of its own that can be stopped at any moment.

It reads one pickled task from standard input, and writes each result as soon as it has it. It
imports no JAX.
"""

# SymPy declares that substituting or indexing gives any `Basic`, where here it gives an `Expr`.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false, reportCallIssue=false
# pyright: reportReturnType=false, reportOptionalOperand=false

import faulthandler
import math
import pickle
import sys
from collections.abc import Iterator
from typing import NamedTuple

import sympy
from sympy import Expr, Matrix, Symbol

Numbers = dict[Symbol, float]
State = dict[Symbol, Expr]
Found = Expr | Matrix | dict[str, Expr]
# A formula stands for a computed number if they agree to this, which a double root still does.
AGREES = 1e-6


class Task(NamedTuple):
    """dy/dt for each entry, and the rate of new infections into each that is `infected`.

    `still` are the entries that only count a flow. The uninfected start in `occupied`. `numbers`
    hold the parameters and the numerical disease-free state, and choose among solutions.
    """

    equations: State
    infected: State
    still: list[Symbol]
    occupied: list[Symbol]
    numbers: Numbers


def _number(expression: Expr, numbers: Numbers) -> complex:
    try:
        return complex(expression.xreplace({s: sympy.Float(v) for s, v in numbers.items()}))
    except (TypeError, ZeroDivisionError):
        return complex("nan")


def _tidy(product: Expr, numbers: Numbers) -> Expr:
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


def _conserved(changes: list[Expr]) -> list[Matrix]:
    """The constant weights under which `changes` add up to nothing.

    A formula must hold for all values of the parameters, so `core.conserved`, which samples the
    rates at the given ones, cannot serve.
    """
    terms = [sympy.expand(change).as_coefficients_dict() for change in changes]
    rows = [[row.get(term, 0) for row in terms] for term in {t for row in terms for t in row}]
    return Matrix([*rows, [0] * len(changes)]).nullspace()


def _totals(
    basis: list[Matrix], states: list[Symbol], numbers: Numbers, taken: set[str]
) -> list[Expr]:
    """An equation for each conserved total. It is named N, unless it is 1."""
    equations = []
    for weights in basis:
        total = weights.dot(states)
        value = _number(total, numbers).real
        name = "N" if len(basis) == 1 else f"N_{next(s for s in states if total.has(s)).name}"
        while name in taken:
            name += "_0"
        symbol = (
            sympy.S.One if math.isclose(value, 1, rel_tol=1e-12) else Symbol(name, positive=True)
        )
        if symbol.is_Symbol:
            numbers[symbol] = value
        equations.append(total - symbol)
    return equations


def _disease_free(task: Task) -> State | None:
    """The solution that agrees with the numerical one. Failing that, that of the proportions."""
    present = [state for state in task.occupied if state not in task.still]
    while True:
        zeros = {state: sympy.S.Zero for state in task.equations if state not in present}
        free = {s: e.xreplace(zeros) for s, e in task.equations.items() if s not in task.infected}
        if not (filled := [s for s, change in free.items() if s in zeros and change != 0]):
            break
        present += filled
    counts = {state: sympy.cancel(free[state]) for state in task.equations if state in present}
    growth = sum(counts.values()) / sum(present)
    taken = {symbol.name for symbol in task.numbers}
    size = max(task.numbers[state] for state in present)
    for is_diluted in (False, True):
        changes = {s: sympy.cancel(c - s * growth) if is_diluted else c for s, c in counts.items()}
        basis = [sympy.ones(len(counts), 1)] if is_diluted else _conserved(list(counts.values()))
        totals = _totals(basis, list(counts), task.numbers, taken)
        unknowns = {state: sympy.Dummy() for state in present}
        system = [e.xreplace(unknowns) for e in (*changes.values(), *totals) if e != 0]
        for solution in sympy.solve(system, list(unknowns.values()), dict=True, simplify=False):
            found = {s: solution.get(unknown, unknown) for s, unknown in unknowns.items()}
            errors = (abs(_number(v, task.numbers) - task.numbers[s]) for s, v in found.items())
            if all(error <= AGREES * size for error in errors):
                return {
                    s: _tidy(sympy.factor(found[s]), task.numbers) if s in found else zeros[s]
                    for s in task.equations
                }
    return None


def _perron_root(block: Matrix, numbers: Numbers) -> Expr | None:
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

        def largest(factor: sympy.Poly, values: Numbers = values) -> float:
            known = sympy.Poly([_number(c, values).real for c in factor.all_coeffs()], x)
            return max(complex(root).real for root in known.nroots(n=10, maxsteps=500))

        best = max(factors, key=largest)
        if best.degree() == 1 or (matrix is block and best.degree() == 2) or len(best.terms()) == 2:
            roots = sympy.roots(best)
            root = max(roots, key=lambda root: _number(root, values).real)
            root = root.xreplace({name: entry for entry, name in names.items()})
            return sympy.factor(root) if best.degree() == 1 else root
    return None


def _spectral_radius(matrix: Matrix, numbers: Numbers) -> Expr | None:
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


def _derive(task: Task) -> Iterator[tuple[str, Found]]:
    yield "jacobian", Matrix(list(task.equations.values())).jacobian(list(task.equations))
    if not task.infected or (free := _disease_free(task)) is None:
        return
    yield "disease_free", {state.name: v for state, v in free.items() if state not in task.still}
    new = Matrix(list(task.infected.values()))
    out = new - Matrix([task.equations[state] for state in task.infected])
    f, v = (
        m.jacobian(list(task.infected)).xreplace(free).applyfunc(sympy.factor) for m in (new, out)
    )
    yield "F", f
    yield "V", v
    entered = [i for i in range(f.rows) if any(entry != 0 for entry in f[i, :])]
    if not entered:
        yield "r0", sympy.S.Zero
        return
    stays = v.LUsolve(sympy.eye(f.rows)[:, entered])
    if len(entered) == 1:
        # One term for each infectious stage. Over a common denominator they could fill pages.
        radius = sympy.Add(*(sympy.factor(f[entered[0], j] * stays[j, 0]) for j in range(f.rows)))
    else:
        radius = _spectral_radius((f[entered, :] * stays).applyfunc(sympy.factor), task.numbers)
    if radius is None:
        return
    yield "r0", radius
    # Then the same as a paper would print it, if time allows.
    yield "r0", sympy.Add(*(_tidy(term, task.numbers) for term in sympy.Add.make_args(radius)))


def plain(found: Found) -> Found:
    """The same, in symbols that carry no assumptions."""
    if isinstance(found, dict):
        return {name: plain(value) for name, value in found.items()}
    names = {symbol: Symbol(symbol.name) for symbol in found.free_symbols}
    # SymPy splits the root of a product of positive symbols. Put it under one sign again.
    factors = () if found.is_Matrix else sympy.Mul.make_args(found)
    roots = [f for f in factors if f.is_Pow and f.exp.is_Rational and f.exp.q == 2]
    if len(roots) < 2:
        return found.xreplace(names)
    root = sympy.Mul(*roots)
    return (found / root).xreplace(names) * sympy.sqrt((root**2).xreplace(names))


def _send(name: str, result: object) -> None:
    sys.stdout.buffer.write(pickle.dumps((name, result)))
    sys.stdout.buffer.flush()


def main() -> None:
    # Even if the parent is killed, this process ends.
    faulthandler.dump_traceback_later(float(sys.argv[1]) + 2, exit=True)
    task = pickle.load(sys.stdin.buffer)
    for name, found in _derive(task):
        _send(name, (plain(found), _number(found, task.numbers)) if name == "r0" else plain(found))
    _send("finished", True)


if __name__ == "__main__":
    main()
