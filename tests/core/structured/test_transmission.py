"""Whose parameters an infection takes, and which flows the contacts reach."""

import re
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.formats.document import from_document, to_document

EVEN = np.full((2, 2), 5.0)
CONTACTS = np.array([[3.0, 1.0], [0.2, 2.0]])


class Vaccinated(je.Model):
    beta: float = 0.05
    efficacy: float = je.parameter(0.5, bounds=(0, 1))
    severe: float = je.parameter(0.5, bounds=(0, 1))
    gamma: float = 0.2
    compartments = ("S", "V", "I", "A")
    infected = ("I", "A")

    def flows(self, t, y):
        force = self.beta * (y.I + y.A) / y.total
        return [
            je.Flow("severe", "S", "I", self.severe * force * y.S),
            je.Flow("mild", "S", "A", (1 - self.severe) * force * y.S),
            je.Flow("breakthrough", "V", "I", (1 - self.efficacy) * force * y.V),
            je.Flow("recovery", "I", "S", self.gamma * y.I),
            je.Flow("recovery", "A", "S", self.gamma * y.A),
        ]


ROLES = {"infectee": ["efficacy", "severe"], "infector": ["beta"]}
VALUES = {"beta": [0.05, 0.02], "efficacy": [1, 0.3], "severe": [0.2, 0.8], "gamma": [0.1, 0.3]}
AGES = je.stratify(Vaccinated(**VALUES), CONTACTS, labels=["young", "old"], **ROLES)
Y = np.random.default_rng(0).uniform(10, 90, (4, 2))


def slope(model, y):
    return np.asarray(eqx.filter_jit(model.vector_field)(0.0, y))


def by_hand(y, contacts, beta, efficacy, severe, gamma):
    (s, v, i, a), efficacy, severe, gamma = y, *map(np.array, (efficacy, severe, gamma))
    force = contacts @ (beta * (i + a) / y.sum(axis=0))
    through = (1 - efficacy) * force * v
    ill = [severe * force * s + through - gamma * i, (1 - severe) * force * s - gamma * a]
    return np.array([gamma * (i + a) - force * s, -through, *ill])


def test_each_party_brings_its_own_parameters():
    np.testing.assert_allclose(slope(AGES, Y), by_hand(Y, CONTACTS, **VALUES), atol=1e-13)
    assert slope(AGES, Y)[1, 0] == 0


def test_an_infectees_parameter_has_a_gradient_and_may_be_a_schedule():
    def breakthroughs(efficacy):
        steps = je.Steps([5], jax.numpy.stack([np.zeros(2), efficacy]))
        return -AGES.replace(efficacy=steps).vector_field(9.0, Y)[1]

    unprotected = -by_hand(Y, CONTACTS, **VALUES | {"efficacy": 0})[1]
    slopes = jax.jit(jax.jacrev(breakthroughs))(np.array([0.5, 0.3]))
    np.testing.assert_allclose(slopes, -np.diag(unprotected), atol=1e-13)


def test_a_sweep_moves_the_infectees_own_group():
    even, init = AGES.replace(efficacy=0.5, contacts=EVEN), {"V": 1000, "I": 10}
    final = je.sweep(even, init, [0, 50], {"efficacy[young]": [1, 0.8, 0]})["final"]
    # Both groups meet one force of infection, so their hazards are as their susceptibilities.
    hazards = -np.log(final.sel(compartment="V").values / 1000)
    np.testing.assert_allclose(hazards[:, 0] / hazards[:, 1], [0, 0.4, 2], atol=1e-5)


def test_a_parameter_left_open_is_the_infectors_with_a_warning():
    both = r'efficacy differs by group.*infector=\["efficacy"\].*infectee=\["efficacy"\]'
    with pytest.warns(je.JaxepiWarning, match=both) as caught:
        model = je.stratify(Vaccinated(efficacy=[1, 0.3], gamma=[1, 2], severe=[0.5, 0.5]), EVEN)
    assert len(caught) == 1
    _, v, i, a = Y
    risk = np.array([0, 0.7]) * 0.05 * (i + a) / Y.sum(axis=0)
    np.testing.assert_allclose(slope(model, Y)[1], -v * (EVEN @ risk))


