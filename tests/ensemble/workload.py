"""The members that the sweep tests share, so that they share a compilation too."""

import numpy as np

INIT, SPAN = {"S": 0.999, "I": 0.001}, [0.0, 200.0]
RANGES = {"beta": (0.2, 1), "sigma": (0.1, 0.5), "gamma": (0.05, 0.2), "omega": (0.001, 0.02)}


def members(count):
    rng = np.random.default_rng(0)
    return {name: rng.uniform(*ends, count) for name, ends in RANGES.items()}
