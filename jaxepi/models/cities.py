"""SIS in one city, and in two cities joined by transport."""

import dataclasses
import inspect
import textwrap

from jaxtyping import Array

from jaxepi.core.arithmetic import ratio
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model, parameter
from jaxepi.models.parts import Parameter, probability

_JOURNEYS = (("1", "2"), ("2", "1"))


class _AbstractCities(Model):
    a: Parameter = parameter(1.0)
    b: Parameter = parameter(0.5)
    c: Parameter = parameter(1.0)
    d: Parameter = parameter(1.0)
    beta: Parameter = parameter(3.0)

    def _city(self, y: State, city: str = "") -> list[Flow]:
        s, i = f"S{city}", f"I{city}"
        return [
            Flow("local", s, i, ratio(self.beta * y[s] * y[i], y[s] + y[i])),
            Flow("recovery", i, s, self.d * y[i]),
            Flow("birth", None, s, self.a),
            Flow("death", s, None, self.b * y[s]),
            Flow("infected_death", i, None, self.c * y[i]),
        ]


class _AbstractTwoCities(_AbstractCities):
    alpha: Parameter = parameter(0.5)

    compartments = ("S1", "I1", "S2", "I2")
    infected = ("I1", "I2")

    def _cities(self, y: State) -> list[Flow]:
        """Both cities, and the travel of the susceptible."""
        travel = [Flow("travel", f"S{j}", f"S{i}", self.alpha * y[f"S{j}"]) for j, i in _JOURNEYS]
        return [*self._city(y, "1"), *self._city(y, "2"), *travel]


class _AbstractInfectedTravel(_AbstractTwoCities):
    gamma: Parameter = parameter(1.0)

    def _journey(
        self, y: State, j: str, i: str, aboard: Array, into: str = "I", share: Array | None = None
    ) -> list[Flow]:
        """The infected who go from city j to city i, and the susceptible they infect on the way."""
        infections = ratio(self.gamma * y[f"S{j}"] * aboard, y[f"S{j}"] + aboard)
        rate = self.alpha if share is None else share * self.alpha
        names = ("travel", "transit") if into == "I" else ("entry_screening", "screened_transit")
        return [
            Flow(names[0], f"I{j}", f"{into}{i}", rate * aboard),
            Flow(names[1], f"S{i}", f"{into}{i}", rate * infections),
        ]


class SIS(_AbstractCities):
    """One city, with no immunity.

    L = beta S I/(S + I)
    S' = a - L - b S + d I
    I' = L - (c + d) I
    """

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t: Array, y: State) -> list[Flow]:
        return self._city(y)


class TwoCitySusceptibleTravel(_AbstractTwoCities):
    """Two SIS cities, between which only the susceptible travel.

    L_i = beta S_i I_i/(S_i + I_i)
    S_i' = a - L_i - b S_i + d I_i + alpha (S_j - S_i)
    I_i' = L_i - (c + d) I_i
    """

    def flows(self, t: Array, y: State) -> list[Flow]:
        return self._cities(y)


class TwoCityOneWay(_AbstractInfectedTravel):
    """Two SIS cities. The susceptible travel both ways, the infected only from 2 to 1.

    L_i = beta S_i I_i/(S_i + I_i),  T_2 = alpha gamma S2 I2/(S2 + I2)
    S1' = a - L_1 - b S1 + d I1 + alpha (S2 - S1) - T_2
    I1' = L_1 - (c + d) I1 + alpha I2 + T_2
    S2' = a - L_2 - b S2 + d I2 + alpha (S1 - S2)
    I2' = L_2 - (c + d + alpha) I2
    """

    def flows(self, t: Array, y: State) -> list[Flow]:
        return [*self._cities(y), *self._journey(y, "2", "1", y.I2)]


class TwoCity(_AbstractInfectedTravel):
    """Two SIS cities. Everyone travels, and infection spreads on the way.

    L_i = beta S_i I_i/(S_i + I_i),  T_j = alpha gamma S_j I_j/(S_j + I_j)
    S_i' = a - L_i - b S_i + d I_i + alpha (S_j - S_i) - T_j
    I_i' = L_i - (c + d + alpha) I_i + alpha I_j + T_j
    """

    def flows(self, t: Array, y: State) -> list[Flow]:
        flows = self._cities(y)
        for j, i in _JOURNEYS:
            flows += self._journey(y, j, i, y[f"I{j}"])
        return flows


class TwoCityScreening(_AbstractInfectedTravel):
    """Two SIS cities that screen travellers, and send those they catch to quarantine (Q).

    L_i = beta S_i I_i/(S_i + I_i)
    J_j = (1 - theta_exit) I_j,  U_j = alpha gamma S_j J_j/(S_j + J_j)
    S_i' = a - L_i - b S_i + d I_i + f Q_i + alpha (S_j - S_i) - U_j
    I_i' = L_i - (c + d + alpha) I_i + (1 - theta_entry)(alpha J_j + U_j)
    Q_i' = theta_exit alpha I_i + theta_entry (alpha J_j + U_j) - (e + f) Q_i
    """

    e: Parameter = parameter(1.0)
    f: Parameter = parameter(1.0)
    theta_entry: Parameter = probability(0.5)
    theta_exit: Parameter = probability(0.0)

    compartments = ("S1", "I1", "Q1", "S2", "I2", "Q2")
    infected = ("I1", "Q1", "I2", "Q2")

    def flows(self, t: Array, y: State) -> list[Flow]:
        flows = self._cities(y)
        for j, i in _JOURNEYS:
            sick, held = y[f"I{j}"], y[f"Q{j}"]
            aboard = (1 - self.theta_exit) * sick
            flows += [
                Flow("exit_screening", f"I{j}", f"Q{j}", self.theta_exit * self.alpha * sick),
                *self._journey(y, j, i, aboard, "I", 1 - self.theta_entry),
                *self._journey(y, j, i, aboard, "Q", self.theta_entry),
                Flow("release", f"Q{j}", f"S{j}", self.f * held),
                Flow("quarantine_death", f"Q{j}", None, self.e * held),
            ]
        return flows


_MEANINGS = {
    "a": "recruitment",
    "b": "death rate of the susceptible",
    "c": "death rate of the infected",
    "d": "recovery rate",
    "beta": "transmission rate within a city",
    "alpha": "travel rate",
    "gamma": "transmission on the way",
    "e": "death rate in quarantine",
    "f": "recovery rate in quarantine",
    "theta_entry": "share of infected travellers caught on arriving",
    "theta_exit": "share of infected travellers caught on leaving",
}
_SOURCE = """Source: Madrigal Estrada (2024), Estabilidad global de un modelo epidemiológico con
migración y transporte, after Cui, Takeuchi and Saito, and Liu and Takeuchi."""

# The five share their parameters and their source, so each docstring is finished from one copy.
for _model in (SIS, TwoCitySusceptibleTravel, TwoCityOneWay, TwoCity, TwoCityScreening):
    _meanings = "\n".join(f"{f.name}: {_MEANINGS[f.name]}" for f in dataclasses.fields(_model))
    _summary, _, _equations = inspect.cleandoc(_model.__doc__ or "").partition("\n\n")
    _equations = textwrap.indent(textwrap.dedent(_equations), "    ")
    _model.__doc__ = "\n\n".join([_summary, _equations, _meanings, _SOURCE])
