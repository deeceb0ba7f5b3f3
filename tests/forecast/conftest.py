"""Every test has three or four regions and 400 paths, so that each model compiles once."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

LEVELS = {"a": 400, "b": 100, "c": 2000, "d": 30}


@pytest.fixture(scope="session")
def counts():
    """Forty weeks in which all regions rise and fall together."""
    random = np.random.default_rng(1)
    dates = pd.date_range("2023-01-07", periods=40, freq="7D")
    wave = np.exp(np.sin(np.arange(40) / 4) + random.normal(0, 0.08, 40).cumsum())
    rows = [
        {"date": date, "region": name, "cases": random.poisson(level * factor)}
        for name, level in LEVELS.items()
        for date, factor in zip(dates, wave, strict=True)
    ]
    return pd.DataFrame(rows)


@pytest.fixture(scope="session")
def usual():
    return {"columns": "cases", "by": "region", "population": 5e6, "paths": 400}


@pytest.fixture(scope="session")
def found(counts, usual):
    return je.forecast(counts, **usual)
