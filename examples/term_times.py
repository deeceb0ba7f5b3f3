"""Measles in children and adults, where cases rise in each school term and fall in each holiday.

    python examples/term_times.py [FIGURE.png]

The numbers are illustrative, and time is in days.
"""

import sys

import numpy as np

import jaxepi as je

YEAR = 365


class Measles(je.Model):
    beta: float = 0.1
    sigma: float = 1 / 8
    gamma: float = 1 / 5
    mu: float = 1 / (50 * YEAR)

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")

    def flows(self, t, y):
        return [
            je.Flow("birth", None, "S", self.mu * y.total),
            je.Flow("infection", "S", "E", je.ratio(self.beta * y.S * y.I, y.total)),
            je.Flow("onset", "E", "I", self.sigma * y.E),
            je.Flow("recovery", "I", "R", self.gamma * y.I),
            *(je.Flow("death", name, None, self.mu * y[name]) for name in self.compartments),
        ]


term, holiday = np.array([[14, 6], [1.8, 8]]), np.array([[10, 6], [1.8, 8]])
# Holidays at the new year, at Easter and in the summer.
contacts = je.Steps([6, 100, 115, 200, 251, 356], [holiday, term] * 3 + [holiday], period=YEAR)
ages = je.stratify(
    Measles(), contacts, labels=["child", "adult"], name="age", ageing=[1 / (15 * YEAR), 0]
)
init = {"S": [2.5e5, 5e4], "I": [300, 20], "R": [9e5, 3.8e6]}
model = je.with_r0(ages, init, 14, t=50)

days = np.arange(2 * YEAR + 1)
settled = je.simulate(model, init, np.linspace(0, 60 * YEAR, len(days))).final
run = je.simulate(model, settled, days)
ill = run["I[child]"][:YEAR]
print(f"chance per contact {model.beta:.3f}")
print(f"children ill: most on day {ill.argmax()}, fewest on day {ill.argmin()}")

if len(sys.argv) > 1:
    ax = run.plot("I")
    ax.set(xlabel="day", ylabel="infectious")
    ax.figure.savefig(sys.argv[1], dpi=150)
