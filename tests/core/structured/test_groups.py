import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.core import inputs
from jaxepi.models import SEIRS, SIR, SIRP, SIS, BeCoDiS, TwoCityScreening
from tests.analysis import written

CONTACTS = np.array([[3.0, 1.0], [0.2, 2.0]])
AGES = je.stratify(SIR(beta=0.2, gamma=[0.1, 0.3]), CONTACTS, labels=["young", "old"], name="age")


def slope(model, y):
    return np.asarray(eqx.filter_jit(model.vector_field)(0.0, y))


def test_rows_of_the_contact_matrix_are_those_who_get_infected():
    s, i, r = y = np.array([[900, 8e5], [60, 1e5], [40, 1e5]])
    infections = s * 0.2 * (CONTACTS @ (i / (s + i + r)))
    recoveries = np.array([0.1, 0.3]) * i
    np.testing.assert_allclose(slope(AGES, y), [-infections, infections - recoveries, recoveries])


def test_a_running_count_stays_in_its_place():
    flows = "S > I: S*I", "I > S: I", "> C: 0.1*I"
    model, _ = written.model("I", {"S": 0, "I": 0, "C": 0}, {}, *flows)
    towns = je.connect(je.stratify(model, [[1]]), [[0, 1], [1, 0]])
    y = np.array([[5.0, 5], [20, 0], [100, 0]])[..., None]
    np.testing.assert_allclose(slope(towns, y)[2].ravel(), [2, 0])


def test_a_count_that_would_miss_the_contacts_is_warned_of():
    flows = "S > I: S*I", "I > S: I", "> C: 0.3*S*I", "> doses: S"
    model, _ = written.model("I", {"S": 0, "I": 0, "C": 0, "doses": 0}, {}, *flows)
    with pytest.warns(je.JaxepiWarning, match="^C repeats"):
        je.stratify(model, CONTACTS)


def test_a_group_with_no_susceptibles_still_infects_others():
    assert slope(AGES, np.array([[100.0, 0], [0, 5], [0, 5]]))[0, 0] == pytest.approx(-10)


def test_an_empty_group_gives_finite_slopes():
    y = np.array([[99.0, 0], [1, 0], [0, 0]])
    slopes = jax.jit(jax.jacrev(lambda y: AGES.vector_field(0.0, y)))(y)
    assert np.isfinite(slopes).all()
    # A first susceptible in the empty group meets the young at the rate 0.2, of whom 1% are ill.
    assert slopes[1, 1, 0, 1] == pytest.approx(0.2 * 0.2 * 0.01)


def test_results_carry_the_labels():
    solution = je.simulate(AGES, {"S": {"old": 500, "young": 100}, "I[old]": 1}, np.arange(201) / 4)
    table = solution.to_pandas()
    assert table.columns.names == ["compartment", "age"]
    assert table["S", "old"].iloc[0] == 500
    np.testing.assert_array_equal(solution["I[old]"], solution["I"][:, 1])
    np.testing.assert_allclose(solution.peak("I").value, table["I"].max(), rtol=1e-3)
    together = solution.peak("I", total=True)
    assert together.value == pytest.approx(table["I"].sum(axis=1).max(), rel=1e-3)
    assert together.time == pytest.approx(table["I"].sum(axis=1).idxmax(), abs=0.13)
    np.testing.assert_allclose(solution.cumulative()[-1], np.array([100, 500]) - solution["S"][-1])
    assert 0.3 * solution.integral("I[old]") == pytest.approx(float(solution["R[old]"][-1]))


def test_a_dataframe_is_matched_by_its_labels():
    frame = pd.DataFrame(CONTACTS, index=["a", "b"], columns=["a", "b"]).loc[["b", "a"]]
    model = je.stratify(SIR(), frame)
    assert model.groups == {"group": ("a", "b")}
    np.testing.assert_array_equal(model.contacts, CONTACTS)
    start = inputs.initial_state(model, {"S": pd.Series({"b": 2, "a": 1}), "I": pd.Series([3, 4])})
    assert start.tolist() == [1, 2, 3, 4, 0, 0]
    assert model.replace({"gamma[b]": 9, "contacts[a,b]": 7}).parameters["contacts"][0, 1] == 7


