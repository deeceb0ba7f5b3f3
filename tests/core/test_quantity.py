import pytest

import jaxepi as je
from jaxepi.core.symbolic.quantity import parse_quantity, summands


def test_signs_inside_labels_and_known_names_do_not_split_a_sum():
    text = "I[65+] + new cases[0-4]+µ-flow + `a b`"
    assert summands(text, ["new cases", "µ-flow"]) == ["I[65+]", "new cases[0-4]", "µ-flow", "a b"]


def test_counts_and_paths_are_single_names():
    formula = parse_quantity("beta.mean * incidence(infection[0-4]) / (I + R)")
    assert formula.names == ("beta.mean", "incidence(infection[0-4])", "I", "R")
    assert formula.evaluate(dict(zip(formula.names, [2, 6, 1, 3], strict=True))) == 3


@pytest.mark.parametrize("text", ["I - R", "2 * I", "I +", "", 3, "exp(I)"])
def test_what_is_no_sum_is_refused(text):
    with pytest.raises(je.InputError):
        summands(text)
