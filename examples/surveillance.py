"""Estimate Rt from simulated daily cases and deaths, with their delays and a weekly pattern.

    python examples/surveillance.py [FIGURE.png]

The data's file says how they were made.
"""

import sys
from pathlib import Path

import jaxepi as je

DATA = Path(__file__).with_name("simulated_daily.csv")

fit = je.fit(
    je.models.SIR(beta=je.RandomWalk(0.3), gamma=1 / 5),
    {"S": 5e6, "I": 10},
    je.read_cases(DATA, ["cases", "deaths"], where={"region": "Centre"}),
    observe={
        "0.4 * incidence(infection)": je.Reporting("cases", delay="gamma(5, 3)", weekday=True),
        "incidence(infection)": je.Reporting("deaths", delay="gamma(16, 6)", share="fitted"),
    },
    free=["beta", "I"],
    likelihood="negative_binomial",
)
print(fit)
print(fit.rt().iloc[::14].round(2))
if len(sys.argv) > 1:
    fit.plot(ahead=14).savefig(sys.argv[1], dpi=150)