def test_two_stratifications_mix_by_the_kronecker_product():
    risk = np.array([[1.0, 0.5, 0], [0.1, 2, 0.3], [1, 1, 1]])
    twice = je.stratify(je.stratify(SIR(), CONTACTS), risk, name="risk")
    once = je.stratify(SIR(), np.kron(risk, CONTACTS))
    y = np.random.default_rng(0).uniform(1, 9, 18)
    np.testing.assert_allclose(slope(twice, y), slope(once, y))


@pytest.mark.parametrize("seed", range(3))
def test_two_identical_places_are_the_screening_model(seed):
    rng = np.random.default_rng(seed)
    a, b, c, d, beta, alpha, gamma, e, f, entry, leaving = rng.uniform(0.05, 1, 11)
    places = je.connect(
        SIS(a, b, c, d, beta),
        [[99, alpha], [alpha, 0]],
        transit=gamma,
        exit_screening=leaving,
        entry_screening=entry,
        quarantine_recovery=f,
        quarantine_death=e,
    )
    cities = TwoCityScreening(a, b, c, d, beta, alpha, gamma, e, f, entry, leaving)
    y = rng.uniform(0, 5, (2, 3))
    np.testing.assert_allclose(slope(places, y.T).T, slope(cities, y))


def test_travel_runs_from_rows_to_columns_and_leaves_the_environment():
    still = SIRP(*[0.0] * 5, 1.0, 1.0, *[0.0] * 3)
    change = slope(je.connect(still, [[0, 0.1], [0, 0]]), np.array([[50.0, 7]] * 4))
    np.testing.assert_allclose(change, [[-5, 5]] * 3 + [[0, 0]])


def test_places_of_ages_keep_their_people():
    rng = np.random.default_rng(1)
    model = je.connect(
        je.stratify(SEIRS(), CONTACTS, name="age"),
        rng.uniform(0, 0.1, (3, 3)),
        transit=0.4,
        entry_screening=[0.2, 0.5, 0.9],
        quarantine_recovery=0.1,
    )
    assert (model.infectious, model.release_to) == (("I",), "R")
    assert list(model.groups) == ["place", "age"]
    change = slope(model, rng.uniform(1, 9, (5, 3, 2)))
    np.testing.assert_allclose(change.sum(axis=(0, 1)), 0, atol=1e-12)


def test_infection_on_the_way_splits_as_the_model_does():
    class Branching(je.Model):
        p: float = 0.25
        compartments = ("S", "I", "A")
        infected = ("I", "A")

        def flows(self, t, y):
            force = y.S * y.I / y.total
            return [
                je.Flow("i", "S", "I", self.p * force),
                je.Flow("a", "S", "A", (1 - self.p) * force),
            ]

    y, travel = np.array([[8.0, 1], [2, 0], [0, 0]]), [[0, 1], [0, 0]]
    extra = slope(je.connect(Branching(), travel, transit=0.5), y) - slope(
        je.connect(Branching(), travel), y
    )
    np.testing.assert_allclose(extra, [[0, -0.8], [0, 0.2], [0, 0.6]], atol=1e-14)


def test_the_program_does_not_grow_with_the_number_of_places():
    def operations(n):
        model = je.connect(SIS(), np.ones((n, n)), entry_screening=0.5, quarantine_recovery=1)
        return len(jax.make_jaxpr(model.vector_field)(0.0, np.ones((3, n))).eqns)

    assert operations(200) == operations(2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.stratify(SIR(), np.ones((2, 3))), "square"),
        (lambda: je.stratify(SIR(), -CONTACTS), "at least 0"),
        (lambda: je.stratify(SIR(), CONTACTS, labels="abc"), r"\(3, 3\)"),
        (lambda: je.stratify(SIR(), CONTACTS, labels=["a", "a"]), "must differ"),
        (lambda: je.stratify(SIR(gamma=[1, 2, 3]), CONTACTS), "one for each group"),
        (lambda: je.stratify(SIR(), CONTACTS, name="time"), "another `name`"),
        (lambda: je.stratify(je.connect(SIR(), CONTACTS), CONTACTS), "Stratify first"),
        (lambda: je.connect(SIR(), CONTACTS, entry_screening=0.5), "quarantine_recovery"),
        (lambda: je.connect(SIR(), CONTACTS, exit_screening=2, quarantine_recovery=1), "0 and 1"),
        (lambda: je.connect(BeCoDiS(), CONTACTS, infectious=["R"]), "Unknown infected"),
        (lambda: inputs.initial_state(AGES, {"I[yuong]": 1}), "Did you mean 'young'"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(je.InputError, match=message):
        build()
