"""Keep SICAR's symptomatic cases under a cap, at the least effort.

Left alone, 12,400 people are symptomatic at once. The services can care for 3,000. Prevention (g)
and treatment (pi) can both be raised, and effort grows with the square of each rise.

The figure is shown, or saved if you name a file.
"""

import sys

import matplotlib.pyplot as plt

import jaxepi as je


def main():
    case = je.models.scenario("olarte-f0.4-g0.3")
    plan = je.control.optimize(
        case.model,
        case.init,
        until=200,
        controls={"g": (0.3, 0.9), "pi": (0.76, 1.0)},
        cap={"C": 3000},
    )
    print(plan)
    print(f"\nThe plan takes {plan.optimal.effort / plan.constant.effort:.0%} of the effort of")
    print("the best constant policy, as it acts only while the cap is in danger.")
    return plan


if __name__ == "__main__":
    plan = main()
    figure = plan.plot()
    figure.savefig(sys.argv[1], dpi=130) if sys.argv[1:] else plt.show()
