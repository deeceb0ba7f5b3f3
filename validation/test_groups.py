"""Groups with a surveyed contact matrix, against the eigenvalue that NumPy finds."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.models import SEIRS


def test_mexican_contacts(public_data):
    folder = public_data / "contacts"
    contacts = np.loadtxt(folder / "Mexico_prem2017_contacts_matrix_all.csv", delimiter=",")
    by_year = pd.read_csv(folder / "Mexico_age_distribution.csv").iloc[:, 1]
    sizes = by_year.groupby(np.minimum(by_year.index // 5, 15)).sum()
    assert sizes.sum() == 130308395
    model = je.stratify(SEIRS(beta=0.02, gamma=0.2), contacts, name="age")
    expected = 0.1 * np.abs(np.linalg.eigvals(contacts)).max()
    assert je.r0(model, {"S": sizes.to_numpy(), "I[4]": 1}) == pytest.approx(expected)
