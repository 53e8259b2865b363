"""Which inputs loosen a problem, from its formulas alone. Nothing here compiles."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import episweep as es
from episweep_engine import Loosening
from episweep_engine.expressions import evaluate

TEXT = """
name = "m"
horizon = {horizon}
signed = ["z"]
states = {{ S = {start}, I = 10, z = 0 }}
controls = {{ u = {{ {control} }} }}
equations = {{ S = "-(1 - u)*S*I/N", I = "(1 - u)*S*I/N - I", z = {rate} }}
cost = {{ running = {cost} }}
outputs = {{ shown = {output} }}
constraints = {{ {limits} }}
[parameters]
N = 1000
x = 0.5
k = 2
half = "x/2"
season = {{ times = [0, 1], values = [1, 2], interpolation = "step" }}
"""
USUAL = {"horizon": 10, "start": 990, "control": "max = 1", "rate": '"u"', "cost": '"I + u^2"'}
USUAL |= {"output": '"final(S)"'}


def model_with(*limits, **parts):
    limits = ", ".join(f'c{number} = "{text}"' for number, text in enumerate(limits))
    return es.parse_model(TEXT.format(limits=limits, **USUAL | parts))


def direction(model, name="x", **ranges):
    ranges = {name: (0.1, 0.9)} | ranges
    return Loosening(model, ranges, ranges.__getitem__).direction(name)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ("I <= x", 1),
        ("x >= I", 1),
        ("I <= 0.8*x", 1),
        ("I <= half", 1),
        ("integral(u*S) <= x*N", 1),
        ("final(S) >= x", -1),
        ("peak(I) <= 1/x", -1),
        ("I <= 100*(1 - x)", -1),
        ("I <= x + k*u", 1),
        ("I <= k + x*u", 1),
        ("I/(S + I) <= x*season", 1),
        ("x*I/(S + I) <= 0.1", -1),
        ("I <= k + x*t", 1),
        ("I <= where(t < 5, x, 2*x)", 1),
        ("I <= min(x, k) + sqrt(x) + log(x) + x^2 + exp(x) + abs(x)", 1),
        ("integral(u) - x <= 0", 1),
        ("I <= k", 0),
        ("I <= k + x*z", None),
        ("I <= k + x*sin(t)", None),
        ("I <= (x - 0.5)^2", None),
        ("I <= 1/(x - 0.5)", None),
        ("I <= abs(x - 0.5)", None),
        ("I <= where(x < 0.5, x + 5, x)", None),
    ],
)
def test_through_a_limit(limit, expected):
    assert direction(model_with(limit)) == expected


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        ('max = "x"', 1),
        ('max = "half/N"', 1),
        ('min = "x", max = 1', -1),
        ('min = "-x", max = "x"', 1),
        ('max = "x", baseline = "half"', 1),
        ('min = "half", max = "x"', None),
        ('max = "x", baseline = "half", start = 1', None),
        ('max = "x", period = "x"', None),
        ('max = "x", end = "x"', None),
    ],
)
def test_through_a_bound(control, expected):
    assert direction(model_with(control=control)) == expected


@pytest.mark.parametrize("part", ["horizon", "start", "rate", "cost"])
def test_any_other_use_bars_an_input_unless_the_design_cuts_it_off(part):
    model = model_with("I <= x", **{part: '"half"'})
    assert direction(model) is None
    assert direction(model, half=(1, 2)) == 1


def test_an_output_is_harmless_and_a_bound_in_the_equations_is_not():
    assert direction(model_with("I <= x", output='"peak(I/x)"')) == 1
    assert direction(model_with(), "u_max") == 1 and direction(model_with(), "u_min") == -1
    assert direction(model_with(rate='"u/u_max"'), "u_max") is None


def test_all_uses_must_agree():
    assert direction(model_with("I <= x", control='max = "x"')) == 1
    assert direction(model_with("S >= x", control='max = "x"')) is None
    assert direction(model_with("S >= x", control='max = "x"'), u_max=(1, 1)) == -1


def test_signs_are_those_of_the_values_in_the_design():
    model = model_with("I <= k*x")
    signs = [direction(model, k=k) for k in ((0, 3), (-2, -1), (-1, 1), (math.nan, math.nan))]
    assert signs == [1, -1, None, None]
    assert direction(model_with("I <= k + x*u"), u_min=(-1, 0)) is None
    assert direction(model_with("I <= k + x*u", control="baseline = -1, start = 1")) is None


def test_the_size_of_a_cost_is_that_of_its_terms():
    model = model_with(cost='"S - 990 + I/z + u^2"', control="max = 1e9")
    assert Loosening(model, {}, {}.__getitem__).cost_size() == 9900


FORMULAS = st.recursive(
    st.sampled_from(["x", "x", "k", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("({})^{}".format, inner, st.sampled_from(["2", "3", "-1", "-2", "0.5", "k"]))
        | st.builds("{}({})".format, st.sampled_from(["-", "abs", "tanh", "sin", "log"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("where({} < 1, {}, {})".format, inner, inner, inner)
    ),
    max_leaves=6,
)
RANGES = st.sampled_from([(0.1, 0.9), (0.0, 3.0), (-3.0, -0.2), (-1.0, 2.0), (-2.0, 0.0)])


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(FORMULAS, RANGES, RANGES)
def test_a_direction_that_is_claimed_holds_throughout(formula, x, k):
    try:
        model = model_with(f"I <= {formula}")
    except es.InputError:
        return
    sign = direction(model, x=x, k=k)
    if sign is not None:
        values = {"x": np.linspace(*x, 41)[:, None], "k": np.linspace(*k, 7)}
        limits = np.broadcast_to(evaluate([model.constraints[0].limit], values)[0], (41, 7))
        for line in limits.T:
            steps = np.diff(line[np.isfinite(line)])
            assert (steps * sign if sign else -np.abs(steps)).min(initial=0) > -1e-9
