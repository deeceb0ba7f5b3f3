"""Fit SEIR to a year of weekly measles cases in a small town.

    python examples/measles.py [FIGURE.png]

The counts here are simulated, and the file says from what. The town is like Consett, England, in
1948, whose real counts come with King and Ionides' course on simulation-based inference;
`fit_measles` takes that file too. Both number their weeks, so every rate here is per week.
"""

import sys
from pathlib import Path

import jaxepi as je

DATA = Path(__file__).with_name("simulated_measles.csv")
POPULATION = 38_000
# Most of the town was immune. Cases alone cannot tell how many were not from the share that is
# reported, so the number susceptible is assumed.
SUSCEPTIBLE = 4_000


def fit_measles(path):
    return je.fit(
        je.models.SEIRS(beta=30, sigma=7 / 8, gamma=7 / 5, omega=0),
        {"S": SUSCEPTIBLE, "I": 1, "R": POPULATION - SUSCEPTIBLE},
        path,
        observe={"reporting * incidence(onset)": "cases"},
        free=["beta", "I"],
        likelihood="negative_binomial",
    )


if __name__ == "__main__":
    fit = fit_measles(DATA)
    print(fit)
    if len(sys.argv) > 1:
        fit.plot().figure.savefig(sys.argv[1], dpi=150)
