"""The catalogue's models and published scenarios, by name."""

import copy
import dataclasses
import functools
import importlib.resources
import json
from types import MappingProxyType
from typing import Any

from jaxepi.core.errors import unknown_name
from jaxepi.core.model import Model
from jaxepi.models import becodis, cities, sicar, sir, sirp

_SCHOOL: dict[str, float] = {"S": 762, "I": 1}
_TWO_CITIES = {"S1": 1.5, "I1": 0.5, "S2": 2, "I2": 0.1}

# Each model with the starting state and the span that the command line uses by default.
_ENTRIES: dict[str, tuple[type[Model], dict[str, float], float]] = {
    "sir": (sir.SIR, {"S": 499, "I": 1}, 30),
    "sir_vital": (sir.SIRVital, _SCHOOL, 100),
    "sir_vaccination": (sir.SIRVaccination, _SCHOOL, 100),
    "sirs": (sir.SIRS, {"S": 0.8, "I": 0.2}, 70),
    "seirs": (sir.SEIRS, {"S": 0.999, "I": 0.001}, 200),
    "becodis": (becodis.BeCoDiS, {"S": 0.6, "E": 0.2, "I": 0.1, "H": 0.1}, 400),
    "sirp": (sirp.SIRP, {"S": 93000, "I": 50, "P": 500}, 200),
    "sicar": (sicar.SICAR, {"S": 300000, "C": 1, "A": 2}, 100),
    "sis": (cities.SIS, {"S": 1.5, "I": 0.5}, 30),
    "two_city_susceptible_travel": (cities.TwoCitySusceptibleTravel, _TWO_CITIES, 30),
    "two_city_one_way": (cities.TwoCityOneWay, _TWO_CITIES, 30),
    "two_city": (cities.TwoCity, _TWO_CITIES, 30),
    "two_city_screening": (cities.TwoCityScreening, _TWO_CITIES, 30),
}
CATALOGUE = MappingProxyType({name: entry[0] for name, entry in _ENTRIES.items()})


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A model with its starting state and span. `published` holds what its source printed."""

    name: str
    model: Model
    init: dict[str, float]
    until: float
    published: dict[str, Any]


def read_resource(name: str) -> str:
    return importlib.resources.files("jaxepi.models").joinpath(name).read_text(encoding="utf-8")


@functools.cache
def published_cases() -> dict[str, Any]:
    return json.loads(read_resource("scenarios.json"))


def scenarios() -> list[str]:
    """The names of the published scenarios."""
    return list(published_cases())


def scenario(name: str) -> Scenario:
    """A published scenario such as "gadvay-vital", or a model such as "sir" with its defaults."""
    if name in _ENTRIES:
        model, init, until = _ENTRIES[name]
        return Scenario(name, model(), dict(init), until, {})
    if name not in published_cases():
        raise unknown_name("model or scenario", name, [*_ENTRIES, *published_cases()])
    case = copy.deepcopy(published_cases()[name])
    model = CATALOGUE[case["model"]](**case["parameters"])
    return Scenario(name, model, case["init"], case["until"], case["published"])