OPEN = je.stratify(Vaccinated(), EVEN)


@pytest.mark.parametrize(
    "change",
    [
        lambda: OPEN.replace({"severe[0]": 0.1}),
        lambda: OPEN.replace(severe=je.Steps([1], [[0.1, 0.2], [0.3, 0.4]])),
        lambda: je.connect(OPEN, EVEN).replace(severe=[0.1, 0.2]),
        lambda: je.stratify(OPEN, EVEN, name="risk").replace(severe=[[0.1], [0.2]]),
        lambda: je.sweep(OPEN, {"S": 9, "I": 1}, [0], {"severe[1]": [0.1, 0.2]}),
        lambda: from_document(to_document(OPEN._with({"severe": np.array([0.0, 1])}), {})),
    ],
)
def test_a_later_change_is_warned_of_too(change):
    with pytest.warns(je.JaxepiWarning, match="severe differs by"):
        change()


def test_what_leaves_nothing_open_is_quiet():
    assert OPEN.replace({"gamma[0]": 1, "beta": [0.1, 0.1]}).gamma[0] == 1
    assert je.connect(OPEN, EVEN).replace(beta=[[0.1], [0.2]]).beta.shape == (2, 1)


@pytest.mark.parametrize("stated", ["inner", "outer"])
def test_two_groupings_are_one_with_the_kronecker_product(stated):
    rng = np.random.default_rng(1)
    risk, y = rng.uniform(0, 2, (3, 3)), rng.uniform(1, 9, (4, 6))
    values = {name: rng.uniform(0, 1, (3, 2)) for name in VALUES}
    inner = je.stratify(Vaccinated(), CONTACTS, **ROLES if stated == "inner" else {})
    twice = je.stratify(inner, risk, name="risk", **ROLES if stated == "outer" else {})
    expected = by_hand(y, np.kron(risk, CONTACTS), *(v.ravel() for v in values.values()))
    np.testing.assert_allclose(slope(twice.replace(values), y), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"infectee": ["eficacy"]}, "Did you mean 'efficacy'"),
        ({"infector": [1]}, "must list parameters by name"),
        ({"infectee": "beta", "infector": ["beta"]}, "in both"),
    ],
)
def test_mistaken_roles(roles, message):
    with pytest.raises(je.InputError, match=message):
        je.stratify(Vaccinated(), EVEN, **roles)


def test_infection_on_the_way_follows_each_party():
    travel, y = [[0, 0.1], [0, 0]], np.stack([Y, np.ones((4, 2))], axis=1)
    places = je.connect(AGES, travel, transit=0.5)
    extra = (slope(places, y) - slope(places.replace(transit=0), y))[:, 1]
    s, v, i, a = Y
    risk = 0.1 * 0.5 * (np.array([1, 0.4]) @ (i + a)) / Y.sum()
    through = risk * np.array([0, 0.7]) * v
    severe = np.array(VALUES["severe"])
    expected = [-risk * s, -through, severe * risk * s + through, (1 - severe) * risk * s]
    np.testing.assert_allclose(extra, expected, atol=1e-13)


def test_protection_that_a_journey_would_ignore_is_warned_of():
    quiet = je.connect(Vaccinated(efficacy=1), EVEN)
    with pytest.warns(je.JaxepiWarning, match="infects S and V at different rates.*infectee"):
        quiet.replace(transit=0.5)
    with pytest.warns(je.JaxepiWarning, match="infects S and V at different rates"):
        je.connect(Vaccinated(), EVEN, transit=0.5)
    protected = je.connect(Vaccinated(efficacy=1), EVEN, transit=0.5, infectee=["efficacy"])
    assert slope(protected, Y)[1].sum() == pytest.approx(0, abs=1e-12)


def written(flows, **parameters):
    """Flows are (from, to, rate) and perhaps a mark. `b` is the chance per contact."""
    document = {
        "format": 1,
        "infected": ["E", "I"],
        "compartments": dict.fromkeys("SEIRV", 0),
        "parameters": {"b": 0.7, "k": 0.3} | parameters,
        "let": {"N": "S + E + I + R + V"},
        "flows": [
            {k: v for k, v in zip(("from", "to", "rate", "infection"), f, strict=False) if v != ""}
            for f in [("S", "E", "b * S * I / N"), ("E", "I", "k * E"), ("I", "R", "k * I"), *flows]
        ],
    }
    return from_document(document)[0]


