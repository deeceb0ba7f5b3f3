"""Ageing, and the helpers for contact matrices."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.core import inputs
from jaxepi.formats.document import from_document, to_document
from jaxepi.models import SIR, SIS, SIRVital

SIZES = np.array([200.0, 500, 100])
TOTALS = np.array([[2000.0, 900, 100], [900, 4000, 300], [100, 300, 200]])
CONTACTS = TOTALS / SIZES[:, None]


def test_people_age_and_are_born_into_the_first_group():
    rates = np.array([1 / 15, 1 / 50, 0.1])
    model = je.stratify(SIRVital(0.1, 0.3, [0.02, 0.03, 0.01]), CONTACTS, ageing=rates)
    s, i, _ = y = np.random.default_rng(0).uniform(1, 9, (3, 3))
    mu, people = np.array([0.02, 0.03, 0.01]), y.sum(axis=0)
    cases = 0.1 * s * (CONTACTS @ (i / people))
    expected = np.array([-cases, cases - 0.3 * i, 0.3 * i]) - (mu + rates) * y
    expected[:, 1:] += (rates * y)[:, :-1]
    expected[0, 0] += mu @ people
    saved, _ = from_document(document := to_document(model, {}))
    assert document["format"] == 2
    for one in (model, saved):
        np.testing.assert_allclose(eqx.filter_jit(one.vector_field)(0.0, y), expected)
    with pytest.raises(je.InputError, match="each of the 3 groups"):
        model.replace(ageing=[0.1, 0.2])


def test_one_number_of_births_for_every_group_is_warned_of():
    with pytest.warns(je.JaxepiWarning, match=r"all enter the first.*a=\[value, 0, 0\]"):
        je.stratify(SIS(), CONTACTS, ageing=[1, 1, 0])
    from_document(to_document(je.stratify(SIS(a=[1, 0, 0]), CONTACTS, ageing=[1, 1, 0]), {}))


def test_merging_and_balancing_keep_the_totals():
    merged = je.merge_contacts(CONTACTS, SIZES, ["out", "in", "out"])
    np.testing.assert_allclose(merged * [[300], [500]], [[2400, 1200], [1200, 4000]])
    skewed = CONTACTS + np.array([[0, 50, 0], [-50, 0, 0], [0, 0, 0]]) / SIZES[:, None]
    np.testing.assert_allclose(je.reciprocal_contacts(skewed, SIZES), CONTACTS)


def test_a_transposed_matrix_is_warned_of():
    inputs.initial_state(je.stratify(SIR(), CONTACTS), {"S": SIZES})
    places = je.connect(je.stratify(SIR(), CONTACTS.T), np.eye(2))
    with pytest.warns(je.JaxepiWarning, match="contacts looks transposed"):
        inputs.initial_state(places, {"S": SIZES})
    with pytest.warns(je.JaxepiWarning, match="contacts looks transposed"):
        je.reciprocal_contacts(CONTACTS.T, SIZES)


@pytest.mark.parametrize(
    ("contacts", "sizes", "bands", "message"),
    [
        (CONTACTS, SIZES[:2], "abc", "square matrix"),
        (CONTACTS, [1, 0, 1], "abc", "no people"),
        (CONTACTS, SIZES, "ab", "each of the 3 groups"),
        (pd.DataFrame(CONTACTS), pd.Series(SIZES)[::-1], "abc", "different orders"),
    ],
)
def test_mistakes(contacts, sizes, bands, message):
    with pytest.raises(je.InputError, match=message):
        je.merge_contacts(contacts, sizes, bands)
