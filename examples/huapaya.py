"""Huapaya and others (2021): an outbreak at R0 = 0.62, because S starts far above b/mu.

The figure is shown, or saved if you name a file.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def main():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    for name, ax in zip(["huapaya-1", "huapaya-2"], axes[0], strict=True):
        case = je.models.scenario(name)
        solution = je.simulate(case.model, case.init, np.linspace(0, case.until, 401))
        r0, at_start = je.r0(case.model, case.init), je.analysis.effective_r(solution)[0]
        peak = solution.peak("I")
        print(f"{name}: R0 {r0:.4f}, but {at_start:.0f} at the start")
        print(f"  peak {peak.value:.0f} on day {peak.time:.0f}")
        solution.plot(ax=ax).set_title(f"$R_0$ = {r0:.2f}")

    case = je.models.scenario("huapaya-1")
    for beta in (0.005, 0.0115, 0.03, 0.1):
        solution = je.simulate(case.model.replace(beta1=beta), case.init, np.linspace(0, 200, 401))
        axes[1, 0].plot(solution["S"], solution["I"], label=f"beta1 = {beta}")
    axes[1, 0].set(xlabel="S", ylabel="I", title="Orbits as direct transmission grows")
    axes[1, 0].legend()

    routes = je.Grid({"beta1": np.linspace(0, 0.04, 60), "beta2": np.linspace(0, 0.04, 60)})
    je.plot_sweep(je.sweep(case.model, case.init, [0], routes, "r0"), "r0", ax=axes[1, 1])
    axes[1, 1].set_title("The two routes add up")
    return figure


if __name__ == "__main__":
    figure = main()
    figure.savefig(sys.argv[1], dpi=130) if sys.argv[1:] else plt.show()
