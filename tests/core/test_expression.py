import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi import InputError
from jaxepi.core.symbolic import expression
from jaxepi.core.symbolic.expression import constant, parse
from jaxepi.core.symbolic.printing import as_text

VALUES = {"a": 1.5, "β": 0.25, "lambda": 3.0, "x_1": 2.0}
FUNCTIONS = {"abs": abs, "sin": math.sin, "max": max, "if": lambda c, a, b: a if c else b}

# Text for the parser, beside the value that Python's own arithmetic gives for the same tree.
leaves = st.sampled_from(list(VALUES.items())) | st.floats(0.1, 9).map(lambda x: (repr(x), x))


def grow(parts):
    def joined(form, function):
        return st.tuples(parts, parts).map(
            lambda p: (form.format(p[0][0], p[1][0]), function(p[0][1], p[1][1]))
        )

    return st.one_of(
        joined("({} + {})", lambda a, b: a + b),
        joined("({}-{})", lambda a, b: a - b),
        joined("({} * {})", lambda a, b: a * b),
        joined("({} / (1 + abs({})))", lambda a, b: a / (1 + abs(b))),
        joined("(-(1 + abs({})) ^ sin({}))", lambda a, b: -((1 + abs(a)) ** math.sin(b))),
        joined("max({}, {}, 1)", lambda a, b: max(a, b, 1)),
        joined("if({0} < {1}, {0}, 2)", lambda a, b: a if a < b else 2),
    )


trees = st.recursive(leaves, grow, max_leaves=12)


@given(trees)
def test_agrees_with_python(tree):
    text, value = tree
    assert parse(text).evaluate(VALUES, FUNCTIONS) == value


@given(trees)
def test_printing_keeps_the_value(tree):
    text, value = tree
    assert parse(as_text(parse(text).tree)).evaluate(VALUES, FUNCTIONS) == value


@given(st.text(max_size=40) | st.text("ab1.e+-*/^(),<`if ", max_size=30))
def test_any_text_parses_or_is_refused_in_words(text):
    try:
        tree = parse(text).tree
    except InputError as error:
        message = str(error)
    else:
        assert {node.kind for node in tree.walk()} <= {"number", "name", "chain", "apply"}
        return
    assert message.endswith("^")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("2 × 3 − 1", 5),
        ("1e-3 + .5", 0.501),
        ("1/14", 1 / 14),
    ],
)
def test_precedence(text, value):
    assert constant(text) == value


def test_lookalike_letters_are_one_name():
    assert parse("\u00b5 + \u03bc").names == ("\u03bc",)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("__import__('os').system('true')", "Unknown function"),
        ("S.__class__", "Only arithmetic"),
        ("[x for x in S]", "Only arithmetic"),
        ("lambda: 1", "Only arithmetic"),
        ("beta S", r"Write \* to multiply"),
        ("2beta", r"Write \* to multiply"),
        ("beta (1 - g)", r"write beta \* \("),
        ("expp(1)", "Did you mean 'exp'"),
        ("0,5 * I", "decimals with a point"),
        ("I²", r"with \^"),
        ("(S + I", "closing bracket"),
        ("", "ends where"),
        ("t < 30", r"if\("),
        ("min(1)", "at least 2"),
        ("1e999", "too large"),
        ("(" * 60 + "1" + ")" * 60, "nests more than 50"),
        ("-" * 5000 + "1", "nests more than 50"),
        ("1+" * 6000 + "1", "the limit is 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_give_the_remedy(text, advice):
    with pytest.raises(InputError, match=advice):
        parse(text)


def test_a_long_sum_is_not_deep_nesting():
    terms = expression.MAX_LENGTH // 2
    assert parse("+".join("a" * terms)).evaluate({"a": np.float64(1)}) == terms


@pytest.mark.parametrize("text", ["1/0", "9^9^9^9", "log(0)", "beta"])
def test_constants_that_are_no_number(text):
    with pytest.raises(InputError):
        constant(text)
