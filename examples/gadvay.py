"""Gadvay Yambay (2023): SIR fitted to an outbreak, in closed form, and with births and vaccination.

The figure is shown, or saved if you name a file.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def main():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    school, init = je.models.boarding_school(), {"S": 762, "I": 1}
    fit = je.fit(je.models.SIR(), init, school, observe={"I": "infected"}, free=["beta", "gamma"])
    print(f"beta/N {fit.parameters['beta'] / 763:.4f}, gamma {fit.parameters['gamma']:.3f}")
    fit.plot(ax=axes[0, 0])

    for beta in (0.8, 1.3, 2, 4):
        exact = je.models.ClosedFormSIR(je.models.SIR(beta=beta, gamma=0.5592), {"S": 499, "I": 1})
        susceptible = np.geomspace(499 - float(exact.final_size), 499, 200)
        axes[0, 1].plot(susceptible, exact.orbit(susceptible), label=f"beta = {beta}")
        axes[0, 1].plot(exact.threshold, exact.peak, "k.")
    axes[0, 1].set(xlabel="S", ylabel="I", title="Exact orbits, which peak at the threshold")
    axes[0, 1].legend()

    vital = je.models.scenario("gadvay-vital")
    found = je.equilibria(vital.model, vital.init)
    print("endemic S {S:.2f}, I {I:.1f}".format(**found[-1].state))
    found.plot("S", "I", ax=axes[1, 0])

    case = je.models.scenario("gadvay-vaccination-2")
    solution = je.simulate(case.model, case.init, np.linspace(0, 200, 401))
    solution.plot(ax=axes[1, 1]).set_title("Too little vaccination to stop a second wave")
    return figure


if __name__ == "__main__":
    figure = main()
    figure.savefig(sys.argv[1], dpi=130) if sys.argv[1:] else plt.show()
