"""Madrigal Estrada (2024): SIS in one city, in two cities, and with screening of travellers.

The figure is shown, or saved if you name a file.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def main():
    figure = plt.figure(figsize=(11, 8), layout="constrained")
    city = je.models.scenario("madrigal-2.1.2")
    je.equilibria(city.model, city.init).plot("S", "I", ax=figure.add_subplot(2, 2, 1))
    branches = je.bifurcate(city.model, city.init, {"beta": (0.5, 5)})
    branches.plot("I", ax=figure.add_subplot(2, 2, 2))
    for point in branches.points:
        print(f"one city: {point.direction} {point.type} at beta = {point.value:.6f}")

    cities = je.models.scenario("madrigal-3.2.2")
    found = je.equilibria(cities.model, cities.init)
    found.plot("S1", "I1", "I2", ax=figure.add_subplot(2, 2, 3, projection="3d"))
    print(f"two cities: {found[-1].stability} at I1 = {found[-1].state['I1']:.2f}")

    screened = je.models.scenario("madrigal-5.3.2")
    shares = je.Grid(dict.fromkeys(["theta_entry", "theta_exit"], np.linspace(0, 1, 60)))
    results = je.sweep(screened.model, screened.init, [0], shares, "r0")
    je.plot_sweep(results, "r0", ax=figure.add_subplot(2, 2, 4)).set_title("Screening")
    return figure


if __name__ == "__main__":
    figure = main()
    figure.savefig(sys.argv[1], dpi=130) if sys.argv[1:] else plt.show()
