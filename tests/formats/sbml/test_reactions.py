import pytest

import jaxepi as je
from jaxepi.core.dynamics import evaluate
from jaxepi.core.inputs import initial_state
from jaxepi.core.structure import flows_of


def ends(model):
    return [(flow.source, flow.target, flow.infection) for flow in flows_of(model)]


def rates(model, init):
    return [float(flow.rate) for flow in evaluate(model, 0.0, initial_state(model, init))]


def sir(draft, level=(3, 2), **susceptible):
    made = draft(level).species("S", 90, **susceptible).species("I", 10).species("R", 0)
    return made.parameters(beta=0.006, gamma=0.2)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_autocatalysis_is_an_infection(draft, level):
    made = sir(draft, level).reaction("S + I -> 2 I", "beta*S*I").reaction("I -> R", "gamma*I")
    model, init = made.load(["I"])
    assert ends(model) == [("S", "I", True), ("I", "R", False)]
    assert rates(model, init) == pytest.approx([0.006 * 90 * 10, 0.2 * 10])


def test_shares_that_sum_to_one_leave_nothing_over(draft):
    made = sir(draft).reaction("S -> 0.3 I + 0.7 R", "2")
    assert ends(made.load(["I"])[0]) == [("S", "I", True), ("S", "R", False)]
    assert made.slopes() == pytest.approx({"S": -2, "I": 0.6, "R": 1.4})


def test_a_consumed_pathogen_is_not_taken_for_the_source(draft):
    made = sir(draft).species("P", 5).reaction("2 P + S -> I", "3", Id="uptake")
    model, _ = made.load(["I", "P"])
    assert ends(model) == [("S", "I", True), ("P", None, False)]
    assert [flow.name for flow in flows_of(model)] == ["uptake", "uptake_P"]
    assert made.slopes() == pytest.approx({"S": -3, "I": 3, "R": 0, "P": -6})


def test_amounts_and_concentrations(draft):
    made = draft().compartment("small", 2).compartment("large", 5)
    made.species("A", 8, Compartment="small")
    made.species("B", InitialConcentration=3, Compartment="large")
    made.species("C", InitialConcentration=3, Compartment="large", HasOnlySubstanceUnits=True)
    made.species("D", 7, Compartment="large", HasOnlySubstanceUnits=True)
    made.reaction("A -> B", "small * A * B").reaction("B -> C", "C + D")
    assert made.load()[1] == {"A": 4, "B": 3, "C": 15, "D": 7}
    assert made.slopes() == pytest.approx({"A": -24 / 2, "B": (24 - 22) / 5, "C": 22, "D": 0})
    assert (None, "B", True) in ends(made.load(["B"])[0])


def test_amounts_may_lie_in_a_growing_compartment(draft):
    made = draft().compartment("v", 2, Constant=False).slope("v", "0.5")
    made.species("A", InitialConcentration=3, Compartment="v", HasOnlySubstanceUnits=True)
    assert made.reaction("A ->", "A / v").slopes() == pytest.approx({"A": -3, "v": 0.5})


@pytest.mark.parametrize("constant", [False, True])
def test_a_boundary_species_stays_and_still_gets_infected(draft, constant):
    made = sir(draft, BoundaryCondition=True, Constant=constant)
    made.reaction("S + I -> 2 I", "beta*S*I").reaction("I -> R", "gamma*I")
    assert made.slopes() == pytest.approx({"S": 0, "I": 5.4 - 2, "R": 2})
    assert ends(made.load(["I"])[0])[0] == (None, "I", True)


def test_a_species_conversion_factor_replaces_the_models(draft):
    made = sir(draft, ConversionFactor="own").parameters(constant=True, own=3, usual=10)
    made.reaction("S -> I", "2").model.setConversionFactor("usual")
    assert made.slopes() == pytest.approx({"S": -6, "I": 20, "R": 0})
    assert made.slopes(own=4)["S"] == pytest.approx(-8)


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_local_parameters_hide_global_ones(draft, level):
    made = sir(draft, level).reaction("S -> I", "gamma * k", {"gamma": 5, "k": 2})
    made.reaction("I -> R", "gamma * k * own", {"k": 3, "own": 7})
    names = ["beta", "gamma", "r0_gamma", "r0_k", "r1_k", "own"]
    assert list(made.load()[0].parameters) == names
    assert made.slopes() == pytest.approx({"S": -10, "I": 10 - 4.2, "R": 4.2})


def test_a_reversible_reaction_is_two_flows(draft):
    made = sir(draft).reaction("S -> I", "c * (beta*S*I - gamma*I)", Reversible=True)
    model, init = made.load(["I"])
    assert ends(model) == [("S", "I", True), ("I", "S", False)]
    assert rates(model, init) == pytest.approx([5.4, 2])


@pytest.mark.parametrize("law", ["(1 - gamma)*beta*S*I", "beta*I*(100 - I)"])
def test_a_difference_that_is_no_reverse_rate_stays_whole(draft, law):
    made = sir(draft).reaction("S -> I", law, Reversible=True)
    assert ends(made.load(["I"])[0]) == [("S", "I", True)]


def test_the_terms_of_rate_rules_pair_up(draft):
    made = sir(draft).parameters(mu=0.05).slope("S", "-beta*S*I + mu*I")
    made.slope("I", "I*S*beta - (gamma + mu)*I").slope("R", "gamma*I")
    assert made.slopes() == pytest.approx({"S": -4.9, "I": 2.9, "R": 2})
    model, init = made.load(["I"])
    assert ends(model) == [("S", "I", True), ("I", "R", False), ("I", "S", False)]
    assert rates(model, init) == pytest.approx([5.4, 2, 0.5])


def test_an_infection_without_a_source_is_announced(draft):
    made = sir(draft).slope("S", "-beta*S*I").slope("I", "0.5*beta*S*I - gamma*I")
    with pytest.warns(je.JaxepiWarning, match="counted as new infection"):
        assert (None, "I", True) in ends(made.load(["I"])[0])


def test_a_parameter_with_a_rate_rule_is_not_people(draft):
    made = sir(draft).slope("beta", "-0.1 * beta").reaction("S -> I", "beta*S*I")
    assert made.load()[0].environment == ("beta",)
    assert made.slopes() == pytest.approx({"S": -5.4, "I": 5.4, "R": 0, "beta": -0.0006})
