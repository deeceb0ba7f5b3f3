"""How large must a yearly campaign be to keep an infection out?

    python examples/pulse_campaign.py [FIGURE.png]

Births refill the susceptible between campaigns. The infection dies out if R0 times their mean share
over the year is below 1, which has a closed form to set beside the sweep.
"""

import sys

import numpy as np

import jaxepi as je

MU, GAMMA, BETA = 0.02, 26.0, 260.0  # per year
model = je.add_events(
    je.models.SIRVital(beta=BETA, gamma=GAMMA, mu=MU),
    je.Pulse("S", "R", share=0.2, start=5, every=1, name="campaign"),
)
init = {"S": 1e5, "I": 690, "R": 899_310}

shares = np.array([0.05, 0.1, 0.15, 0.2, 0.3])
late = {"cases": lambda member: member.incidence()[-1]}
swept = je.sweep(model, init, [0, 80, 100], {"campaign_share": shares}, late, atol=1e-100)

born = 1 - np.exp(-MU)
susceptible = 1 - shares * born / (MU * (born + shares * (1 - born)))
print("share  R0 x mean susceptible  cases in years 80 to 100")
for row in zip(shares, BETA / (GAMMA + MU) * susceptible, swept["cases"].values, strict=True):
    print("{:5.2f}  {:21.2f}  {:24.0f}".format(*row))

if len(sys.argv) > 1:
    ax = je.simulate(model, init, np.linspace(0, 20, 2001)).plot("S")
    ax.set(xlabel="year")
    ax.figure.savefig(sys.argv[1], dpi=150)
