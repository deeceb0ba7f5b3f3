"""SICAR."""

from jaxtyping import Array

from jaxepi.core.arithmetic import ratio
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model, parameter
from jaxepi.models.parts import Parameter, deaths, probability


class SICAR(Model):
    """Spread by the symptomatic (C) and the asymptomatic (A), with prevention. I is latent.

        X = (1 - g)(beta C + sigma A) S/N
        S' = mu N - X - mu S
        I' = X - (eta + mu) I
        C' = (1 - f) eta I + theta A - (omega + mu + pi) C
        A' = f eta I - (mu + theta) A
        R' = pi C - mu R

    The work's indicators are the counts of the flows "cases" and "disease_death", and the
    integrals of I, C and A.

    mu: birth and natural death rate
    beta: transmission rate of the symptomatic
    sigma: transmission rate of the asymptomatic
    eta: rate of becoming infectious
    theta: rate at which the asymptomatic develop symptoms
    omega: death rate from the disease
    pi: rate of recovery, under treatment
    f: share of cases that start without symptoms
    g: coverage of prevention

    Source: Olarte García, Manrique Arias, Raigosa Osorio and Abello Muñoz (2023),
    doi:10.18359/rfcb.6642.
    """

    mu: Parameter = parameter(3.6e-5)
    beta: Parameter = parameter(0.9)
    sigma: Parameter = parameter(0.96)
    eta: Parameter = parameter(0.8)
    theta: Parameter = parameter(0.1)
    omega: Parameter = parameter(0.23073)
    pi: Parameter = parameter(0.76)
    f: Parameter = probability(0.4)
    g: Parameter = probability(0.3)

    compartments = ("S", "I", "C", "A", "R")
    infected = ("I", "C", "A")

    def flows(self, t: Array, y: State) -> list[Flow]:
        unprotected = ratio((1 - self.g) * y.S, y.total)
        return [
            Flow("symptomatic", "S", "I", unprotected * self.beta * y.C),
            Flow("asymptomatic", "S", "I", unprotected * self.sigma * y.A),
            Flow("cases", "I", "C", (1 - self.f) * self.eta * y.I),
            Flow("cases", "I", "A", self.f * self.eta * y.I),
            Flow("late_symptoms", "A", "C", self.theta * y.A),
            Flow("recovery", "C", "R", self.pi * y.C),
            Flow("disease_death", "C", None, self.omega * y.C),
            Flow("birth", None, "S", self.mu * y.total),
            *deaths(self.mu, y, *self.compartments),
        ]