SOUND = [
    ("", "S", "k * N"),
    ("", "I", "k * I"),
    ("R", "S", "k * R"),
    ("S", "V", "k * S^2 / N"),
    ("I", "", "k * I^2 / N"),
    ("V", "E", "k * b * V * (I + k * E) / N"),
    ("R", "I", "if(t < 30, b, 2 * b) * R * (I / N)^2"),
    ("E", "I", "b * E * I / N", True),
    ("R", "I", "k * R", False),
    ("S", "V", "k * S * I / N", False),
]
UNSOUND = {
    ("E", "I", "k * E + b * E * I / N"): r"'E_to_I' \(E to I\) grows with.*infection=True",
    ("R", "V", "b * R * I / N"): "'R_to_V'.*ignores the contacts",
    ("V", "", "if(t > 400, b, 0) * V * I / N"): "'out_of_V'.*ignores the contacts",
    ("", "E", "b * S * I / N"): "'into_E'.*ignores the contacts",
    ("R", "I", "k * R"): "'R_to_I'.*nobody is infectious.*infection=False",
    ("V", "E", "V * (k + b * I / N)"): "'V_to_E'.*nobody is infectious",
    ("E", "I", "k * E + b * E * I / N", True): "'E_to_I'.*nobody is infectious",
}


@pytest.mark.parametrize("seed", range(len(UNSOUND) + 3))
def test_equal_groups_that_mix_evenly_are_the_whole_or_a_warning(seed):
    rng = np.random.default_rng(seed)
    unsound = list(UNSOUND)[seed : seed + 1]
    flows = [*unsound, *(flow for flow in SOUND if rng.random() < 0.6)]
    n, contacts, y = rng.integers(2, 5), rng.uniform(2, 9), rng.uniform(1, 99, 5)
    whole = written(flows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        split = je.stratify(whole, np.full((n, n), contacts))
    if unsound:
        assert len(caught) == 1
        assert re.search(UNSOUND[unsound[0]], str(caught[0].message))
        return
    assert not caught
    summed = slope(split.replace(b=0.7 / (n * contacts)), np.outer(y / n, np.ones(n))).sum(axis=1)
    np.testing.assert_allclose(summed, slope(whole, y), rtol=1e-12)


def test_the_infectious_keep_their_slope_at_zero_where_they_can_be_reinfected():
    model = je.stratify(written([("I", "E", "b * I * E / N", True)]), EVEN)
    free = np.array([[10.0, 10], *np.zeros((4, 2))])
    slopes = jax.jit(jax.jacfwd(lambda y: model.vector_field(0.0, y)))(free)
    np.testing.assert_allclose(slopes[1, :, 2], 0.7 * EVEN)


def test_crowding_is_not_taken_for_contact():
    crowded = written(
        [(c, "", f"k * {c} * N / 100") for c in "SEIR"] + [("", "S", "N * (1 - k * N)")]
    )
    assert je.stratify(crowded, EVEN).in_infections == ("b",)


def test_imported_cases_do_not_make_the_latent_infectious():
    assert je.connect(written([("S", "E", "k * S")]), EVEN).infectious == ("I",)


def test_contacts_with_nothing_to_act_on_are_warned_of():
    document = to_document(je.models.SIR(), {}) | {"infected": []}
    with pytest.warns(je.JaxepiWarning, match="contacts have no effect"):
        je.stratify(from_document(document)[0], EVEN)


def test_every_matrix_product_keeps_full_precision():
    class OwnMatrix(je.Model):
        compartments = ("S", "I")

        def flows(self, t, y):
            return [je.Flow("f", "S", "I", jax.numpy.stack([*y]) @ np.ones(2, np.float32))]

    for model, size in (
        (je.connect(je.stratify(je.models.SIR(), EVEN), EVEN), 12),
        (OwnMatrix(), 2),
    ):
        traced = jax.jit(jax.jacfwd(model.vector_field, 1)).trace(0.0, np.ones(size))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products
        assert all("[HIGHEST, HIGHEST]" in line for line in products)
