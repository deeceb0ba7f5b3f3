"""Telling apart the rows that share a time: by place, by age, or as replicates."""

import collections
import itertools
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from jaxepi.data.cells.dates import CLOCK, written_date
from jaxepi.data.cells.headings import label_role
from jaxepi.data.cells.numbers import is_blank
from jaxepi.data.cells.text import mostly
from jaxepi.data.log import Log, option
from jaxepi.data.names import folded, is_total, label_key, listed, shown
from jaxepi.data.selection.line_lists import REMEDY
from jaxepi.data.tables.table import RawTable

_SEX = re.compile(r"[mf]|(fe)?males?|(wo)?m[ae]n|boys|girls|hombres?|mujer(es)?|masculino|femenino")
_AGES = re.compile(
    r"(?:ages?d? ?|y)?(?:(\d+) ?(?:-|–|to|a| ) ?(\d+)|(?:<|under) ?(\d+)|(\d+) ?(?:\+|and over))"
    r" ?(?:y|yrs?|years?|anos)?"
)
_UNSTATED = re.compile(r"u|unk(nown)?|other|not stated|unspecified")
_MEASURE = re.compile(
    r"\b(cases|confirmed|deaths?|recovered|active|tests|casos|confirmados|muertes|defunciones"
    r"|susceptible|exposed|infect(ed|ious)|hospitali[sz]ed|admissions|icu|ill|sick|dead|died)\b"
)


def numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """A number for each key, counted in the order in which they first appear."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


class Grouping:
    """Some rows of a table, and the columns that tell apart those of one time.

    Attributes:
        times: each row's time. It is the same for all if times run across the header.
        columns: a few columns that tell as many rows apart as all of them do.
    """

    def __init__(
        self, table: RawTable, rows: np.ndarray, times: np.ndarray, spare: Sequence[int], log: Log
    ) -> None:
        """`spare` are the columns that hold neither the time nor the counts."""
        self.table, self.rows, self.times, self.log = table, rows, times, log
        self._moments = numbered(times)
        sizes = np.bincount(self._moments)
        self._spare = spare if sizes.max() > 1 else []
        self._keys = {i: numbered(map(label_key, table.cells[rows, i])) for i in self._spare}
        is_usual = np.mean(sizes > 1) > 1 / 4

        def is_label(i: int) -> bool:
            # Two reports of one day differ in their hour or their update, and are not two places.
            stamps = sum(bool(written_date(c) or CLOCK.match(folded(c))) for c in table.sample(i))
            # A remark or an identifier differs from row to row, yet names no region.
            recurs = np.sum(np.bincount(self._keys[i]) > 1) >= (1 if is_filled(i) else 2)
            return stamps < len(table.sample(i)) / 2 and (len(sizes) == 1 or bool(recurs))

        def is_code(i: int) -> bool:
            is_few = self._keys[i].max() < min(sizes.max(), len(rows) / 2)
            return bool(is_usual and is_few and is_filled(i)) or self._role(i) == "replicate"

        def is_filled(i: int) -> bool:
            return all(table.cells[rows, i])

        labels = [i for i in self._spare if not table.is_numeric(i) and is_label(i)]
        labels.sort(key=lambda i: (-self._told_apart([i]), -len(table.cells[rows[0], i])))
        codes = [i for i in self._spare if table.is_numeric(i) and (table.across or is_code(i))]
        self.columns: list[int] = []
        for i in sorted(labels + codes, key=lambda i: self._role(i) != "replicate"):
            if self._told_apart([*self.columns, i]) > self._told_apart(self.columns):
                self.columns.append(i)
        if self.columns and not is_usual:
            shared = listed(dict.fromkeys(times[sizes[self._moments] > 1]))
            name = table.names[self.columns[0]]
            log.warn(f"only {shared} had several rows. They differ in {name!r}.")

    def _role(self, column: int) -> str | None:
        return label_role(self.table.names[column])

    def _told_apart(self, columns: Sequence[int]) -> int:
        return len(set(zip(self._moments.tolist(), self.groups(columns).tolist(), strict=True)))

    def groups(self, columns: Sequence[int]) -> np.ndarray:
        """A number for each row, which those share that agree in these columns."""
        keys = [self._keys[i].tolist() for i in columns]
        return numbered(zip([0] * len(self.rows), *keys, strict=True))

    def replicates(self, is_forced: bool) -> np.ndarray:
        """Each row's replicate. If `is_forced`, every row of one time is another."""
        if not is_forced:
            return self.groups([i for i in self.columns if self._role(i) == "replicate"])
        seen, keys = collections.Counter(), []
        for group, moment in zip(self.groups(self.columns), self._moments, strict=True):
            seen[group, moment] += 1
            keys.append((group, seen[group, moment]))
        return numbered(keys)

    def distinct(self, counts: Sequence[int], replicates: np.ndarray) -> np.ndarray:
        """Which rows to keep. A repeat counts once, and a contradiction is refused."""
        table, rows, kept, repeats = self.table, self.rows, {}, []
        keys = zip(self._moments, self.groups(self.columns), replicates, strict=True)
        for i, key in enumerate(keys):
            if (first := kept.setdefault(key, i)) == i:
                continue
            earlier, later = table.cells[rows[first], counts], table.cells[rows[i], counts]
            if all(map(is_blank, earlier)):
                kept[key] = i
            elif list(map(label_key, earlier)) == list(map(label_key, later)):
                repeats.append(table.lines[rows[i]])
            elif not all(map(is_blank, later)):
                when = "" if table.across else f" at {shown(self.times[i])}"
                raise self.log.error(
                    f"lines {table.lines[rows[first]]} and {table.lines[rows[i]]} give different "
                    f"values{when}, and nothing marks them as different regions, so they cannot "
                    "be summed. Keep one of them, choose with --where, or check --time. Repeated "
                    f"observations need {option('replicates')}. {REMEDY}"
                )
        if repeats:
            hint = "" if table.across else f" {REMEDY}"
            self.log.warn(
                f"line {listed(repeats)} repeats an earlier row, and was counted once.{hint}"
            )
        return np.array(list(kept.values()))

    def warn_of_unlike_rows(self) -> None:
        """A sum passes in silence only if its rows are known to be places, ages or sexes."""
        varying = {i: set(self.table.cells[self.rows, i]) for i in self._spare}
        varying = {i: labels for i, labels in varying.items() if self._keys[i].any()}
        known = [i for i in varying if self._is_understood(i, varying[i])]
        for i, labels in varying.items():
            adds = i in self.columns and self._told_apart([*known, i]) > self._told_apart(known)
            if self._role(i) == "level" or (i in self.columns and _overlap(labels)):
                doubt = "overlap, so some cases may be counted twice"
            elif not self.table.is_numeric(i) and i in self.columns and _are_measures(labels):
                doubt = "look like different things"
            elif adds or self._role(i) == "measure":
                doubt = "are not known to be places, ages or sexes"
            else:
                continue
            self.log.warn(
                f"rows that differ in column {self.table.names[i]!r} were summed, but "
                f"{listed(map(repr, sorted(labels)))} {doubt}. Choose with {option('where')}, or "
                "take each apart with --by; repeated observations need --replicates."
            )

    def _is_understood(self, column: int, labels: set[str]) -> bool:
        said = [folded(c) for c in labels if not (is_total(c) or is_blank(c))]
        said = [label for label in said if not _UNSTATED.fullmatch(label)]
        if role := self._role(column):
            # "Hospital" may as well be a count of patients, which tells rows apart by chance.
            is_few = self._keys[column].max() <= self.groups(self.columns).max()
            return role in ("stratum", "replicate") and is_few
        return any(mostly(form.fullmatch, said, 0.99) for form in (_SEX, _AGES))


def _are_measures(labels: set[str]) -> bool:
    return {"S", "I"} <= labels or sum(bool(_MEASURE.search(folded(c))) for c in labels) > 1


def _overlap(labels: Iterable[str]) -> bool:
    """Whether bands of age overlap, as 0-4 and 0-17 do. 0-5 and 5-10 only touch."""
    found = filter(None, map(_AGES.fullmatch, set(map(folded, labels))))
    bands = sorted({(int(m[1] or m[4] or 0), float(m[2] or m[3] or "inf")) for m in found})
    return any(low < high for (_, high), (low, _) in itertools.pairwise(bands))
