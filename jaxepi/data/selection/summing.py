"""Adding up the regions that share a date, and noticing when that would be wrong."""

import re
from typing import NamedTuple

import numpy as np

from jaxepi.data.cells.headings import number_role
from jaxepi.data.log import Log, option
from jaxepi.data.names import is_total, listed, words

_RATE = re.compile(
    r"%|\b(\w*rates?|ratio|per(?! (day|week|month))|per ?100\w*|100 ?(k|000)|percent(age)?|pct|prop"
    r"(ortion)?|share|fraction|positivity|coverage|mean|median|average|avg|cfr|rt|tasa|taux|inzidenz"
    r"|porcentaje|index)\b"
)


class Parts(NamedTuple):
    """One series, split by region. `values` and `present` have shape (region, time)."""

    labels: np.ndarray
    values: np.ndarray
    present: np.ndarray

    def only(self, keep: np.ndarray | np.bool) -> "Parts":
        return Parts(*(field[keep] for field in self))

    def named(self, which: np.ndarray | np.bool | slice) -> str:
        return listed(repr(" / ".join(filter(None, label))) for label in self.labels[which])


def warn_unless_counts(name: str, cells: np.ndarray, beside: np.ndarray, log: Log) -> None:
    """A sum of rates or codes means nothing. The columns `beside` it may say what it is."""
    shared = [column[0] for column in beside.T if len(set(column)) == 1]
    written = " ".join(set(cells.flat))
    # Incidence and prevalence are counts if they are whole, and otherwise per head.
    is_part = re.search(r"[.,](?!\d{3}\b|0+\b)\d", written) and re.search(
        "(?i)incidenc|prevalenc", name
    )
    rates = [name] if "%" in written or is_part else []
    rates += [text for text in (name, *shared) if _RATE.search(" ".join(words(text)))]
    if rates or number_role(name):
        what = f"{rates[0]!r} looks like a rate" if rates else f"{name!r} looks like a label"
        log.warn(f"{what}, which should not be summed. Choose one region, or a column of counts.")


def add_up(parts: Parts, times: np.ndarray, name: str, log: Log) -> np.ndarray:
    """The sum over regions at each time."""
    silent = np.isnan(parts.values).all(axis=1)
    if silent.all() or parts.present.sum(axis=0).max() == 1:  # or a region that changed its name
        return parts.values[parts.present.argmax(axis=0), np.arange(len(times))]
    if silent.any():
        log.warn(f"{name!r} is always blank for {parts.named(silent)}, left out.")
    parts = _without_totals(parts.only(~silent), name, log)
    blank = parts.present & np.isnan(parts.values)
    absent = np.maximum.accumulate(parts.present, axis=1) & ~parts.present
    if absent.any() and _accumulates(parts.values):
        blank |= absent
    elif absent.any():
        log.warn(
            f"{parts.named(absent.any(axis=1))} had no row at {listed(times[absent.any(axis=0)])}, "
            f"so {name!r} sums the rest there."
        )
    nothing = np.isnan(parts.values).all(axis=0)
    if (partial := blank.any(axis=0) & ~nothing).any():
        log.warn(
            f"{parts.named(blank[:, partial].any(axis=1))} had no value of {name!r} at "
            f"{listed(times[partial])}. The sum there would be too low, so it is blank."
        )
    everyone = parts.named(slice(None))
    log.note(f"Summed {len(parts.labels)} regions or groups: {everyone}.", assumed=True)
    return np.where(partial | nothing, np.nan, np.nansum(parts.values, axis=0))


def _accumulates(values: np.ndarray) -> bool:
    steps = np.concatenate([np.diff(row[~np.isnan(row)]) for row in values])
    return -steps[steps < 0].sum() < 0.1 * steps[steps > 0].sum()


def _without_totals(parts: Parts, name: str, log: Log) -> Parts:
    """Leave out a row that is labelled as a total. One that only adds up like a total stays."""
    totals = np.array([any(map(is_total, label)) for label in parts.labels])
    if totals.any() and not totals.all():
        log.warn(
            f"{parts.named(totals)} is a total row that would double the count, so it was left "
            f"out of the sum. To read it alone, select it with {option('where')}."
        )
        parts = parts.only(~totals)
    values = np.nan_to_num(parts.values)
    whole, largest = values.sum(axis=0), values.sum(axis=1).argmax()
    telling = (values != 0).sum(axis=0) > 2
    agrees = np.isclose(2 * values[largest], whole, rtol=0.005, atol=0)[telling]
    if agrees.size > 1 and agrees.mean() >= 0.9:
        log.warn(
            f"in {name!r}, {parts.named(np.array([largest]))} is the sum of the other rows. If it "
            f"is their total, the count is now doubled: select it alone with {option('where')}."
        )
    return parts
