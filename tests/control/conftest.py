import pytest

import jaxepi as je


@pytest.fixture(scope="session")
def vaccinating():
    """Optimise vaccination in a closed SIR. Tests that go through it share compilations."""

    def run(init=None, **options):
        model = je.models.SIRVaccination(beta=0.5, gamma=0.2, mu=0, phi1=0, phi2=0)
        usual = {"controls": {"phi2": (0, 0.1)}, "cost": {"I": 1}, "effort": 10, "starts": 2}
        return je.control.optimize(model, init or {"S": 990, "I": 10}, 60, **usual | options)

    return run


@pytest.fixture(scope="session")
def plan(vaccinating):
    return vaccinating()
