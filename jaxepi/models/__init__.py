"""The catalogue: published models and scenarios, and what is known of SIR in closed form."""

from jaxepi.models.becodis import BeCoDiS
from jaxepi.models.catalogue import CATALOGUE, Scenario, scenario, scenarios
from jaxepi.models.cities import (
    SIS,
    TwoCity,
    TwoCityOneWay,
    TwoCityScreening,
    TwoCitySusceptibleTravel,
)
from jaxepi.models.closed_form import ClosedFormSIR
from jaxepi.models.datasets import boarding_school
from jaxepi.models.sicar import SICAR
from jaxepi.models.sir import SEIRS, SIR, SIRS, SIRVaccination, SIRVital
from jaxepi.models.sirp import SIRP

__all__ = [
    "CATALOGUE",
    "SEIRS",
    "SICAR",
    "SIR",
    "SIRP",
    "SIRS",
    "SIS",
    "BeCoDiS",
    "ClosedFormSIR",
    "SIRVaccination",
    "SIRVital",
    "Scenario",
    "TwoCity",
    "TwoCityOneWay",
    "TwoCityScreening",
    "TwoCitySusceptibleTravel",
    "boarding_school",
    "scenario",
    "scenarios",
]
