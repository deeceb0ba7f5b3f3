"""The series of a fit: what each observes, how it is reported, and the unknowns that this adds."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.inference.observation import quantities
from jaxepi.inference.observation.likelihoods import Likelihood
from jaxepi.inference.observation.quantities import Observable
from jaxepi.inference.observation.reporting import OTHER_DAYS, Reporting

Observe = Mapping[str, str | Sequence[str] | Reporting]


class Series(NamedTuple):
    """One entry of `observe`, read against a model.

    Attributes:
        text: the quantity as it was written.
        observable: the quantity, times any share of its `reporting`.
        spread: the name of its unknown dispersion, if it has one.
        noise_sd: the name of its standard deviation, if it has one. Series may share it.
        weekdays: the names of its unknown ratios of the `OTHER_DAYS` to Wednesday, if any.
    """

    text: str
    observable: Observable
    reporting: Reporting
    likelihood: Likelihood
    spread: str | None
    noise_sd: str | None
    weekdays: tuple[str, ...]


def reportings(observe: Observe) -> dict[str, Reporting]:
    """`observe`, with a `Reporting` in place of each plain column."""
    if not isinstance(observe, Mapping) or not observe:
        raise InputError('observe must map quantities to columns, as in {"I": "infected"}.')
    return {
        text: how if isinstance(how, Reporting) else Reporting(how) for text, how in observe.items()
    }


def parse(model: Model, observe: Mapping[str, Reporting], usual: Likelihood) -> tuple[Series, ...]:
    """The series of `observe`. Those with no likelihood of their own take the `usual` one.

    A series' unknowns carry its name only where a plain name would not tell it from another's.
    """
    plain = [quantities.parse(model, text) for text in observe]
    families = [how.likelihood or usual for how in observe.values()]
    taken = {*model.parameters, *model.compartments, *quantities.names_of(plain, "share")}
    fitted = [isinstance(how.share, str) for how in observe.values()]
    shares = _names("reporting", observe, fitted, taken)
    weeks = _names("weekday", observe, [bool(how.weekday) for how in observe.values()], taken)
    dispersion = "dispersion" if "dispersion" not in model.parameters else "count_dispersion"
    counts = sum(family.spread == "dispersion" for family in families)
    pairs = list(zip(observe.items(), families, strict=True))
    owners = {
        how.likelihood and text for (text, how), family in pairs if family.spread == "noise_sd"
    }
    series = []
    for ((text, how), family), observable, share, week in zip(
        pairs, plain, shares, weeks, strict=True
    ):
        if how.share is not None:
            observable = quantities.parse(model, f"{share or how.share} * ({text})")
        if observable.kind == "cumulative" and (how.weekday or how.completeness):
            raise InputError(
                f"{text} is a running total, which has no weekday pattern or completeness of its "
                "own. Fit the new cases, with incidence(...)."
            )
        spread = noise_sd = None
        if family.spread == "dispersion":
            spread = dispersion if counts == 1 else f"{dispersion}[{text}]"
        elif family.spread == "noise_sd":
            noise_sd = f"noise_sd[{text}]" if how.likelihood and len(owners) > 1 else "noise_sd"
        weekdays = tuple(f"{week}[{day}]" for day in OTHER_DAYS) if week else ()
        series.append(Series(text, observable, how, family, spread, noise_sd, weekdays))
    return tuple(series)


def columns(series: Sequence[Series]) -> list[str]:
    """Every column that the series read, once each."""
    return list(dict.fromkeys(column for one in series for column in one.reporting._columns))


def _names(
    stem: str, observe: Mapping[str, Reporting], wanted: Sequence[bool], taken: set[str]
) -> list[str | None]:
    """`stem` or `stem_column` for each series that is `wanted`, and None for the others."""
    names: list[str | None] = []
    for how, is_wanted in zip(observe.values(), wanted, strict=True):
        name = stem
        if sum(wanted) > 1 or stem in taken:
            name += "_" + (re.sub(r"\W+", "_", how.column, flags=re.ASCII).strip("_") or "series")
        while name in taken or name in names:
            name += "_"
        names.append(name if is_wanted else None)
    return names
