"""Adding up the regions that share a date, and noticing when that would be wrong."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core.errors import warn
from jaxepi.data.names import folded, is_total, listed

_RATE = re.compile(r"%|\b(rate|ratio|per|percent(age)?|pct|proportion|tasa|porcentaje|index)\b")


_MEASURE = re.compile(
    r"\b(cases|confirmed|deaths?|recovered|active|tests|casos|confirmados|muertes|defunciones)\b"
)


class Parts(NamedTuple):
    """One series, split by region. `values` and `present` have shape (region, time)."""

    labels: list[tuple[str, ...]]
    values: np.ndarray
    present: np.ndarray

    def only(self, keep: Any) -> "Parts":
        labels = [label for label, kept in zip(self.labels, keep, strict=True) if kept]
        return Parts(labels, self.values[keep], self.present[keep])

    def named(self, which: Any) -> str:
        return listed(repr(" / ".join(filter(None, label))) for label in self.only(which).labels)


def add_up(parts: Parts, times: Sequence[object], name: str, place: str) -> tuple[np.ndarray, str]:
    """The sum over regions at each time, and a note on what was summed."""
    if len(parts.labels) == 1:
        return parts.values[0], ""
    if parts.present.sum(axis=0).max() == 1:  # a region that changed its name
        return parts.values[parts.present.argmax(axis=0), np.arange(len(times))], ""
    silent = np.isnan(parts.values).all(axis=1)
    if silent.all():
        return parts.values[0], ""
    if silent.any():
        warn(f"{place}: {name!r} is always blank for {parts.named(silent)}, left out.")
    parts = _without_totals(parts.only(~silent), name, place)
    if len(parts.labels) > 1 and _RATE.search(folded(name)):
        warn(f"{place}: {name!r} looks like a rate, which should not be summed. Choose one region.")

    measures = {part for label in parts.labels for part in label if _MEASURE.search(folded(part))}
    if len(measures) > 1:
        warn(
            f"{place}: {listed(map(repr, sorted(measures)))} look like different things, yet were "
            "summed. Choose one with --where (where= in Python)."
        )

    blank = parts.present & np.isnan(parts.values)
    begun = np.maximum.accumulate(parts.present, axis=1)
    absent = begun & ~parts.present
    if absent.any() and _accumulates(parts.values):
        blank |= absent
    elif absent.any():
        warn(
            f"{place}: {parts.named(absent.any(axis=1))} had no row at "
            f"{listed(np.array(times)[absent.any(axis=0)])}, so {name!r} sums the rest there."
        )
    nothing = np.isnan(parts.values).all(axis=0)
    partial = blank.any(axis=0) & ~nothing
    if partial.any():
        warn(
            f"{place}: {parts.named(blank[:, partial].any(axis=1))} had no value of {name!r} at "
            f"{listed(np.array(times)[partial])}. The sum there would be too low, so it is blank."
        )
    total = np.where(partial | nothing, np.nan, np.nansum(parts.values, axis=0))
    everyone = np.ones(len(parts.labels), dtype=bool)
    return total, f"Summed {len(parts.labels)} regions or groups: {parts.named(everyone)}."


def _accumulates(values: np.ndarray) -> bool:
    steps = np.concatenate([np.diff(row[~np.isnan(row)]) for row in values])
    return -steps[steps < 0].sum() < 0.1 * steps[steps > 0].sum()


def _without_totals(parts: Parts, name: str, place: str) -> Parts:
    """Leave out a row that is labelled as a total. One that only adds up like a total stays."""
    totals = np.array([any(map(is_total, label)) for label in parts.labels])
    if totals.any() and not totals.all():
        warn(
            f"{place}: {parts.named(totals)} is a total row that would double the count, so it "
            "was left out of the sum. To read it alone, select it with --where (where= in Python)."
        )
        parts = parts.only(~totals)
    values = np.nan_to_num(parts.values)
    whole, largest = values.sum(axis=0), values.sum(axis=1).argmax()
    telling = (values != 0).sum(axis=0) > 2
    agrees = np.isclose(2 * values[largest], whole, rtol=0.005, atol=0)[telling]
    if agrees.size > 1 and agrees.mean() >= 0.9:
        warn(
            f"{place}: in {name!r}, {parts.named(np.arange(len(values)) == largest)} is the sum "
            "of the other rows. If it is their total, the count is now doubled: select it alone "
            "with --where (where= in Python)."
        )
    return parts
