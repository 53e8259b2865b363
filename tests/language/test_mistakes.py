"""Each mistake is refused with its cause, and any text gives a model or an InputError."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episweep import InputError, load_model, parse_model
from episweep_engine.display.description import describe

SIR = """name = "sir"
horizon = 100
[strata]
age = ["young", "old"]
[states]
S = 0.99
I = 0.01
[parameters]
beta = 0.5
gamma = 0.1
"w[age]" = [1, 2]
[controls]
u = { min = 0, max = 1 }
[definitions]
flow = "beta*S*I"
[equations]
S = "-flow"
I = "flow - gamma*I"
[cost]
running = "I + u^2"
[outputs]
top = "peak(I)"
[constraints]
cap = "I <= 1"
"""
SEEDED = settings(max_examples=300, deadline=None, derandomize=True, database=None)


def refusal(text):
    with pytest.raises(InputError) as caught:
        parse_model(text)
    return str(caught.value)


def test_a_mistake_shows_the_users_line_and_a_remedy(tmp_path):
    path = tmp_path / "my.toml"
    path.write_text(SIR.replace("gamma*I", "gama*I"))
    with pytest.raises(InputError) as caught:
        load_model(path)
    assert str(caught.value).splitlines() == [
        f"{path}:18: unknown name 'gama' in the equation for I",
        '    I = "flow - gama*I"',
        "                ^^^^",
        "Did you mean 'gamma'?",
    ]


def test_mistakes_come_together_in_the_order_of_the_file():
    text = SIR.replace("gamma = 0.1", "gamma = 0.1\nbeta = 1").replace('S = "-flow"\n', "")
    text = text.replace("min = 0", "min = 2").replace("beta*S*I", "flow*x").replace("runn", "run")
    headings = [line for line in refusal(text).splitlines() if line.startswith("<text>")]
    expected = ["6: the equation for S", "11: 'beta' is repeated", "14: the min of u, 2, is above"]
    expected += ["16: circular definition", "16: unknown name 'x'", "20: unknown key 'runing'"]
    assert len(headings) == len(expected)
    assert all(part in heading for part, heading in zip(expected, headings, strict=True))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta*S*I", "beta S I", "beta*S"),
        ("u^2", "2u", "2*u"),
        ("beta*S*I", "βSI", "β*S*I"),
        ("beta*S*I", "beta(1 - u)", "beta*(...)"),
        ("beta*S*I", "e^I", "exp(x)"),
        ("beta*S*I", "ln(I)", "log(x)"),
        ("beta*S*I", "0,5*I", "decimal point"),
        ("beta*S*I", "(S + I", "never closed"),
        ("beta*S*I", "S > I", "where(a < b, 1, 0)"),
        ("beta*S*I", "where(S == I, 1, 0)", "compares only indices"),
        ("beta*S*I", "integral(I)", "only in [outputs]"),
        ("beta*S*I", "__import__('os').getcwd()", "unexpected '.'"),
        ("beta*S*I", "w*I", "w[age]"),
        ("beta*S*I", "w[age]", "inside sum(...)"),
        ("beta*S*I", "w[olde]", "Did you mean 'old'"),
        ("beta*S*I", "sum(w[a] for a in ages)", "unknown stratum"),
        ("beta = 0.5", "beta = 0,5", "decimal point"),
        ("beta = 0.5", "beta = 1/3", 'beta = "1/3"'),
        ("beta = 0.5", "beta = true", "not a number"),
        ("beta = 0.5", "beta = nan", "beta is nan"),
        ("beta = 0.5", 'beta = "1/(gamma - 0.1)"', "beta is inf"),
        ("beta = 0.5", 'beta = "sin(t)"', "Move it to [definitions]"),
        ("beta = 0.5", "beta = { times = [0], values = [1] }", "interpolation"),
        ("beta = 0.5", "beta = 0.5\nS = 1", "also in [states] on line 6"),
        ("beta = 0.5", "beta = 0.5\nI_0 = 2", "Rename it, for example to I0"),
        ("S = 0.99", 'S = "1 - I"', "like I_0"),
        ("[1, 2]", "[1, 2, 3]", "3 values for the 2 groups"),
        ('"w[age]" = [1, 2]', '"w[old]" = 1', "leaves out w[young]"),
        ("horizon = 100", "", "horizon is missing"),
        ("horizon = 100", "horizon = 0", "positive"),
        ("horizon = 100", 'horizon = 1\nsigned = ["Z"]', "'Z' is not a state"),
        ("max = 1", "start = 5, end = 4", "is after its end"),
        ("max = 1", "maximum = 1", "Did you mean 'max'"),
        ("{ min = 0, max = 1 }", "[0, 1]", "bounds by name"),
        ("peak(I)", "I", "integral(x), final(x)"),
        ("peak(I)", "integral(I)^2", "not one integral"),
        ("peak(I)", "final(I)/S", "not one integral"),
        ("top =", "I =", "repeated"),
        ("I <= 1", "0 <= I >= 1", "point one way"),
        ("I <= 1", "I == 1", "cannot be kept at all times"),
        ("I <= 1", "integral(I) != 1", "<=, >= or =="),
        ("[cost]", '[cost]\nmaximize = "I"', "true or false"),
        ("horizon = 100", "horizon = 100\nburn_in = -1", "positive"),
        ("horizon = 100", 'horizon = 100\nburn_in = "steady"', 'or "equilibrium"'),
        ("[cost]", "[epidemic]\nperiod = 0\n[cost]", "positive"),
        ("peak(I)", "peak(mod(t))", "mod(a, b)"),
        ("peak(I)", "peak(mod(t, 0))", "infinite or undefined"),
        *(
            ("[cost]", f"[events.e]\n{keys}\n[cost]", words)
            for keys, words in [
                ("set.S = 0", "one of `at` and `when`"),
                ('at = 1\nwhen = "I > 1"\nset.S = 0', "one of `at` and `when`"),
                ("at = [1, 2]\nevery = 3\nset.S = 0", "no one time"),
                ("at = []\nset.S = 0", "from 1 to"),
                ("at = 1\nevery = 0\nset.S = 0", "positive"),
                ('at = "I"\nset.S = 0', "is a `when`"),
                ("at = 1", "sets nothing"),
                ("at = 1\nset.beta = 0", "Move it to [states]"),
                ('at = 1\nset.S = "Q"', "unknown name 'Q'"),
                ("at = 1\nset.S = 0\nuntil = 4", "until"),
                ('when = "I"\nset.S = 0', "a condition is needed"),
                ('when = "2 > 1"\nset.S = 0', "never changes"),
                ("when = true\nset.S = 0", "has no condition"),
            ]
        ),
        ("I <= 1", "peak(I) >= 1", "cannot be limited"),
        ("I <= 1", "beta <= 1", "neither side"),
        ("[cost]", "[epidemic]\nnew_infections = { I = 1 }\n[cost]", "not listed as infected"),
        ("beta*S*I", "9^9^9^9", "infinite"),
        ("beta*S*I", "S/w[old] + sum(S/w[age - 1])", "division by zero"),
        pytest.param("beta*S*I", "(" * 10_000 + "S" + ")" * 10_000, "100 deep", id="brackets"),
        pytest.param("beta*S*I", "-" * 10_000 + "S", "100 deep", id="signs"),
        pytest.param("beta*S*I", "S+" * 110_000 + "S", "200,000 characters", id="long"),
        pytest.param("[1, 2]", "[" * 10_000 + "]" * 10_000, "32 deep", id="lists"),
        pytest.param("beta =", "a." * 10_000 + "b =", "32 deep", id="keys"),
        pytest.param("0.5", "9" * 10_000, "not valid TOML", id="digits"),
        ('["young", "old"]', "1000000000000", "2,048 labels"),
        ("beta*S*I", "sum(" * 30 + "1" + " for a in age)" * 30, "3,000,000 terms"),
    ],
)
def test_a_refusal_names_its_cause(old, new, message):
    assert message in refusal(SIR.replace(old, new))


def test_strata_are_counted_before_they_are_expanded():
    wide = SIR.replace('["young", "old"]', "1000").replace("[1, 2]", "1")
    assert "300,000 entries" in refusal(wide.replace("w[age]", "w[age, age, age, age]"))
    assert "limit is 2,048" in refusal(wide.replace("S = 0.99", '"S[age, age]" = 1'))


def test_definitions_that_double_or_chain_stay_small():
    doubling = "".join(f'd{n} = "d{n + 1}*sin(d{n + 1})"\n' for n in range(1500)) + 'd1500 = "I"\n'
    model = parse_model(SIR.replace('flow = "beta*S*I"', doubling + 'flow = "d0"'))
    assert len(model.definitions) == 1502
    assert len(describe(model)) < 200_000


def test_the_deepest_formula_that_is_allowed_is_read_and_shown():
    nested = "where(t < 1, S, 1 + I*" * 98 + "I" + ")" * 98
    assert "Control law" in describe(parse_model(SIR.replace("beta*S*I", nested)))


def test_control_characters_do_not_reach_the_terminal():
    assert "\x1b" not in refusal(SIR.replace("beta*S*I", "\\u001b[2J") + "\x1b[2J")


PIECES = [*"SIut()[]{}+-*/^<>=,.'\"#\n\\ 019eβ²−", "sum(", "where(", "min(", " for a in age", "w["]
PIECES += ["age", "old", "age-1", " and ", " if ", "integral(", "final(", "flow", "inf", "1e999"]
FRAGMENTS = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12).map("".join)
VALUES = st.recursive(
    st.sampled_from(
        ["1", "-1", "0", "inf", "true", '"S"', '"w[age]"', '""', "2024-01-01", '"step"']
    ),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(
            st.sampled_from(
                ["max", "period", "table", "times", "values", "interpolation", "old", "I"]
            ),
            inner,
            max_size=3,
        ).map(lambda table: "{" + ", ".join(f"{k} = {v}" for k, v in table.items()) + "}")
    ),
    max_leaves=6,
)


def accepted_or_refused(text):
    with contextlib.suppress(InputError):
        model = parse_model(text)
        assert set(model.states) == set(parse_model(model.text).states)
        assert model.name in describe(model) or not model.name.isprintable()


@SEEDED
@given(st.text())
def test_any_text_gives_a_model_or_a_refusal(text):
    accepted_or_refused(text)


@SEEDED
@given(st.integers(0, len(SIR)), st.integers(0, 6), FRAGMENTS)
def test_any_edit_gives_a_model_or_a_refusal(start, length, fragment):
    accepted_or_refused(SIR[:start] + fragment + SIR[start + length :])


@SEEDED
@given(st.sampled_from(["beta*S*I", "I + u^2", "peak(I)", "I <= 1", "w[age]"]), FRAGMENTS)
def test_any_formula_gives_a_model_or_a_refusal(old, fragment):
    accepted_or_refused(SIR.replace(old, fragment))


@SEEDED
@given(st.sampled_from(SIR.splitlines()), VALUES)
def test_any_value_gives_a_model_or_a_refusal(line, value):
    accepted_or_refused(SIR.replace(line, f"{line.partition(' = ')[0].strip('[]')} = {value}"))
