"""Forecast weekly admissions in four regions, try a scenario, and score the last winter.

    python examples/forecast.py [FIGURE.png]

The counts here are simulated, from a seasonal SIRS model with drift. Real ones of the same layout,
weekly influenza admissions in each US state, are in CDC's FluSight-forecast-hub on GitHub.
"""

import sys
from pathlib import Path

import jaxepi as je

HERE = Path(__file__).parent
COUNTS = HERE / "simulated_admissions.csv"
REGIONS = {"by": "region", "population": HERE / "simulated_populations.csv"}


def main(figure=None):
    forecast = je.forecast(COUNTS, "admissions", periods=6, **REGIONS)
    print(forecast.to_pandas(), end="\n\n")

    country = forecast.total()
    print("The chance that all regions together pass 500 a week:")
    print(country.chance_above(500), end="\n\n")
    print("The week of the peak:", country.peak(), sep="\n", end="\n\n")

    fewer = {"contacts": 0.8}
    print("If contacts fall by 20%:", country.scenario(fewer).to_pandas(), sep="\n", end="\n\n")

    scores = je.backtest(COUNTS, "admissions", first="2023-10-01", last="2024-04-30", **REGIONS)
    print("Last winter:", scores.summary("horizon").round(2), sep="\n")
    if figure:
        forecast.plot(beside=forecast.scenario(fewer)).savefig(figure, dpi=150)
    return forecast, scores


if __name__ == "__main__":
    main(*sys.argv[1:2])
