"""Pins the public surface: names, arguments, attributes and flags.

A release may add lines to public.txt, and may never remove or change one. To add, run this file.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer.main

import jaxepi as je
import jaxepi.data
from jaxepi.cli.app import build
from jaxepi.control.plan import Constraint, Outcome
from jaxepi.data import Review
from jaxepi.ensemble.member import Member
from jaxepi.solve.peaks import Peak

PINNED = Path(__file__).with_name("public.txt")
NAMESPACES = {
    "": je,
    "models.": je.models,
    "analysis.": je.analysis,
    "inference.": je.inference,
    "control.": je.control,
    "forecasting.": je.forecasting,
    "data.": jaxepi.data,
}
# Users are handed these, and never name them.
RETURNED = (Constraint, Member, Outcome, Peak, Review)
# Users call these themselves.
BUILT = (
    *(je.Schedule, je.Flow, je.Pulse, je.Trigger, je.Reporting),
    *(je.Grid, je.Sobol, je.LatinHypercube),
)


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        if not parameter.name.startswith("_"):
            by_position = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
            yield f"{name}({f'{position}: ' if by_position else ''}{parameter.name})"


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxepi")]
    if kind is not je.Model and issubclass(kind, je.Model):
        yield from (f"{name}({i}: {f.name})" for i, f in enumerate(dataclasses.fields(kind)))
        return
    if issubclass(kind, BUILT):
        yield from arguments(name, kind.__init__)
    for base in own:
        for attribute in {*vars(base), *inspect.get_annotations(base)}:
            if not attribute.startswith("_"):
                yield f"{name}.{attribute}"
                if inspect.isfunction(method := getattr(kind, attribute, None)):
                    yield from arguments(f"{name}.{attribute}", method)


def surface():
    for prefix, namespace in NAMESPACES.items():
        for name in namespace.__all__:
            thing = getattr(namespace, name)
            yield prefix + name
            if prefix and name in je.__all__:
                continue
            if inspect.isclass(thing):
                yield from members(prefix + name, thing)
            elif callable(thing):
                yield from arguments(prefix + name, thing)
    for kind in RETURNED:
        yield from members(f"<{kind.__name__}>", kind)
    for name, command in typer.main.get_command(build()).commands.items():
        yield from (
            f"jaxepi {name} {flag}" for p in command.params for flag in p.opts if flag[0] == "-"
        )


def test_the_public_surface_is_as_pinned():
    found, pinned = set(surface()), set(PINNED.read_text().splitlines())
    assert sorted(pinned - found) == [], "these were promised"
    assert sorted(found - pinned) == [], "these are new: make them private, or pin them"


def test_the_reference_names_everything():
    """The site's reference is made from the rows of this table."""
    text = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`([\w.]+)`", "".join(re.findall(r"(?m)^\| \[.*", text))))
    public = {
        name if name in je.__all__ else prefix + name
        for prefix, namespace in NAMESPACES.items()
        for name in namespace.__all__
        if f"{name}." not in NAMESPACES
    }
    assert listed == public


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted({*surface(), *PINNED.read_text().splitlines()})) + "\n")
