"""Be-CoDiS."""

from jaxtyping import Array

from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model, parameter
from jaxepi.models.parts import Parameter


class BeCoDiS(Model):
    """Ebola within one country, in proportions. Each death is replaced by a birth.

        L = beta_I I + beta_H H + beta_D D
        S' = -S L + tau E + mu (E + I + H + R) + theta D
        E' = S L - (mu + delta + tau) E
        I' = delta E - (mu + gamma) I
        H' = gamma I - (mu + lam + alpha) H
        R' = alpha H - mu R
        D' = lam H - theta D

    H is in hospital. D is dead, unburied and infectious. The compartments sum to 1.

    beta_I: transmission rate in the community
    beta_H: transmission rate in hospital
    beta_D: transmission rate from the unburied dead
    delta: rate of becoming infectious
    gamma: rate of admission to hospital
    alpha: recovery rate in hospital
    lam: death rate in hospital
    theta: burial rate
    mu: natural birth and death rate
    tau: rate at which the exposed leave the country, replaced by susceptibles

    Source: González Arroyo (2017), Modelización y simulación en epidemiología, after Ivorra, Ngom
    and Ramos.
    """

    beta_I: Parameter = parameter(0.2671)
    beta_H: Parameter = parameter(0.0107)
    beta_D: Parameter = parameter(0.2671)
    delta: Parameter = parameter(0.0476)
    gamma: Parameter = parameter(0.2)
    alpha: Parameter = parameter(0.0148)
    lam: Parameter = parameter(0.1272)
    theta: Parameter = parameter(0.5)
    mu: Parameter = parameter(0.012)
    tau: Parameter = parameter(2.4e-5)

    compartments = ("S", "E", "I", "H", "R", "D")
    infected = ("E", "I", "H", "D")

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [
            Flow("community", "S", "E", self.beta_I * y.S * y.I),
            Flow("hospital", "S", "E", self.beta_H * y.S * y.H),
            Flow("funeral", "S", "E", self.beta_D * y.S * y.D),
            Flow("onset", "E", "I", self.delta * y.E),
            Flow("admission", "I", "H", self.gamma * y.I),
            Flow("recovery", "H", "R", self.alpha * y.H),
            Flow("disease_death", "H", "D", self.lam * y.H),
            Flow("burial", "D", "S", self.theta * y.D),
            Flow("emigration", "E", "S", self.tau * y.E),
            *(Flow("natural_death", name, "S", self.mu * y[name]) for name in "EIHR"),
        ]
