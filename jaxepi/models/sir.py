"""The SIR family. Transmission is beta S I / N; for mass action b S I, take beta = b N."""

from jaxtyping import Array

from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model, parameter
from jaxepi.models.parts import Parameter, deaths, probability, transmission


class SIR(Model):
    """One outbreak in a closed population.

        S' = -beta S I/N
        I' = beta S I/N - gamma I
        R' = gamma I

    beta: transmission rate
    gamma: recovery rate

    Source: Gadvay Yambay (2023), Modelización del Covid-19 con ecuaciones diferenciales.
    """

    beta: Parameter = parameter(1.3)
    gamma: Parameter = parameter(0.5592)

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [transmission(self.beta, y), Flow("recovery", "I", "R", self.gamma * y.I)]


class SIRVital(Model):
    """SIR with births that balance deaths.

        S' = mu N - beta S I/N - mu S
        I' = beta S I/N - (gamma + mu) I
        R' = gamma I - mu R

    beta: transmission rate
    gamma: recovery rate
    mu: birth and death rate

    Source: Gadvay Yambay (2023), Modelización del Covid-19 con ecuaciones diferenciales.
    """

    beta: Parameter = parameter(1.6786)
    gamma: Parameter = parameter(0.4421)
    mu: Parameter = parameter(0.0625)

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [
            transmission(self.beta, y),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("birth", None, "S", self.mu * y.total),
            *deaths(self.mu, y, "S", "I", "R"),
        ]


class SIRVaccination(Model):
    """SIR with births and deaths, and vaccination at birth and in later life.

        S' = (1 - phi1) mu N - beta S I/N - (mu + phi2) S
        I' = beta S I/N - (gamma + mu) I
        R' = phi1 mu N + phi2 S + gamma I - mu R

    beta: transmission rate
    gamma: recovery rate
    mu: birth and death rate
    phi1: share vaccinated at birth
    phi2: rate of vaccination of the susceptible

    Source: Gadvay Yambay (2023), Modelización del Covid-19 con ecuaciones diferenciales.
    """

    beta: Parameter = parameter(1.6786)
    gamma: Parameter = parameter(0.4421)
    mu: Parameter = parameter(0.0137)
    phi1: Parameter = probability(0.04)
    phi2: Parameter = parameter(0.02)

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [
            transmission(self.beta, y),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("vaccination", "S", "R", self.phi2 * y.S),
            Flow("birth", None, "S", (1 - self.phi1) * self.mu * y.total),
            Flow("vaccinated_birth", None, "R", self.phi1 * self.mu * y.total),
            *deaths(self.mu, y, "S", "I", "R"),
        ]


class SIRS(Model):
    """SIR with immunity that wanes.

        S' = mu R - beta S I/N
        I' = beta S I/N - gamma I
        R' = gamma I - mu R

    beta: transmission rate
    gamma: recovery rate
    mu: rate of loss of immunity (not of death)

    Source: González Arroyo (2017), Modelización y simulación en epidemiología.
    """

    beta: Parameter = parameter(0.26)
    gamma: Parameter = parameter(0.16)
    mu: Parameter = parameter(0.2)

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [
            transmission(self.beta, y),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("waning", "R", "S", self.mu * y.R),
        ]


class SEIRS(Model):
    """A latent period, and immunity that wanes. With omega = 0 it is SEIR.

        S' = omega R - beta S I/N
        E' = beta S I/N - sigma E
        I' = sigma E - gamma I
        R' = gamma I - omega R

    beta: transmission rate
    sigma: rate of becoming infectious
    gamma: recovery rate
    omega: rate of loss of immunity

    Source: the textbook extension of SIRS by a latent stage.
    """

    beta: Parameter = parameter(0.5)
    sigma: Parameter = parameter(0.2)
    gamma: Parameter = parameter(0.1)
    omega: Parameter = parameter(0.01)

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [
            transmission(self.beta, y, "E"),
            Flow("onset", "E", "I", self.sigma * y.E),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("waning", "R", "S", self.omega * y.R),
        ]
