"""A value at another time gets a hint that does not lead to another model."""

import pytest

import episweep as es

TEXT = """name = "late"
horizon = 10
strata.age = ["a", "b"]
states = {{ S = 1, E = 0, "X[age]" = 0 }}
parameters = {{ beta = 1, tau = 2 }}
definitions.new = "beta*S"
equations = {{ S = "0", "X[age]" = "0", E = "{}" }}
"""


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("E(t - tau)", "There are no delays"),
        ("E[t-1]", "There are no delays"),
        ("E_{t-tau}", "There are no delays"),
        ("new(t - 5)", "There are no delays"),
        ("sum(X[b](t - tau) for b in age)", "There are no delays"),
        ("S(0)", "Write S_0 for"),
        ("S[0]", "Write S_0 for"),
        ("S(tau)", "a state that an event sets"),
        ("new(t)", "Write new alone"),
        ("beta(t)", "give it a time table"),
        ("S(1 - beta)", "S*(...)"),
        ("beta(t - tau)", "beta*(...)"),
    ],
)
def test_a_product_is_suggested_only_where_one_is_likely(formula, hint):
    with pytest.raises(es.InputError) as refused:
        es.parse_model(TEXT.format(formula))
    assert hint in str(refused.value)
    assert ("*(...)" in str(refused.value)) == ("*(...)" in hint)
