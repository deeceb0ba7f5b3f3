"""Fit a changing beta(t) to Mexico's weekly cases of 2020, and forecast four held-out weeks.

    python examples/mexico_forecast.py FOLDER [FIGURE.png]

FOLDER holds time_series_covid19_confirmed_global.csv, from Johns Hopkins University's CSSE.
"""

import sys
from pathlib import Path

import numpy as np

import jaxepi as je

HELD_OUT = 4


def weekly_cases(folder):
    totals = je.read_cases(
        Path(folder) / "time_series_covid19_confirmed_global.csv",
        where={"Country/Region": "Mexico"},
        start="2020-03-14",
        end="2020-12-26",
    )
    return totals.to_pandas().iloc[::7].diff().dropna().set_axis(["cases"], axis=1)


def main(folder, figure=None):
    weeks = weekly_cases(folder)
    known, held_out = weeks.iloc[:-HELD_OUT], weeks["cases"].iloc[-HELD_OUT:]
    # Beta changes every four weeks, counted back from the last known one, and then holds.
    switches = np.arange(7 * len(known) - 28, 14, -28)[::-1]
    beta = je.Steps(switches, np.full(len(switches) + 1, 0.25))
    # The two stages' lengths and the 5% of infections that are confirmed are assumptions.
    fit = je.fit(
        je.models.SEIRS(beta=beta, sigma=1 / 3, gamma=1 / 5, omega=0),
        {"S": 126e6, "E": 1000},
        known,
        observe={"0.05 * incidence(onset)": "cases"},
        free=["beta", "E"],
        likelihood="negative_binomial",
    )
    table = fit.forecast(7 * HELD_OUT).iloc[-HELD_OUT:][["expected", "lower", "upper"]]
    table = table.assign(actual=held_out.to_numpy(), last_value=known["cases"].iloc[-1])
    print(fit.to_pandas(), table.round(), sep="\n\n", end="\n\n")
    for label, column in (("the model", "expected"), ("the last value", "last_value")):
        error = (table[column] - table["actual"]).abs().mean()
        print(f"Mean absolute error of {label}: {error:,.0f} cases a week")
    if figure:
        ax = fit.plot(7 * HELD_OUT)
        ax.plot(held_out.index, held_out, "x", color="black", label="held out")
        ax.legend(frameon=False)
        ax.figure.savefig(figure, dpi=150)
    return fit, table


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
