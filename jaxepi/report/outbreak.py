"""The chance of a major outbreak, in words and a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxepi.analysis import frozen
from jaxepi.report.blocks import Block, Section, Tabular, sections_text

if TYPE_CHECKING:
    from jaxepi.analysis import MajorOutbreak

_MOST_ROWS = 24


def _percent(chance: float) -> str:
    return "over 99.9%" if chance > 0.999 else f"{100 * chance:.3g}%"


def headline(found: MajorOutbreak | None) -> list[str]:
    """One line for the findings, unless every outbreak stays small."""
    if found is None or not any(found.chance.values()):
        return []
    cases = [found.chance[name] for name in found._entered]
    least, most = (_percent(end(cases or found.chance.values())) for end in (min, max))
    chance = least if least == most else f"{least} to {most}, by the compartment that it is in"
    line = f"One new case starts a major outbreak with a chance of {chance}."
    if found.from_start is not None and not least == most == _percent(found.from_start):
        line += f" From this start the chance is {_percent(found.from_start)}."
    if found.notes and not found._held_at:
        line += " That has limits, which are given below."
    return [frozen.condition(found._held_at) + line]


def sections(found: MajorOutbreak | None) -> list[Section]:
    if found is None:
        return []
    held, rows = frozen.condition(found._held_at), list(found.chance.items())
    blocks: list[Block] = [f"{held}Every line of infection from one case dies out."]
    if any(found.chance.values()):
        blocks = [
            f"{held}This is the chance that infection does not die out while it is rare, in a "
            "large disease-free population. It comes from the branching process of the flows.",
            Tabular(("first case in", "chance"), rows[:_MOST_ROWS]),
        ]
        if len(rows) > _MOST_ROWS:
            blocks.append(f"The first {_MOST_ROWS} of {len(rows)} are shown.")
        if found._has_reservoir:
            blocks.append("The environment is continuous. Its chance is that of an amount of 1.")
    if found.from_start is not None and (found.from_start or any(found.chance.values())):
        blocks.append(
            f"From all the infected of the start, with the others held as they are there, the "
            f"chance is {found.from_start:.6g}."
        )
    return [Section("Chance of a major outbreak", [*blocks, *found.notes])]


def outbreak_text(found: MajorOutbreak) -> str:
    return sections_text(sections(found))
