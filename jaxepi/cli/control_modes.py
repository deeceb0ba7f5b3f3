"""The three things that `jaxepi control` does."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxepi.cli import arguments, output
from jaxepi.cli.arguments import Chosen
from jaxepi.cli.output import OutputOptions
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.host.files import TABLE_ENDINGS

if TYPE_CHECKING:
    from jaxepi.control.plan import Outcome
    from jaxepi.core.model import Model


def _print(chosen: Chosen, result: object, document: Mapping[str, object], as_json: bool) -> None:
    if as_json:
        output.print_json(document)
    else:
        output.print_heading(chosen.model, "with nothing done")
        print(result)


def optimize(
    chosen: Chosen,
    until: float | None,
    steps: bool,
    given: dict[str, Any],
    show: OutputOptions,
    out: Path | None,
) -> None:
    from jaxepi import Linear, Steps, control
    from jaxepi.core.schedules import fields_of

    end, schedule = chosen.end(until), Steps if steps else Linear
    try:
        plan = control.optimize(chosen.model, chosen.init, end, schedule=schedule, **given)
    except control.InfeasibleError as error:
        if show.as_json:
            nearest = [constraint._asdict() for constraint in error.constraints]
            output.print_json({"feasible": False, "nearest": {"constraints": nearest}})
        raise

    def outcome(of: Outcome) -> Mapping[str, object]:
        figures = {key: getattr(of, key) for key in ("cost", "effort", "totals", "feasible")}
        return figures | {"constraints": [constraint._asdict() for constraint in of.constraints]}

    schedules = {
        name: {"schedule": schedule.__name__.lower(), **fields_of(course)}
        for name, course in plan.schedules.items()
    }
    document = {"feasible": True, "converged": plan.converged, "schedules": schedules}
    document |= {name: outcome(getattr(plan, name)) for name in ("optimal", "constant", "nothing")}
    _print(chosen, plan, document | {"constant_values": plan.constant_values}, show.as_json)
    if out is not None and out.suffix.lower() in TABLE_ENDINGS:
        show.table(plan.to_pandas, out)
    else:
        show.save(plan.save, out)
    show.figure(plan.plot)


def compare(
    chosen: Chosen,
    until: float | None,
    texts: Sequence[str],
    measures: dict[str, str | None],
    show: OutputOptions,
    out: Path | None,
) -> None:
    from jaxepi import control

    scenarios = {}
    for text in texts:
        name, _, changes = (part.strip() for part in text.partition(":"))
        if not (name and changes):
            raise InputError(f"Write --scenario as in --scenario masks:g=0.5, not {text!r}.")
        if name in scenarios:
            raise InputError(f"Two scenarios are called {name!r}. Rename one.")
        scenarios[name] = _scenario(chosen.model, changes)
    table = control.compare(chosen.model, chosen.init, chosen.end(until), scenarios, **measures)
    _print(chosen, table, {"scenarios": {name: table[name] for name in table}}, show.as_json)
    show.table(table.to_pandas, out)
    show.figure(table.plot)


def _scenario(model: Model, changes: str) -> Model:
    from jaxepi import Steps, load_model

    if "=" not in changes or changes.lower().endswith((".toml", ".xml", ".sbml")):
        is_sbml = changes.lower().endswith((".xml", ".sbml"))
        return load_model(changes, infected=model.infected if is_sbml else None)[0]
    changed, parts = model, arguments.names([changes])
    for path, text in arguments.pairs(parts, "--scenario", "masks:g=0.5").items():
        level, *when = (arguments.number(part, f"--scenario {path}") for part in text.split("@", 1))
        before, changed = changed, changed.replace({path: level})
        if when:
            name = re.split(r"[.\[]", path)[0]
            old, new = before.parameters[name], changed.parameters[name]
            if callable(old):
                raise InputError(
                    f"{name} follows a schedule already. Write the scenario as a file."
                )
            changed = changed.replace({name: Steps(when, [old + 0 * new, new + 0 * old])})
    return changed


def rank(
    chosen: Chosen,
    until: float | None,
    texts: Sequence[str],
    proportions: bool,
    show: OutputOptions,
) -> None:
    from jaxepi import control, equilibria
    from jaxepi.report.tables import cell

    # A range does no harm, so one list of flags can serve both modes.
    names = [text.partition("=")[0].strip() for text in arguments.names(texts)]
    if until is None:
        states = [e.state for e in equilibria(chosen.model, chosen.init, proportions=proportions)]
        states = [state for state in states if any(size > 0 for size in state.values())]
        if not states:
            raise SolveError(
                "No equilibrium with people in it was found. Try --proportions, or --until."
            )
    else:
        states, until = [chosen.init], chosen.end(until)
    lines, entries = [], []
    for state in states:
        found = control.controllability(
            chosen.model, state, until, controls=names, proportions=proportions
        )
        keys = ("rank", "controllable", "states", "singular_values")
        entries.append({"state": state, **{key: getattr(found, key) for key in keys}})
        values = ", ".join(f"{name}={cell(value)}" for name, value in state.items())
        lines.append(f"{values}\n{found}" if until is None else str(found))
    _print(chosen, "\n\n".join(lines), {"controllability": entries}, show.as_json)
