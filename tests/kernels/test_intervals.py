"""Bounds on formulas and the edges that follow from them, against dense samples. Nothing
compiles."""

import numpy as np
import pytest

from episweep_engine.compiler.intervals import Interval, enclose
from episweep_engine.compiler.system import System
from episweep_engine.expressions import apply, evaluate, if_less, number, symbol, walk
from episweep_engine.inputs import resolve_inputs
from solver.kit import approx, model_of

X, Y = symbol("x"), symbol("y")
UNARY = ["neg", "abs", "exp", "tanh", "sin", "cos", "sqrt", "log", "floor"]
BINARY = ["add", "sub", "mul", "div", "min", "max"]


def random_formula(random, depth):
    if depth == 0:
        return [X, Y, number(random.normal())][random.integers(3)]
    a, b, c = (random_formula(random, depth - 1) for _ in range(3))
    return [
        apply(random.choice(UNARY), a),
        apply(random.choice(BINARY), a, b),
        a ** random.choice([2, 3, -2, 0.5, 7]),
        a * a,
        if_less(a, b, c, a),
    ][random.choice(5, p=[0.3, 0.4, 0.1, 0.1, 0.1])]


def test_bounds_hold_every_value_and_close_in_on_a_point():
    random, checked = np.random.default_rng(0), 0
    parts = {each: Interval(symbol(f"{each.name}0"), symbol(f"{each.name}1")) for each in (X, Y)}
    for _ in range(400):
        formula = random_formula(random, 3)
        (bounds,) = enclose([formula], parts)
        (x0, x1), (y0, y1) = np.sort(random.normal(0, 2, (2, 2)))
        samples = {"x": random.uniform(x0, x1, 200), "y": random.uniform(y0, y1, 200)}
        *inner, values = map(np.atleast_1d, evaluate(walk([formula]), samples))
        low, high = evaluate(bounds, {"x0": x0, "x1": x1, "y0": y0, "y1": y1})
        if all((np.abs(each) < 1e100).all() for each in (*inner, values, low, high)):
            rounding, checked = 1e-12 * np.abs(values).max(), checked + 1
            assert low - rounding <= values.min() and values.max() <= high + rounding
            x, y = samples["x"][0], samples["y"][0]
            at_a_point = evaluate(bounds, {"x0": x, "x1": x, "y0": y, "y1": y})
            assert at_a_point == approx([values[0]] * 2, rel=1e-9, abs=1e-200)
    assert checked > 200


def edges_of(formula, **inputs):
    model = model_of(f"""
horizon = 100
states = {{ x = 0 }}
parameters = {{ a = 37.3, w = 1 }}
equations = {{ x = "{formula}" }}
""")
    meshes = System(model, False, {}).timeline.meshes(resolve_inputs(model, inputs), 1)
    return meshes.rows[0, : meshes.piece_count[0], 0]


@pytest.mark.parametrize(
    "condition",
    [
        "abs(t - a) < w",
        "(t - a)^2 < w^2",
        "(t - a - w)*(t - a + w) < 0",
        "exp(1 - ((t - a)/w)^2) > 1",
        "1/(1 + ((t - a)/w)^2) > 0.5",
        "cos((t - a)/40) > cos(w/40)",
        "floor(2/(1 + ((t - a)/w)^2)) > 0.5",
    ],
)
@pytest.mark.parametrize("w", [3, 1e-3])
def test_both_edges_of_a_brief_condition_on_time_are_found(condition, w):
    edges = edges_of(f"where({condition}, 1, 0)", w=w)
    for edge in 37.3 - w, 37.3 + w:
        assert np.abs(edges - edge).min() < 1e-6 * w


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-((t - a)/w)^2)",
        "exp(-(a*log(t/a + 1e-99)/w)^2)",
        "w^2/(w^2 + (t - a)^2)",
        "tanh((t - a)/w + 1) - tanh((t - a)/w - 1)",
        "exp((cos((t - a)/30) - 1)*(30/w)^2)",
        "cos((t - a)/60)^(2*ceil((60/w)^2))",
        "max(0, t - a)*exp(-max(0, t - a)/w)",
    ],
)
@pytest.mark.parametrize("w", [1, 1e-2, 1e-4])
def test_a_pulse_in_time_gets_a_few_pieces_of_its_own_width(pulse, w):
    edges = edges_of(pulse, w=w)
    after = np.searchsorted(edges, 37.3 + 0.01 * w)
    assert edges[after] - edges[after - 1] < 8 * w
    assert len(edges) < 70


def test_a_gentle_term_of_time_needs_no_edge():
    assert len(edges_of("exp(-0.03*t) + (t/100)^3 + 1/(50 + t)")) == 1
