"""SIRP."""

from jaxtyping import Array

from jaxepi.core.arithmetic import ratio
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model, parameter
from jaxepi.models.parts import Parameter, deaths


class SIRP(Model):
    """Saturating spread from people and from a pathogen P in the environment.

        X = beta1 S I/(k1 + I) + beta2 S P/(k2 + P)
        S' = b - X - mu S
        I' = X - (mu + gamma + sigma) I
        R' = gamma I - mu R
        P' = eta I - mu_p P

    b: recruitment
    mu: natural death rate
    beta1: greatest rate of direct infection
    beta2: greatest rate of infection from the environment
    gamma: recovery rate
    k1: number infected at which direct infection is at half its greatest rate
    k2: amount of pathogen at which infection from the environment is at half its greatest rate
    sigma: death rate from the disease
    eta: shedding rate
    mu_p: decay rate of the pathogen

    Source: Huapaya Quispe, Barahona Martínez and De La Cruz Marcacuzco (2021), Análisis de
    estabilidad local de la dinámica COVID-19 de un modelo SIR con tasas de transmisión no lineal.
    """

    b: Parameter = parameter(0.00018)
    mu: Parameter = parameter(4.6e-5)
    beta1: Parameter = parameter(0.1)
    beta2: Parameter = parameter(0.05)
    gamma: Parameter = parameter(0.05)
    k1: Parameter = parameter(2.0)
    k2: Parameter = parameter(1.0)
    sigma: Parameter = parameter(0.0018)
    eta: Parameter = parameter(0.1)
    mu_p: Parameter = parameter(0.1724)

    compartments = ("S", "I", "R", "P")
    infected = ("I", "P")
    environment = ("P",)

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [
            Flow("direct", "S", "I", ratio(self.beta1 * y.S * y.I, self.k1 + y.I)),
            Flow("environmental", "S", "I", ratio(self.beta2 * y.S * y.P, self.k2 + y.P)),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("disease_death", "I", None, self.sigma * y.I),
            Flow("shedding", None, "P", self.eta * y.I),
            Flow("decay", "P", None, self.mu_p * y.P),
            Flow("birth", None, "S", self.b),
            *deaths(self.mu, y, "S", "I", "R"),
        ]
