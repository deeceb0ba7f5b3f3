"""The Discrete Stochastic Model Test Suite: cases 1 to 39 of the SBML Test Suite's own."""

import math
import tarfile

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

REPLICATES = 10_000
# Its event waits for the state, and the importer says that it cannot take those.
REFUSED = 33


@pytest.fixture(scope="module")
def cases(public_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dsmts")
    with tarfile.open(public_data / "stochastic" / "dsmts.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return lambda case, kind: next(folder.rglob(f"{case:05d}-{kind}"))


def scores(model, init, table, seed, volume):
    """The suite's Z and Y at each time, for the variables that the model has as compartments."""
    # An output at an event's time comes before the event here, and after it in SBML.
    ts = np.where(table.time > 0, table.time + 1e-9, 0)
    options = {"replicates": REPLICATES, "seed": seed, "max_events": math.inf}
    paths, found = je.simulate(model, init, ts, stochastic="exact", **options), []
    for name in (name for name in model.compartments if f"{name}-mean" in table):
        amounts = volume * np.asarray(paths[name])
        mean, sd = table[f"{name}-mean"].to_numpy(), table[f"{name}-sd"].to_numpy()
        assert np.all(amounts[:, sd == 0] == mean[sd == 0])
        errors = (amounts - mean)[:, sd > 0] / sd[sd > 0]
        squares = errors**2
        z = errors.mean(axis=0) * math.sqrt(REPLICATES)
        y = (squares.mean(axis=0) - 1) * math.sqrt(REPLICATES / 2)
        found.append((z, y, y * np.sqrt(2 / squares.var(axis=0))))
    return map(np.concatenate, zip(*found, strict=True))


@pytest.mark.parametrize("case", [case for case in range(1, 40) if case != REFUSED])
def test_means_and_variances(cases, case):
    model, init = je.load_model(cases(case, "sbml-l3v2.xml"))
    table = pd.read_csv(cases(case, "results.csv"))
    # Case 11 is a concentration in a volume of 2, and its results are amounts.
    volume = 2 if case == 11 else 1

    def passes(seed):
        z, y, studentized = scores(model, init, table, seed, volume)
        # Y takes counts to be normal. In case 3 nearly all paths are extinct, and the kurtosis is
        # so large that Y's own spread reaches 7, so there it is scaled by the sample's.
        return np.abs(z).max() < 3 and np.abs(studentized if case == 3 else y).max() < 5

    # Of 50 values of Z, one lies outside its range by chance in up to one run of eight.
    assert passes(case) or passes(100 + case)


def test_an_event_on_the_state_is_refused(cases):
    with pytest.raises(je.InputError, match="not events on the state"):
        je.load_model(cases(REFUSED, "sbml-l3v2.xml"))
