"""From the text of arguments to models and numbers."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxepi.cli import options
from jaxepi.core.errors import InputError, warn
from jaxepi.core.symbolic import expression

if TYPE_CHECKING:
    import numpy as np

    from jaxepi.core.inputs import Start
    from jaxepi.core.model import Model

MOST_TIMES = 1_000_000


class Chosen(NamedTuple):
    """A model with its starting state, and the span it brings if it is from the catalogue."""

    model: Model
    init: Start
    until: float | None

    def end(self, until: float | None) -> float:
        """`--until`, or the model's own."""
        until = self.until if until is None else until
        if until is None:
            raise InputError("Say how long to run, as in --until 100.")
        if not 0 < until < math.inf:
            raise InputError(f"--until is {until:g}, but must be a positive number.")
        return until


def number(text: str, context: str) -> float:
    """A number, or arithmetic such as 1/14."""
    try:
        return expression.constant(text)
    except InputError as error:
        raise InputError(f"In {context}: {error}") from None


def names(texts: Sequence[str] | None) -> list[str]:
    """A flag that repeats or lists names with commas. Those within [ ] belong to an index."""
    parts = (part for text in texts or () for part in re.split(r",(?![^\[]*\])", text))
    return [part.strip() for part in parts if part.strip()]


def pairs(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, str]:
    """Repeated NAME=VALUE flags, by name."""
    found = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"Write {flag} as in {flag} {example}, not {text!r}.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
    return found


def numbers(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, float]:
    return {name: number(v, f"{flag} {name}") for name, v in pairs(texts, flag, example).items()}


def ranges(
    texts: Sequence[str] | None, flag: str, example: str, *lengths: int
) -> dict[str, list[float]]:
    """Repeated flags such as NAME=LO:HI, each with one of `lengths` numbers."""
    found = {}
    for name, text in pairs(texts, flag, example).items():
        if len(parts := text.split(":")) not in lengths:
            raise InputError(f"Write {flag} as in {flag} {example}, not {name}={text}.")
        found[name] = [number(part, f"{flag} {name}") for part in parts]
    return found


@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """MODEL, with --set, --init and --infected."""

    model: options.ModelName
    settings: options.Set = None
    init: options.Init = None
    infected: options.Infected = None

    def choose(self) -> Chosen:
        name, values = self.model, numbers(self.settings, "--set", "beta=0.5")
        starts, infected = numbers(self.init, "--init", "S=1000"), names(self.infected) or None
        from jaxepi.core import inputs
        from jaxepi.models import CATALOGUE, scenario, scenarios

        is_path = Path(name).is_file() or Path(name).suffix[1:].isalpha() or "/" in name
        if is_path and name not in CATALOGUE and name not in scenarios():
            from jaxepi.formats.files import load_model

            model, start = load_model(name, infected=infected)
            start, until = start | starts, None
        else:
            case = scenario(name)
            model, start, until = case.model, starts or case.init, case.until
            if infected and set(infected) != set(model.infected):
                raise InputError(
                    f"{name} names its own infected compartments. Leave --infected out."
                )
        for path in values:
            if inputs.is_start(model, path):
                raise InputError(f"{path} is a compartment. Give it with --init, not --set.")
        inputs.gathered(model := model.replace(values), start)
        return Chosen(model, start, until)


@dataclasses.dataclass(frozen=True)
class ModelOrFitOptions:
    """The same, or --fit in place of MODEL."""

    model: options.ModelOrFit = None
    fit: options.Fit = None
    settings: options.Set = None
    init: options.Init = None
    infected: options.Infected = None

    def choose(
        self, draws: int | None, seed: int, *, stochastic: bool = False
    ) -> tuple[Chosen, dict[str, np.ndarray] | None]:
        """The model, and from a fit `draws` of whatever --set and --init leave free."""
        if (self.model is None) == (self.fit is None):
            raise InputError("Give either MODEL or --fit FILE, which brings its own model.")
        if self.fit is None:
            given = ModelOptions(str(self.model), self.settings, self.init, self.infected)
            return given.choose(), None
        if self.infected:
            raise InputError("--infected has no meaning with --fit. Leave it out.")
        values = numbers(self.settings, "--set", "beta=0.5")
        starts = numbers(self.init, "--init", "I=1")
        from jaxepi.core import paths
        from jaxepi.inference import StochasticFit, load_fit

        found = load_fit(self.fit)
        if not found.converged:
            raise InputError(f"The fit in {self.fit} did not converge. Fit again before using it.")
        if isinstance(found, StochasticFit) and not stochastic:
            dt = found.stochastic.get("dt")
            warn(
                f"The fit in {self.fit} is stochastic, and this run puts its values into the "
                "equations. `jaxepi sweep` follows the fitted process with --stochastic "
                f"{found.stochastic['stochastic']}{f' --dt {dt!r}' * bool(dt)}"
                + "".join(f" --noise {f}={s}" for f, s in found.stochastic.get("noise", {}).items())
                + "."
            )
        drawn = {} if draws is None else found.sample(draws, seed=seed)
        fixed = {*values, *starts}
        free = {path: v for path, v in drawn.items() if not {path, paths.split(path).name} & fixed}
        return Chosen(found.model.replace(values), {**found.init, **starts}, None), free or None


def output_times(until: float, every: float | None, points: int) -> np.ndarray:
    """From 0 to `until`: `every` apart and then the end itself, or else `points` even times."""
    import numpy as np

    if every is None:
        return np.linspace(0, until, points)
    if not until / MOST_TIMES <= every < math.inf:
        raise InputError(
            f"--every must be positive, and give at most {MOST_TIMES:,} times. Raise it."
        )
    return np.append(every * np.arange(math.ceil(until / every - 1e-9)), until)
