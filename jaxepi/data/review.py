"""Artefacts of reporting: downward revisions and one-day dumps."""

import bisect
import dataclasses
import re
from typing import NamedTuple

import numpy as np

from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.data.cases import Cases, plain_times, replicate_rows
from jaxepi.data.log import option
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
    it could be growth or decay, it must be five times the largest. Replicates are reviewed apart.

    Args:
        cases: the data.
        column: which series; it may be left out if there is only one.
        kind: `"cumulative"`, `"incidence"` or `"prevalence"`. Prevalence is never changed.
        revisions: `"drop"` blanks a negative incidence, and the fewest cumulative counts that
            leave the rest in order. `"spread"` scales the earlier counts down to the revised
            total. `"keep"` changes nothing.
        dumps: `"keep"` changes nothing. `"drop"` blanks that one value. `"spread"` leaves the
            median of the counts round it, and scales the earlier counts up to keep the total.
    """
    if kind not in KINDS:
        raise unknown_name("kind of series", kind, KINDS)
    for rule in {revisions, dumps} - RULES.keys():
        raise unknown_name("rule", rule, RULES)
    if column is None:
        column, *others = cases.columns
        if others:
            raise InputError(f"Name the column to review: {listed(cases.columns)}.")
    values, fallen, dumped, blanked = cases[column].copy(), [], [], []
    for rows in replicate_rows(cases.times) if kind != "prevalence" else ():
        if not (known := rows[~np.isnan(values[rows])]).size:
            continue
        counts, time, is_cumulative = values[known], cases.model_time(), kind == "cumulative"
        if is_cumulative:
            new, kept = np.diff(counts, prepend=0.0), _longest_ascent(counts)
            falls, revised = np.flatnonzero(new[1:] < 0) + 1, np.delete(known, kept)
            # The first total is all that came before, and a climb back after a fall is not new.
            found = _dumps(np.diff(counts[kept]), np.diff(time[known[kept]]))
            usual = {kept[i + 1]: level for i, level in found.items()}
        else:
            new, falls, revised = counts, np.flatnonzero(counts < 0), known[counts < 0]
            steps = np.diff(time[rows])
            intervals = np.concatenate([steps[:1] if steps.size else [1.0], steps])
            usual = _dumps(counts, intervals[~np.isnan(values[rows])])
        labels = plain_times(cases.times[known])
        fallen += [Artefact(labels[i], float(new[i])) for i in falls]
        dumped += [Artefact(labels[i], float(new[i])) for i in usual]
        targets = dict.fromkeys(falls.tolist() if revisions == "spread" else (), 0.0)
        if targets := targets | (usual if dumps == "spread" else {}):
            new = _spread(new, targets)
            values[known] = np.cumsum(new) if is_cumulative else new
        if revisions == "drop":
            values[revised] = np.nan
            blanked += plain_times(cases.times[revised])
        if dumps == "drop":
            values[known[list(usual)]] = np.nan

    notes = []
    for what, artefacts, name, rule in (
        ("downward revision", fallen, "revisions", revisions),
        ("one-day dump", dumped, "dumps", dumps),
    ):
        if artefacts:
            shown = listed(f"{size:+.10g} at {when}" for when, size in artefacts)
            which = f" (at {listed(blanked)})" if blanked and name == "revisions" else ""
            notes.append(
                f"{column!r}, as {kind} counts, has {len(artefacts)} {what}"
                f"{'s' * (len(artefacts) > 1)}: {shown}. Under the rule {rule!r} such values are "
                f"{RULES[rule]}{which}; {option(name)} changes the rule."
            )
            warn(notes[-1])
    return Review(values, tuple(fallen), tuple(dumped), tuple(notes))


def _longest_ascent(totals: np.ndarray) -> list[int]:
    """The positions of the longest non-decreasing subsequence; of several, the earliest.

    Patience sorting, run backwards, gives the length of the longest one that starts at each
    position. A fall to zero is a total that is no longer kept, and is never part of it.
    """
    is_kept = (totals > 0) | (np.maximum.accumulate(totals) <= 0)
    piles, lengths, ascent = [], {}, []
    for i in np.flatnonzero(is_kept)[::-1].tolist():
        pile = bisect.bisect_right(piles, -totals[i])
        piles[pile : pile + 1], lengths[i] = [-totals[i]], pile + 1
    for i, length in reversed(lengths.items()):
        if length == len(piles) - len(ascent) and (not ascent or totals[i] >= totals[ascent[-1]]):
            ascent.append(i)
    return ascent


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


def likely_kind(cases: Cases, column: str) -> str:
    """A guess for a report that has not been told: "cumulative" or "incidence"."""
    said = " ".join(words(column))
    if re.search(r"\b(a?cum)", said):
        return "cumulative"
    counts = cases[column][replicate_rows(cases.times)[0]]
    counts = np.trim_zeros(counts[~np.isnan(counts)], "b")  # a total that is no longer kept
    if re.search(r"\b(new|daily|weekly|nuev[oa]s|nuovi|incidence)\b", said) or (counts < 0).any():
        return "incidence"
    steps, kept = np.diff(counts), _longest_ascent(counts)
    # A slip of the finger is a large fall, but leaves nearly all the other totals in order.
    slips = len(counts) // 10 + (len(counts) > 5 and kept[-1] == len(counts) - 1)
    has_slips = 0 < len(counts) - len(kept) <= slips
    has_small_falls = -steps[steps < 0].sum() < steps[steps > 0].sum() / 4
    return "cumulative" if has_small_falls or has_slips else "incidence"
