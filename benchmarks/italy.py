"""Estimate Rt from Italy's daily cases and deaths of 2020 and 2021.

    python benchmarks/italy.py dpc-covid19-ita-andamento-nazionale.csv [FIGURE.png]

The file is the Protezione Civile's national series (CC BY 4.0). The rates, the delays and the
share of cases that is found are round assumptions. Deaths per infection drift, which takes up
changes in testing as well as in severity.
"""

import functools
import sys
from pathlib import Path

import pandas as pd

import jaxepi as je


def fit_italy(path: str | Path) -> je.Fit:
    table = pd.read_csv(path)
    days, deaths = pd.to_datetime(table["data"].str[:10]), table["deceduti"].diff()
    data = pd.DataFrame({"date": days, "cases": table["nuovi_positivi"], "deaths": deaths})
    report = functools.partial(je.Reporting, weekday="drifting")
    return je.fit(
        je.models.SEIRS(beta=je.RandomWalk(0.5), sigma=1 / 3, gamma=1 / 5, omega=1 / 365),
        {"S": 59e6, "I": 100},
        data[days < "2022"],
        observe={
            "incidence(onset)": report("cases", delay="gamma(5, 3)", share=0.4),
            "incidence(recovery)": report("deaths", delay="gamma(12, 6)", share="drifting"),
        },
        free="beta",
        likelihood="robust",
        origin="2020-02-01",
    )


def main(path: str, figure: str | None = None) -> je.Fit:
    fit = fit_italy(path)
    print(fit)
    if figure:
        fit.plot().savefig(figure, dpi=150)
    return fit


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    sys.exit(not main(*sys.argv[1:]).converged)
