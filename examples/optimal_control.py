"""Keep SICAR's symptomatic cases under a cap, at the least effort.

Left alone, 12,400 people are symptomatic at once. The services can care for 3,000. Prevention (g)
and treatment (pi) can both be raised, and effort grows with the square of each rise.

Run it as `python examples/optimal_control.py`. It writes optimal_control.png.
"""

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
    plan.plot().savefig("optimal_control.png", dpi=150)
    return plan


if __name__ == "__main__":
    main()
