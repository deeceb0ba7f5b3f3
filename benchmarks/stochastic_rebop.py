"""Exact SIR outbreaks by rebop's Rust core, without the `xarray.Dataset` it builds for each."""

import numpy as np
import rebop


def exact_sir(rates: tuple, start: tuple, end: float, seeds: np.ndarray) -> np.ndarray:
    model = rebop.Gillespie()
    model.add_reaction(rates[0] / sum(start), ["S", "I"], ["I", "I"])
    model.add_reaction(rates[1], ["I"], ["R"])
    model.gillespie.set_init(dict(zip("SIR", start, strict=True)))
    runs = (
        model.gillespie.run(end, 1, params={}, seed=seed, sparse=False, var_names=None)[1]
        for seed in seeds.tolist()
    )
    return np.array([[counts[name][-1] for name in "SIR"] for counts in runs])
