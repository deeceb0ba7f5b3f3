"""González Arroyo (2017): SIRS, and the Be-CoDiS model of Ebola, on either side of R0 = 1.

The figure is shown, or saved if you name a file.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def main():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    for side, ax in zip("ab", axes[0], strict=True):
        case = je.models.scenario(f"gonzalez-sirs-{side}")
        found = je.equilibria(case.model, case.init)
        found.plot("S", "I", ax=ax).set_title(f"SIRS, $R_0$ = {je.r0(case.model, case.init):.4g}")
    print("SIRS: endemic S {S:.4f}, I {I:.4f}, R {R:.4f}".format(**found[-1].state))

    for side, ax in zip("ab", axes[1], strict=True):
        case = je.models.scenario(f"gonzalez-becodis-{side}")
        solution = je.simulate(case.model, case.init, np.linspace(0, case.until, 401))
        r0 = je.r0(case.model, case.init)
        solution.plot(ax=ax).set_title(f"Be-CoDiS, $R_0$ = {r0:.2f}")
    print(f"Be-CoDiS: endemic S = 1/R0 = {1 / r0:.5f}")
    return figure


if __name__ == "__main__":
    figure = main()
    figure.savefig(sys.argv[1], dpi=130) if sys.argv[1:] else plt.show()
