"""What an analysis found, in plain words and tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis import frozen
from jaxepi.analysis.reproduction.next_generation import UNSTEADY
from jaxepi.analysis.tolerances import AGREEMENT, RESOLUTION
from jaxepi.core import paths
from jaxepi.core.conserved import in_words
from jaxepi.report import outbreak
from jaxepi.report.blocks import Block, Formula, Section, Tabular, sections_html, sections_text
from jaxepi.report.tables import cell

if TYPE_CHECKING:
    from jaxepi import analysis
    from jaxepi.analysis.system import Findings

_MOST_SHOWN = 12
_WIDEST_MATRIX = 8


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    rest = [f"and {len(items) - _MOST_SHOWN} more"] if len(items) > _MOST_SHOWN else []
    return ", ".join(items[:_MOST_SHOWN] + rest)


def _counted(count: int, noun: str, ending: str = "s") -> str:
    return f"{count or 'no'} {noun}{'' if count == 1 else ending}"


def _pairs(values: Mapping[str, float]) -> str:
    return _listed(f"{name} = {cell(value)}" for name, value in values.items())


def _eigenvalues(values: np.ndarray) -> str:
    """Largest real part first, and each complex pair once."""
    return _listed(
        cell(z.real) + (f" ± {z.imag:.6g}i" if z.imag > 0 else "")
        for z in values[::-1]
        if not z.imag < 0
    )


def _generation(found: analysis.NextGeneration) -> list[Section]:
    held = frozen.condition(found._held_at)
    blocks: list[Block] = [f"{held}R0 = {found.r0:.6g}, at {_pairs(found.disease_free)}."]
    for title, parts in (("route", found.routes), ("infectious compartment", found.sources)):
        if len(parts) > 1:
            blocks.append(f"By {title}: {_listed(f'{k} {v:.6g}' for k, v in parts.items())}.")
    if not found.routes:
        blocks.append("The routes of infection do not add up to R0, so it is not split.")
    blocks += found.doubts
    if len(found.infected) <= _WIDEST_MATRIX:
        for name, matrix in (("F", found.F), ("V", found.V), ("F V⁻¹", found.matrix)):
            rows = [[label, *row] for label, row in zip(found.infected, matrix, strict=True)]
            blocks.append(Tabular([name, *found.infected], rows))
    return [Section("Reproduction number", blocks)]


def _parameters(found: analysis.Analysis) -> list[Section]:
    rows = [
        [
            name,
            found.elasticities[name],
            ", ".join(map(cell, threshold.values)) or "none found",
            ", ".join(map(str, filter(None, (threshold._where(), threshold._held_at)))),
        ]
        for name, threshold in found.thresholds.items()
    ]
    words = [
        "An elasticity is about the per cent by which R0 moves when a parameter rises by 1%. The "
        "thresholds come from a scan of one parameter at a time, over the values at which R0 is "
        "defined.",
        *frozen.notes(found.equilibria._system.held_at),
    ]
    listed = {paths.split(path).name for path in found.thresholds}
    if left_out := [name for name in found.model.parameters if name not in listed]:
        words.append(f"Not listed, as they hold many numbers: {_listed(left_out)}.")
    table = Tabular(("parameter", "elasticity", "R0 = 1 at", "R0 < 1"), rows)
    return [Section("Elasticities and thresholds", [*words, table])] if rows else []


def _stability(found: analysis.Equilibrium) -> str:
    if found.dimension:
        return f"a continuum of dimension {found.dimension}"
    return f"{found.stability.replace('_', '-')} ({found.kind})"


def _details(label: str, found: analysis.Equilibrium) -> list[str]:
    lines = [f"{label}: eigenvalues {_eigenvalues(found.eigenvalues) or 'none'}."]
    if found.dimension:
        lines.append(f"{label} is one member of a continuum, and its stability may vary along it.")
    elif found.kind == "non-smooth":
        lines.append(f"A rate has no slope at {label}, so its eigenvalues are only a guide.")
    elif 0 < len(found.eigenvalues) <= _WIDEST_MATRIX and (conditions := found.routh_hurwitz):
        powers = [f"x^{k}" for k in range(len(conditions), 1, -1)] + ["x", ""]
        failed = [f"{c.name.split()[0]} = {c.value:.4g}" for c in conditions if not c.holds]
        verdict = f"fails, as {', '.join(failed)}" if failed else "every determinant is positive"
        polynomial = in_words(found.polynomial, powers)
        lines.append(f"Polynomial {polynomial}. Routh-Hurwitz: {verdict}.")
    return lines


def _equilibria(found: analysis.Equilibria) -> list[Section]:
    blocks: list[Block] = [
        f"A numerical search found {len(found) or 'none'}. It may not have found them all. "
        "Stability is local: it is that of small disturbances.",
        *([f"Conserved: {_pairs(found.conserved)}."] if found.conserved else []),
        *found.notes,
    ]
    shown = {f"E{index}": one for index, one in enumerate(found[:_MOST_SHOWN])}
    if len(found) > len(shown):
        blocks.append(f"The first {len(shown)} are shown.")
    if shown:
        names = list(found[0].state)
        types = ("endemic", "disease-free" if found._system.model.infected else "unknown")
        rows = [[label, types[one.disease_free], _stability(one)] for label, one in shown.items()]
        states = [list(one.state.values()) for one in shown.values()]
        if len(names) <= 6:
            wide = [row + state for row, state in zip(rows, states, strict=True)]
            blocks.append(Tabular(["", "type", "stability", *names], wide))
        else:
            blocks.append(Tabular(["", "type", "stability"], rows))
            blocks.append(Tabular(["", *shown], list(zip(names, *states, strict=True))))
    blocks += [line for label, one in shown.items() for line in _details(label, one)]
    return [Section("Equilibria" + " in proportions" * found._system.field.diluted, blocks)]


def _global(found: analysis.Analysis) -> list[Section]:
    blocks: list[Block] = ["These are checks on sampled states, not proofs."]
    if (lyapunov := found.lyapunov) is not None:
        shown = dict(list(lyapunov.weights.items())[:_MOST_SHOWN])
        terms = in_words(shown.values(), shown) + " + ..." * (len(lyapunov.weights) > len(shown))
        where = _listed(lyapunov.region) or "no entry is negative"
        blocks.append(
            f"Q = {terms} was tried as a Lyapunov function at {lyapunov.samples} states, where "
            f"{where}."
        )
    for check in (found.lyapunov, found.positivity, found.boundedness, found.dulac):
        if check is not None and check.holds is not None:
            example = check.counterexample
            blocks.append(
                check.message + (f" Counterexample: {_pairs(example)}." if example else "")
            )
    return [Section("Global behaviour", blocks)]


def _formulas(found: analysis.Formulas) -> list[Section]:
    blocks: list[Block] = [] if found.r0 is None else [Formula("R0", found.r0)]
    free = found.disease_free or {}
    if 0 < len(free) <= 2 * _MOST_SHOWN:
        blocks.append("The disease-free state, where every other compartment is empty:")
        blocks += [Formula(f"{name}*", value) for name, value in free.items() if value != 0]
    for name, matrix in (("F", found.F), ("V", found.V), ("J", found.jacobian)):
        if matrix is not None and matrix.rows <= _WIDEST_MATRIX:
            blocks.append(Formula(name, matrix, long=True))
    return [Section("Formulas", [*blocks, *found.notes])]


def _point(name: str, point: analysis.BifurcationPoint) -> str:
    meaning = {
        ("transcritical", "forward"): "Two branches cross and exchange stability.",
        ("transcritical", "backward"): "The new branch leaves on the side that was stable.",
        ("fold", None): "Two equilibria meet and vanish.",
        ("transcritical", None): "The cycle meets one on which some infection is absent.",
        ("period_doubling", None): "A cycle of twice the period branches off.",
        ("cycle_fold", None): "Two cycles meet and vanish.",
        ("torus", None): "A complex pair of multipliers crosses the unit circle.",
        ("hopf", "supercritical"): "A small stable cycle is born.",
        ("hopf", "subcritical"): "An unstable cycle closes in on the equilibrium.",
    }.get((point.type, point.direction), "")
    if point.direction and not point._attracting:
        meaning = "Another eigenvalue is not negative, so nothing here is shown to be stable."
    meaning = f"The theorem does not apply: {point.reason}." if point.reason else meaning
    parts = [f"At {name} = {point.value:.6g}: {_pairs(point.state)}.", meaning]
    if point.quantities:
        parts.append(f"{_pairs(point.quantities)}.")
    return " ".join(filter(None, parts))


def _ends(values: np.ndarray) -> tuple[float, float]:
    return values.min(), values.max()


def _bifurcations(found: analysis.Bifurcations) -> list[Section]:
    name, (low, high) = found.parameter, found.range
    kinds = {"equilibria": found.branches, "cycles": found.cycles}
    counts = (
        f"{_counted(len(branches), 'branch', 'es')} of {kind}"
        for kind, branches in kinds.items()
        if branches or (branches is not None and kind == "cycles")
    )
    hint = ", and it follows cycles only with --cycles" * (found.cycles is None)
    blocks: list[Block] = [
        f"For {name} from {low:g} to {high:g}, a numerical search found {', '.join(counts)} and "
        f"{_counted(len(found.points), 'bifurcation')}. It may have missed some{hint}.",
        *found.notes,
    ]
    if found.cycles:
        rows = [
            [
                *_ends(b.values),
                *_ends(b.periods),
                " and ".join(sorted({*b.stability} - {"non_hyperbolic"})),
            ]
            for b in found.cycles
        ]
        blocks.append(
            Tabular((f"cycles from {name}", "to", "shortest period", "longest", "stability"), rows)
        )
    if found.points:
        rows = [[f"{p.value:.9g}", p.type, p.direction or ""] for p in found.points]
        blocks.append(Tabular((name, "type", "direction"), rows))
    title = "Bifurcations" + " in proportions" * found._system.field.diluted
    return [Section(title, blocks + [_point(name, p) for p in found.points[:_MOST_SHOWN]])]


def _outlook(found: analysis.Analysis, generation: analysis.NextGeneration) -> list[str]:
    """R0, and what it means only as far as the assumptions behind it hold."""
    r0, now = generation.r0, found.effective_r or 0.0
    start = f"The effective number at the start is {now:.6g}." if np.isfinite(now) else ""
    if held := generation._held_at:
        return [
            f"{str(held).capitalize()}, R0 is {r0:.6g}. That does not say whether infection "
            f"spreads or dies out. {start}"
        ]
    outcome = ": a few cases can start an epidemic" if r0 > 1 else ": a few cases die out"
    if abs(r0 - 1) < AGREEMENT:
        return [f"R0 is 1: the model is at its threshold. {start}"]
    if set(generation.doubts) - {UNSTEADY}:
        return [f"R0 is {r0:.6g}, but an assumption behind it fails. {start}"]
    lines = [f"R0 is {r0:.6g}{outcome} in the disease-free population. {start}"]
    if now > 1 > r0:
        lines.append("So an outbreak can grow from this start although R0 is below 1.")
    if now < 1 < r0:
        lines.append("So cases do not replace themselves at this start, although R0 is above 1.")
    return lines


def _periodic(found: analysis.Analysis) -> list[str]:
    if (r0 := found.periodic_r0) is None:
        return []
    if found._period is None:
        return [f"The periodic R0 is {r0:.6g}, but an assumption behind it fails."]
    outcome = "a few cases can start an epidemic" if r0 > 1 else "a few cases die out"
    outcome = "the model is at its threshold" if abs(r0 - 1) < RESOLUTION else outcome
    return [f"The periodic R0 is {r0:.6g}, over a period of {found._period:g}: {outcome}."]


def _strains(found: analysis.Strains) -> list[Section]:
    rows = [[name, _listed(found.compartments[name]), r0] for name, r0 in found.r0.items()]
    blocks: list[Block] = [
        *frozen.notes(found._held_at),
        Tabular(("strain", "infected", "R0"), rows),
    ]
    if found.invasions:
        rows = [[one.invader, " and ".join(one.residents), one.number] for one in found.invasions]
        blocks.append("A few cases spread at an equilibrium of others if their number is above 1.")
        blocks.append(Tabular(("invader", "residents", "invasion number"), rows[: 2 * _MOST_SHOWN]))
        if len(rows) > 2 * _MOST_SHOWN:
            blocks.append(f"The first {2 * _MOST_SHOWN} of {len(rows)} are shown.")
    return [Section("Strains", blocks)]


def _long_run(found: analysis.Analysis) -> list[str]:
    """What the equilibria that were found say."""
    endemic = [one for one in found.equilibria if not one.disease_free]
    stable = [one for one in found.equilibria if one.stability == "stable"]
    system, lasting = found.equilibria._system, sum(not one.disease_free for one in stable)
    search = "The search" + " in proportions" * system.field.diluted
    if not found.model.infected:
        lines = [f"{search} found {_counted(len(found.equilibria), 'steady state')}."]
    elif len(endemic) == 1:
        lines = [f"{search} found one endemic state, which is {_stability(endemic[0])}."]
    elif endemic:
        lines = [f"{search} found {len(endemic)} endemic states, {lasting or 'none'} shown stable."]
    else:
        lines = [f"{search} found no endemic state."]
    if endemic and found.r0 is not None and found.r0 < 1:
        lines.append("An endemic state exists although R0 is below 1, so infection may persist.")
    if len(stable) > 1:
        lines.append(f"{len(stable)} states are stable, so the outcome depends on the start.")
    if endemic and all(one.stability == "unstable" for one in found.equilibria):
        lines.append("No state found is stable, so solutions may oscillate or grow without bound.")
    return [frozen.condition(system.held_at) + line for line in lines]


def _headlines(found: analysis.Analysis) -> list[Section]:
    generation, equilibria = found.next_generation_matrix, found.equilibria
    lines = [*_periodic(found), *(_outlook(found, generation) if generation else [])]
    lines += outbreak.headline(found.major_outbreak)
    lines += [*([repr(found.final_size)] if found.final_size else []), *_long_run(found)]
    lines += [c.message for c in (found.positivity, found.boundedness) if not c.holds]
    limits = [note for note in equilibria.notes if note not in equilibria._system.notes]
    return [Section("Findings", [*map(str.strip, lines), *found.notes, *limits])]


def _analysis(found: analysis.Analysis) -> list[Section]:
    parts = [found.next_generation_matrix, found.equilibria, found.bifurcations, found.formulas]
    generation, equilibria, bifurcations, formulas = (
        [] if p is None else sections(p) for p in parts
    )
    strains = _strains(found.strains) if found.strains else []
    chance = outbreak.sections(found.major_outbreak)
    first = [*_headlines(found), *generation, *chance, *strains, *_parameters(found), *equilibria]
    return [*first, *_global(found), *bifurcations, *formulas]


def sections(found: Findings) -> list[Section]:
    return {
        "Analysis": _analysis,
        "Bifurcations": _bifurcations,
        "Equilibria": _equilibria,
        "Formulas": _formulas,
        "NextGeneration": _generation,
        "Strains": _strains,
    }[type(found).__name__](found)


def as_text(found: Findings) -> str:
    return sections_text(sections(found))


def as_html(found: Findings) -> str:
    return sections_html(sections(found))
