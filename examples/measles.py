"""Fit SEIR to the weekly measles cases of Consett, England, in 1948.

    python examples/measles.py Measles_Consett_1948.csv [FIGURE.png]

The file comes with King and Ionides' course on simulation-based inference. It numbers its weeks,
so every rate here is per week.
"""

import sys

import jaxepi as je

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


def main(path, figure=None):
    fit = fit_measles(path)
    print(fit)
    if figure:
        fit.plot().figure.savefig(figure, dpi=150)
    return fit


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
