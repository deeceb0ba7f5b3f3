"""Olarte García and others (2023): what prevention does when many cases show no symptoms.

The figure is shown, or saved if you name a file.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def main():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    case, days = je.models.scenario("olarte-f0.4-g0.3"), np.linspace(0, 150, 301)
    coverage = {"g": [0.3, 0.4, 0.5, 0.6]}
    for f, ax in zip((0.4, 0.7), axes[0], strict=True):
        model = case.model.replace(f=f)
        curves = je.sweep(model, case.init, days, coverage, "trajectory")["trajectory"]
        curves.sel(compartment="C").swap_dims(member="g").plot.line(x="time", ax=ax)
        ax.set(ylabel="symptomatic", title=f"{f:.0%} of cases start without symptoms")
        needed = je.analysis.threshold(model, case.init, "g").value
        print(f"f = {f}: prevention stops spread above g = {needed:.4f}")

    solution = je.simulate(case.model, case.init, days)
    for flow in ("cases", "disease_death"):
        axes[1, 0].plot(days, solution.cumulative(flow), label=flow)
    axes[1, 0].set(xlabel="time", ylabel="cumulative", title="f = 0.4, g = 0.3")
    axes[1, 0].legend()

    shares = je.Grid(dict.fromkeys(["f", "g"], np.linspace(0, 1, 60)))
    je.plot_sweep(je.sweep(case.model, case.init, [0], shares, "r0"), "r0", ax=axes[1, 1])
    axes[1, 1].set_title("The coverage that stops spread")
    return figure


if __name__ == "__main__":
    figure = main()
    figure.savefig(sys.argv[1], dpi=130) if sys.argv[1:] else plt.show()
