"""Artefacts of reporting: downward revisions and one-day dumps."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.data.cases import Cases, plain_times
from jaxepi.data.names import listed, words

KINDS = ("cumulative", "incidence", "prevalence")
RULES = {
    "keep": "kept as they are",
    "drop": "treated as blank",
    "spread": "spread over the earlier counts",
}
_NEIGHBOURS = 14


class Artefact(NamedTuple):
    """When a revision or dump was reported, and the change in the count that it made."""

    time: str | float
    size: float


@dataclasses.dataclass(frozen=True, eq=False)
class Review:
    """One series after the rules, over the same times, with what was found and a note on each."""

    values: np.ndarray
    revisions: tuple[Artefact, ...]
    dumps: tuple[Artefact, ...]
    notes: tuple[str, ...]


def review_counts(
    cases: Cases,
    column: str | None = None,
    *,
    kind: str,
    revisions: str = "drop",
    dumps: str = "keep",
) -> Review:
    """Find downward revisions and one-day dumps in one series, warn of them, and apply a rule.

    A revision is a fall in a cumulative count, or a negative incidence. A dump is a count of new
    cases that, per unit of time, is over twice the largest and three times the second largest of
    the 14 counts round it, and at least 20 above the largest. At either end of the series, where
    it could be growth or decay, it must be five times the largest.

    Args:
        cases: the data.
        column: which series; it may be left out if there is only one.
        kind: `"cumulative"`, `"incidence"` or `"prevalence"`. Prevalence is never changed.
        revisions: `"drop"` blanks a negative incidence, and a cumulative count for as long as it
            is below an earlier one. `"spread"` scales the earlier counts down to the revised
            total. `"keep"` changes nothing.
        dumps: `"keep"` changes nothing. `"drop"` blanks that one value. `"spread"` leaves the
            median of the counts round it, and scales the earlier counts up to keep the total.
    """
    for what, value, known in (
        ("kind of series", kind, KINDS),
        ("rule", revisions, RULES),
        ("rule", dumps, RULES),
    ):
        if value not in known:
            raise unknown_name(what, value, known)
    if column is None:
        column, *others = cases.columns
        if others:
            raise InputError(f"Name the column to review: {listed(cases.columns)}.")
    values = cases[column].copy()
    known = np.flatnonzero(~np.isnan(values))
    if kind == "prevalence" or not known.size:
        return Review(values, (), (), ())

    counts, time, is_cumulative = values[known], cases.model_time(), kind == "cumulative"
    if is_cumulative:
        new = np.diff(counts, prepend=0.0)
        falls = np.flatnonzero(new[1:] < 0) + 1
        highest = np.maximum.accumulate(counts)
        revised = counts < highest
        # The first total is all that came before, and a climb back after a fall is not new.
        found = _dumps(np.diff(highest), np.diff(time[known]))
        usual = {i + 1: level for i, level in found.items()}
    else:
        new, revised = counts.copy(), counts < 0
        falls = np.flatnonzero(revised)
        steps = np.diff(time)
        usual = _dumps(counts, np.concatenate([steps[:1] if steps.size else [1.0], steps])[known])

    labels = plain_times(cases.times[known])
    fallen = tuple(Artefact(labels[i], float(new[i])) for i in falls)
    dumped = tuple(Artefact(labels[i], float(new[i])) for i in usual)
    targets = dict.fromkeys(falls.tolist() if revisions == "spread" else (), 0.0)
    if targets := targets | (usual if dumps == "spread" else {}):
        new = _spread(new, targets)
        values[known] = np.cumsum(new) if is_cumulative else new
    if revisions == "drop":
        values[known[revised]] = np.nan
    if dumps == "drop":
        values[known[list(usual)]] = np.nan

    notes = []
    for what, artefacts, option, rule in (
        ("downward revision", fallen, "revisions", revisions),
        ("one-day dump", dumped, "dumps", dumps),
    ):
        if artefacts:
            shown = listed(f"{size:+.10g} at {when}" for when, size in artefacts)
            blanked = f" ({revised.sum()} in all)" * (option == "revisions" and rule == "drop")
            notes.append(
                f"{column!r}, as {kind} counts, has {len(artefacts)} {what}"
                f"{'s' * (len(artefacts) > 1)}: {shown}. "
                f"Under the rule {rule!r} such values are {RULES[rule]}{blanked}; "
                f"--{option} ({option}= in Python) changes the rule."
            )
            warn(notes[-1])
    return Review(values, fallen, dumped, tuple(notes))


def _dumps(counts: np.ndarray, intervals: np.ndarray) -> dict[int, float]:
    """The position of each dump, and the count that would have been usual there."""
    rates, found = np.maximum(counts, 0) / intervals, {}
    for i in np.flatnonzero(counts >= 20).tolist() if len(counts) > 4 else ():
        first = max(0, min(i - _NEIGHBOURS // 2, len(rates) - _NEIGHBOURS - 1))
        around = np.sort(np.delete(rates[first : first + _NEIGHBOURS + 1], i - first))
        factor = 5 if i in (0, len(rates) - 1) else 2
        stands_out = rates[i] > max(factor * around[-1], 3 * around[-2])
        if stands_out and counts[i] >= around[-1] * intervals[i] + 20:
            found[i] = float(np.median(around) * intervals[i])
    return found


def _spread(new: np.ndarray, targets: dict[int, float]) -> np.ndarray:
    """Set each count to its target, and scale the earlier ones so that the total is unchanged."""
    new = new.copy()
    for i in sorted(targets):
        before, excess = new[:i].sum(), new[i] - targets[i]
        if before > 0:
            new[:i] *= max(before + excess, 0) / before
        if before > 0 or excess < 0:  # a dump with nothing before it has nowhere to go
            new[i] = targets[i]
    return new


def likely_kind(name: str, values: np.ndarray) -> str:
    """A guess for a report that has not been told: "cumulative" or "incidence"."""
    said = " ".join(words(name))
    if re.search(r"\b(a?cum)", said):
        return "cumulative"
    counts = values[~np.isnan(values)]
    if re.search(r"\b(new|daily|weekly|nuev[oa]s|nuovi|incidence)\b", said) or (counts < 0).any():
        return "incidence"
    steps = np.diff(np.trim_zeros(counts, "b"))  # a total that is no longer kept falls to zero
    rises = steps[steps > 0].sum()
    return "cumulative" if -steps[steps < 0].sum() < rises / 4 else "incidence"
