"""What a document is made of, and the checks that say where in it a mistake lies."""

import contextlib
import graphlib
from collections.abc import Iterable, Iterator, Mapping
from types import EllipsisType
from typing import Any, TypeVar

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.random_walk import RandomWalk
from jaxepi.core.schedules import Decay, Linear, Seasonal, Smooth, Steps

SCHEDULES = {
    "steps": Steps,
    "linear": Linear,
    "smooth": Smooth,
    "seasonal": Seasonal,
    "decay": Decay,
    "random_walk": RandomWalk,
}

Document = dict[str, Any]
# The keys and indices that lead to an entry.
Place = tuple[str | int, ...]
_T = TypeVar("_T")
_D = TypeVar("_D")
_KINDS = {dict: "a table", list: "a list in [ ]", str: "text in quotes", bool: "true or false"}


class DocumentError(InputError):
    """A mistake at one place in a document."""

    def __init__(self, message: str, place: Place = ()) -> None:
        super().__init__(message)
        self.place = place


@contextlib.contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Say where in the document the errors of this block lie. Blocks nest."""
    try:
        yield
    except InputError as error:
        raise DocumentError(str(error), (*place, *getattr(error, "place", ()))) from None


def typed(table: Document, key: str, kind: type[_T], default: _D | EllipsisType = ...) -> _T | _D:
    """`table[key]`, which must be of `kind`, and must be there unless it has a default."""
    if key not in table:
        if default is ...:
            raise InputError(f"`{key}` is missing. Add it, as {_KINDS[kind]}.")
        return default
    if not isinstance(table[key], kind):
        raise DocumentError(f"`{key}` must be {_KINDS[kind]}, not {table[key]!r:.60}.", (key,))
    return table[key]


def only_keys(table: object, known: Iterable[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"Expected a table of keys and values, not {table!r:.60}.")
    for key in table:
        if key not in known:
            raise DocumentError(str(unknown_name("key", key, known)), (key,))


def in_order(uses: Mapping[str, Iterable[str]]) -> list[str]:
    """The names of some formulas, each after those that it uses."""
    needs = {name: [one for one in used if one in uses] for name, used in uses.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        problem = f"These are defined by one another: {' uses '.join(circle)}. Break the circle."
        raise DocumentError(problem, ("let", circle[0])) from None


def check_format(version: object, newest: int, what: str) -> None:
    """Refuse a stored thing that has no version, or one from a later release."""
    if type(version) is not int or version < 1:
        raise InputError(
            f"{what} must state its format: put `format = 1` at the top, with no quotes."
        )
    if version > newest:
        raise InputError(
            f"{what} has format {version}, and this jaxepi reads up to {newest}. Upgrade jaxepi."
        )
