"""R0, the disease-free state and the Jacobian as formulas, within a time limit."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Matrix
from sympy.core.relational import Relational

from jaxepi.analysis import frozen
from jaxepi.analysis.reproduction.next_generation import Reproduction
from jaxepi.analysis.reproduction.sensitivity import R0Curve
from jaxepi.analysis.symbolic.derivation import AGREES, Found, Task
from jaxepi.analysis.system import Autonomous, Findings, prepare
from jaxepi.core import dynamics, inputs, paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.symbolic import equations
from jaxepi.core.symbolic.expression import Node
from jaxepi.core.symbolic.tracing import NotExpressible, written_flows
from jaxepi.core.symbolic.written import TIME
from jaxepi.core.values import one_number, with_fields

_MOST_TERMS = 6000
_Written = str | dict[str, str] | None
_PARTS = {"jacobian": "the Jacobian", "disease_free": "the disease-free state", "r0": "R0"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formulas(Findings):
    """SymPy expressions in plain symbols. What has no closed form is None, and `notes` say why.

    A conserved population is the symbol N (N_S and so on, if there are several), unless it is 1.
    """

    equations: dict[str, Expr] | None = None
    jacobian: Matrix | None = None
    disease_free: dict[str, Expr] | None = None
    F: Matrix | None = None
    V: Matrix | None = None
    r0: Expr | None = None
    notes: tuple[str, ...] = ()

    def _written(self, write: Callable[[Found], str]) -> dict[str, _Written]:
        def one(found: Found | None) -> _Written:
            if isinstance(found, dict):
                return {name: write(value) for name, value in found.items()}
            return None if found is None else write(found)

        return {name: one(found) for name, found in vars(self).items() if name != "notes"}

    def _as_text(self) -> dict[str, _Written]:
        return self._written(str)

    def latex(self) -> dict[str, _Written]:
        """Each formula as LaTeX, under the same names."""
        return self._written(sympy.latex)


def checked_seconds(time_limit: float) -> float:
    seconds = one_number("The time limit", time_limit)
    if not 0 <= seconds <= 86400:
        raise InputError(f"The time limit is {seconds:g}. Give from 0 to 86400 seconds.")
    return seconds


def _is_short(model: Model) -> bool:
    """Written out in full, nested definitions can double in length at each level."""
    counts: dict[int, int] = {}

    def count(node: Node) -> int:
        if id(node) not in counts:
            counts[id(node)] = 1 + sum(map(count, node.children))
        return counts[id(node)]

    flows = written_flows(model)
    return sum(count(node) for flow in flows for node in flow.rate.flat) <= _MOST_TERMS


def _task(system: Autonomous, found: Reproduction | None) -> tuple[Task, dict[str, Expr]]:
    """What to derive, and the equations as they are shown."""
    model = dynamics.at_time(system.model, system.field.t)
    if not _is_short(model):
        raise NotExpressible("The equations are too long to write out.")
    values = {
        path: (float(value), paths.bounds(model, name)[0] >= 0)
        for name, whole in model.parameters.items()
        for path, value in zip(paths.scalars(model, name), np.ravel(whole), strict=True)
    }
    free = system.y0 if found is None else np.asarray(found.start.state)
    values |= {name: (float(v), True) for name, v in zip(system.names, free, strict=True)}
    values.setdefault(TIME, (system.field.t, False))
    symbols = {name: sympy.Symbol(name, positive=v[1] or None) for name, v in values.items()}
    signed = {sympy.Symbol(name): symbol for name, symbol in symbols.items()}
    flows = equations.symbolic_flows(model)

    numbers = {symbols[name]: value for name, (value, _) in values.items()}
    states = np.array([symbols[name] for name in system.names])

    def held(rate: sympy.Basic) -> sympy.Basic:
        """The rate, with each choice that only the time decides made for the time in hand."""
        rate = rate.xreplace(signed)
        tests = (test for test in rate.atoms(Relational) if test.has(symbols[TIME]))
        return rate.xreplace(
            {test: test.subs(numbers.items()) for test in tests if not test.has(*states)}
        )

    now = [with_fields(flow, rate=held(flow.rate)) for flow in flows]
    infections = [with_fields(flow, source=None) for flow in now if flow.infection]
    change, new = (np.array([*equations.equations(model, f).values()]) for f in (now, infections))
    change[system.counters] = sympy.S.Zero
    infected = system.infected & (found is not None)
    task = Task(
        dict(zip(states, change, strict=True)),
        dict(zip(states[infected], new[infected], strict=True)),
        list(states[system.counters]),
        list(states[(system.healthy > 0) & ~system.infected]),
        numbers,
    )
    return task, equations.equations(model, flows)


def _gathered(written: bytes, r0: float) -> dict[str, Any]:
    parts, stream = {}, io.BytesIO(written)
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            name, value = pickle.load(stream)
            parts[name] = value
    formula, number = parts.pop("r0", (None, np.nan))
    # A formula that disagrees with the numerical R0 is never shown.
    return parts | ({"r0": formula} if abs(number - r0) <= AGREES * r0 else {})


@contextlib.contextmanager
def deriving(
    system: Autonomous, found: Reproduction | None, seconds: float
) -> Iterator[Callable[[], Formulas]]:
    """Start SymPy in another process, and give a function that waits for it.

    A process can be stopped on any platform and from any thread. It never outlives the block.
    """
    try:
        if not seconds:
            raise NotExpressible("The time limit is 0.")
        task, equations = _task(system, found)
    except NotExpressible as error:
        skipped = Formulas(notes=(f"No formulas. {error}",))
        yield lambda: skipped
        return
    command = [sys.executable, "-P", "-m", "jaxepi.analysis.symbolic.derivation", str(seconds)]
    # A fixed hash seed keeps SymPy's sets in one order, and so each formula in one form.
    path = os.pathsep.join(filter(None, sys.path))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": "0"}
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as written:
        pickle.dump(task, given)
        given.seek(0)
        deadline = time.monotonic() + seconds
        process = subprocess.Popen(
            command, stdin=given, stdout=written, stderr=subprocess.DEVNULL, env=environment
        )

        def stop() -> None:
            process.kill()
            process.wait()

        def finish() -> Formulas:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
            is_late = time.monotonic() >= deadline
            stop()
            written.seek(0)
            parts = _gathered(written.read(), np.nan if found is None else float(found.value))
            wanted = list(_PARTS)[: 1 if found is None else None]
            missing = " or ".join(_PARTS[name] for name in wanted if name not in parts)
            notes = [f"No closed form was found for {missing}."] if missing else []
            if not parts.pop("finished", False):
                cause = f"The time limit of {seconds:g} s" if is_late else "An error"
                lost = "there may be one" if missing else "R0 may have a simpler form"
                remedy = " Raise --time-limit (time_limit= in Python)." * is_late
                notes = [" ".join([*notes, f"{cause} stopped SymPy, so {lost}.{remedy}"])]
            return Formulas(equations, **parts, notes=(*notes, *frozen.notes(system.held_at)))

        try:
            yield finish
        finally:
            stop()


def formulas(
    model: Model, init: inputs.Init, *, time_limit: float = 10.0, t: float | None = None
) -> Formulas:
    """The equations, Jacobian, disease-free state, F, V and R0 in SymPy, from the model's flows.

    What does not come within `time_limit` seconds is None. A schedule appears as its plain name,
    and an `if` on the time as the branch that applies at `t`. `model`, `init` and `t` are as for
    `r0`, whose result chooses among the roots and checks the formula.

    >>> import jaxepi as je
    >>> je.analysis.formulas(je.models.SIRVital(), {"S": 99, "I": 1}).r0
    beta/(gamma + mu)
    """
    seconds, system = checked_seconds(time_limit), prepare(model, init, t=t)
    found = R0Curve(model, init, system.field.t).found if model.infected else None
    with deriving(system, found, seconds) as finish:
        return finish()
