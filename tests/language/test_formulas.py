"""What formulas and values mean, against the same arithmetic in Python."""

import math
import random

import pytest

from episweep import InputError, parse_model
from episweep_engine.expressions import TIME, evaluate
from episweep_engine.inputs import resolve_inputs
from episweep_engine.language import canonical_name, parse_expression
from episweep_engine.model import Control, Series

BASE = """
name = "base"
horizon = 10
[states]
S = "N - I_0"
I = 3
[equations]
S = "-force*S"
I = "force*S"
[definitions]
force = "beta*share"
share = "I/N"
[parameters]
N = 100
beta = 0.5
mu1 = 0.25
lambda = 2
"""
MODEL = parse_model(BASE)
AT = {**resolve_inputs(MODEL, {}), "S": 7.0, "I": 3.0, "u": 0.5, TIME.name: 4.0}


def value(text):
    return float(evaluate([parse_expression(MODEL, text, what="test")], AT)[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-I^2", -9),
        ("2^I^2", 512),
        ("2**-I", 0.125),
        ("beta*I^2+S", 11.5),
        ("S/I*lambda", 14 / 3),
        ("S - I - 1", 3),
        ("1e-1 + .5 + 2.", 2.6),
        ("min(S, I, 5) + max(1, I, 2)", 6),
        ("where(3 < t <= 4, 1, 0) + where(3 < t < 4, 10, 0)", 1),
        ("where(t > 5 or I >= 3 and S < 8, 1, 0)", 1),
        ("where((t > 3 or I >= 3) and S > 8, 1, 0)", 0),
        ("sin(pi/2) + horizon", 11),
        ("force", 0.015),
        ("β·S×I − µ₁", 10.25),
        ("𝛽 ∗ [𝑆 + {𝐼 – 1}]", 4.5),
        ("I² + λ⁻¹", 9.5),
        ("S(t)\u00a0+\u2009I(t)", 10),
        ("where(t ≤ 4, 2.5×10⁻¹, 0)", 0.25),
    ],
)
def test_a_formula_has_its_usual_meaning(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_random_arithmetic_agrees_with_python():
    generator = random.Random(1)
    for _ in range(200):
        terms, text = [], ""
        for position in range(generator.randint(1, 8)):
            name, power = generator.choice(["S", "I", "beta"]), generator.randint(1, 3)
            mark = generator.choice("+-*/") if position else "+"
            text += f" {mark} {name}^{power}"
            factor = float(AT[name]) ** power
            if mark in "+-":
                terms.append(factor if mark == "+" else -factor)
            else:
                terms[-1] *= factor if mark == "*" else 1 / factor
        assert value(text) == pytest.approx(math.fsum(terms), rel=1e-9, abs=1e-9)


def test_a_users_own_name_wins():
    model = parse_model(BASE + "pi = 3\nt = 5\nexp = 7\nfor = 1\nin = 2")
    formula = parse_expression(model, "pi*t + exp*exp(0) + for*in", what="test")
    assert evaluate([formula], resolve_inputs(model, {})) == [24]


def test_inputs_follow_each_other_in_any_order():
    values = resolve_inputs(MODEL, {"N": 50.0, "I_0": 10.0})
    assert values["S_0"] == 40


def test_a_parameter_may_be_the_derived_input_itself():
    text = BASE.replace("I = 3", 'I = "I_0"').replace("horizon = 10", 'horizon = "2*N"')
    model = parse_model(text + 'I_0 = 4\nu_max = 0.3\n[controls]\nu = { max = "u_max" }')
    values = resolve_inputs(model, {})
    assert [values[name] for name in ("I_0", "S_0", "u_max", "horizon")] == [4, 96, 0.3, 200]


def test_a_definition_may_have_the_name_of_an_initial_value():
    model = parse_model(BASE.replace("[definitions]", '[definitions]\nS_0 = "2*beta"'))
    values = resolve_inputs(model, {})
    assert values["S_0"] == 97
    assert evaluate([parse_expression(model, "S_0", what="test")], values) == [1]


def test_controls_have_defaults_periods_and_windows():
    controls = 'a = {}\nb = { min = -inf, period = "horizon" }\nc = { start = 2, period = 1 }'
    model = parse_model(f"{BASE}[controls]\n{controls}")
    assert model.controls == (Control("a"), Control("b", True), Control("c", True, True))
    values = resolve_inputs(model, {"horizon": 30.0})
    expected = {"a_min": 0, "a_max": math.inf, "b_min": -math.inf, "b_period": 30, "c_end": 30}
    assert {name: values[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("text", "kind", "expression", "limit", "at_least"),
    [
        ("I <= N/2", "always", 3, 50, False),
        ("N > I", "always", 3, 100, False),
        ("I >= S", "always", -4, 0, True),
        ("peak(I) <= 5", "always", 3, 5, False),
        ("final(S)/N >= 0.5", "final", 0.07, 0.5, True),
        ("2*integral(I) + integral(S) + 1 <= N", "integral", 13, 99, False),
    ],
)
def test_constraints(text, kind, expression, limit, at_least):
    (found,) = parse_model(f'{BASE}[constraints]\nc = "{text}"').constraints
    assert (found.kind, found.at_least) == (kind, at_least)
    assert evaluate([found.expression, found.limit], AT) == pytest.approx([expression, limit])


def test_an_offset_is_spread_over_an_integral():
    (output,) = parse_model(f'{BASE}[outputs]\nforce = "integral(force) + I_0"').outputs
    assert evaluate([output.expression], AT) == pytest.approx([0.015 + 3 / 10])


def test_time_tables_inline_and_from_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "terms.csv").write_text("Date;Open\n08.01.2024;1\n22.01.2024;0,5\n")
    tables = """
    a = { times = [0, 5], values = [1, 2], interpolation = "linear" }
    b = { table = "terms.csv", interpolation = "step", start = 2024-01-01 }
    """
    model = parse_model('time_unit = "weeks"' + BASE + tables)
    assert model.series == {
        "a": Series((0, 5), (1, 2), "linear"),
        "b": Series((1, 3), (1, 0.5), "step"),
    }
    assert "a" not in model.inputs


def test_a_file_typed_in_a_word_processor_gives_the_same_model():
    pasted = BASE.replace('"-force*S"', "“−force·S”").replace("beta = 0.5", "beta\u00a0= .5")
    pasted = pasted.replace('I = "force*S"', 'dI/dt = "force×S"').replace("\n", "\r\n")
    model = parse_model("\ufeff" + pasted)
    assert (model.equations, model.inputs) == (MODEL.equations, MODEL.inputs)


def test_greek_keys_need_no_quotes_and_look_alikes_are_one_name():
    model = parse_model(BASE + "\u00b5₂ = 4")
    assert model.inputs[canonical_name("\u03bc2")].value == 4


def test_a_bad_expression_names_its_use():
    with pytest.raises(InputError, match=r"observe: unknown name 'bta'.*Did you mean 'beta'"):
        parse_expression(MODEL, "bta*S", what="observe")
