"""Telling whether 01/02/2020 is in January or February, from the dates beside it."""

import datetime
import itertools
from collections.abc import Mapping

from jaxepi.core.errors import InputError
from jaxepi.data.cells.dates import Written, calendar_date

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def in_order(numbers: tuple[int, ...], order: str) -> datetime.date | None:
    part = dict(zip(order, numbers, strict=True))
    return calendar_date(part["y"], part["m"], part["d"])


class UnknownOrderError(InputError):
    """The dates make sense in more than one order."""


def date_order(found: Mapping[str, Written], place: str) -> str:
    """The one order in which dates such as 01/02/2020 all make sense."""
    read = {
        order: {cell: in_order(date.numbers, order) for cell, date in found.items()}
        for order in DATE_ORDERS
    }
    valid = {order: {cell for cell in found if read[order][cell]} for order in DATE_ORDERS}

    def is_yearly(order: str) -> bool:
        days = sorted({date for date in read[order].values() if date})
        return (
            len(days) > 2
            and sum((later - earlier).days > 300 for earlier, later in itertools.pairwise(days))
            > len(days) / 2
        )

    orders = ["dmy", "mdy"]
    # 20-03-15 is also 20 March 2015. Suspect that the year is first if the dates lie years apart.
    if all(date.form == "short" for date in found.values()) and not is_yearly("ymd"):
        usual = max(orders, key=lambda order: len(valid[order]))
        if is_yearly(usual) or len(valid["ymd"]) > len(valid[usual]):
            orders.append("ymd")
    most = max(len(valid[order]) for order in orders)
    best = [order for order in orders if len(valid[order]) == most]
    for cell in found:
        if len(dates := {read[order][cell] for order in best} - {None}) > 1:
            raise UnknownOrderError(
                f"The order of day and month cannot be told in {place}: {cell!r} may be "
                f"{' or '.join(sorted(map(str, dates)))}. Settle it with --date-order "
                f"{' or '.join(best)} (date_order= in Python)."
            )
    if "ymd" not in best and (odd := (valid["dmy"] | valid["mdy"]) - valid[best[0]]):
        raise InputError(
            f"The dates in {place} mix two orders: {min(odd)!r} cannot be read "
            f"{DATE_ORDERS[best[0]]}, as others must be. Write them all as 2020-03-31 is."
        )
    return best[0]
