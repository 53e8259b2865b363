"""Models of many groups, whose states are held in memory and whose contact sums are loops."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import episweep as es
from bench.designs import age_model
from episweep_engine import Settings
from episweep_engine.solving import Run
from solver.kit import all_ok, approx, model_of, optimize, scipy_run, simulate

GROUPS = 17
RANDOM = np.random.default_rng(0)
HOME, SCHOOL = RANDOM.uniform(0.1, 1, (2, GROUPS, GROUPS)).round(3) / GROUPS
SIZES, RISKS = RANDOM.uniform(0.5, 2, (2, GROUPS)).round(3)


def mixing(force, movement="0"):
    return model_of(f"""
horizon = 80
strata.age = {GROUPS}
states = {{ "S[age]" = "N[age] - 0.001", "I[age]" = 0.001, "R[age]" = 0 }}
outputs = {{ ill = "integral(sum(I))", top = "peak(sum(I))", "left[age]" = "final(S[age])" }}
cost.running = "sum(I)"
[parameters]
"home[age, age]" = {HOME.tolist()}
"school[age, age]" = {SCHOOL.tolist()}
"N[age]" = {SIZES.tolist()}
"risk[age]" = {RISKS.tolist()}
beta = 0.5
gamma = 0.2
[definitions]
term = "1 + 0.5*cos(t/9)"
"force[age]" = "{force}"
[equations]
"S[age]" = "-force[age]*S[age]"
"I[age]" = "force[age]*S[age] - gamma*I[age] + {movement}"
"R[age]" = "gamma*I[age]"
""")


SETTINGS = "beta*sum(risk[age]*(home[age, b] + term*school[age, b])*I[b]/N[b] for b in age)"
TWO_SETTINGS = mixing(SETTINGS)


def matrix_shapes(model):
    """The shape of each matrix that a simulation's rates multiply by."""
    source = Run(model, Settings(), free=False).task.tracing.trace.source
    lines = [line for line in source.splitlines() if line.startswith("matrix_")]
    return [(line.count("), (") + 1, line.split("), (")[1].count(",") + 1) for line in lines]


def test_two_settings_agree_with_numpy():
    def rates(t, x, beta):
        S, I = x[:-1].reshape(2, GROUPS)
        new = beta * RISKS * ((HOME + (1 + 0.5 * np.cos(t / 9)) * SCHOOL) @ (I / SIZES)) * S
        return [*-new, *(new - 0.2 * I), I.sum()]

    assert matrix_shapes(TWO_SETTINGS) == [(2 * GROUPS, GROUPS)]
    result = simulate(TWO_SETTINGS, es.grid(beta=[0.1, 0.5]))
    for case, beta in enumerate([0.1, 0.5]):
        start = [*(SIZES - 0.001), *[0.001] * GROUPS, 0]
        path = solve_ivp(
            rates, (0, 80), start, args=(beta,), rtol=1e-10, atol=1e-14, dense_output=True
        )
        ill = path.sol(np.linspace(0, 80, 20_001))[GROUPS:-1].sum(axis=0)
        assert result["left"][case].values == approx(path.y[:GROUPS, -1], rel=1e-4)
        assert result["ill"][case] == approx(path.y[-1, -1], rel=1e-4)
        assert result["top"][case] == approx(ill.max(), rel=1e-4)


def test_a_case_is_the_same_whether_or_not_its_matrix_is_swept():
    entries = [HOME[1, 4], 0.3, *np.linspace(0, 0.1, 40)]
    swept = simulate(TWO_SETTINGS, xr.Dataset({"home[2, 5]": ("case", entries)}), keep=[])
    assert all_ok(swept) and len(set(swept["ill"].values)) == len(entries)
    for case, inputs in enumerate([{}, {"home[2, 5]": 0.3}]):
        alone = simulate(TWO_SETTINGS, inputs, keep=[])
        for name in alone.data_vars:
            np.testing.assert_array_equal(alone[name], swept[name][case], err_msg=name)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("force", "movement", "shapes"),
    [
        ("sum(beta*home[age, b]*I[b]/(S[b] + I[b] + R[b]) for b in age)", "0", [(17, 17)]),
        ("sum(I[b]*exp(-9*home[age, b]) for b in age)*beta/20", "0", [(17, 17)]),
        (
            "beta*sum(home[b, age]*I[b] - school[age, b]*R[b]*I[b]/9 for b in age)",
            "0",
            [(17, 17)] * 2,
        ),
        ("beta*I[age]", "sum(home[b, age]*I[b] - home[age, b]*I[age] for b in age)", [(17, 17)]),
        (
            "beta*sum(home[age, b]*sum(school[b, c]*I[c] for c in age) for b in age)",
            "0",
            [(17, 17)] * 2,
        ),
        ("beta*sum(where(b == age, 0, home[age, b])*I[b] for b in age)", "0", [(17, 17)]),
        (
            "beta*sum(where(t < 20, home[age, b], school[age, b])*I[b] for b in age)",
            "0",
            [(34, 17)],
        ),
        ("beta*sum(risk[b]*I[b] for b in age)/20", "0", []),
    ],
    ids=[
        "living",
        "formula",
        "difference",
        "travel",
        "nested",
        "no diagonal",
        "switch",
        "no matrix",
    ],
)
def test_any_form_of_mixing_agrees_with_scipy(force, movement, shapes):
    model = mixing(force, movement)
    assert matrix_shapes(model) == shapes
    result, end = simulate(model, keep=[]), scipy_run(model, {})(80)
    assert result["left"].values == approx(end[:GROUPS], rel=1e-4)
    assert result["cost"] == approx(end[3 * GROUPS], rel=1e-4)


@pytest.mark.extended
def test_regions_that_share_a_matrix_agree_with_scipy():
    model = model_of(f"""
horizon = 60
strata = {{ age = {GROUPS}, region = 12 }}
states = {{ "S[age, region]" = 1, "I[age, region]" = 0.001 }}
outputs."left[age, region]" = "final(S[age, region])"
[parameters]
"home[age, age]" = {HOME.tolist()}
"beta[region]" = {np.linspace(0.2, 0.9, 12).tolist()}
[definitions]
"new[age, region]" = "S[age, region]*sum(beta[region]*home[age, b]*I[b, region] for b in age)"
[equations]
"S[age, region]" = "-new[age, region]"
"I[age, region]" = "new[age, region] - 0.2*I[age, region]"
""")
    assert matrix_shapes(model) == [(GROUPS, GROUPS)]
    end = scipy_run(model, {})(60)[: 12 * GROUPS]
    assert simulate(model, keep=[])["left"].values.ravel() == approx(end, rel=1e-4)


@pytest.mark.extended
def test_gradients_pass_through_a_matrix():
    inputs = {"beta": 0.5, "home[2, 5]": HOME[1, 4], "N[3]": SIZES[2]}
    found = simulate(TWO_SETTINGS, gradients=list(inputs), steps=200, keep=[])["cost_gradient"]
    for slope, (name, value) in zip(found.values, inputs.items(), strict=True):
        sides = xr.Dataset({name: ("case", value + np.array([-1e-5, 1e-5]))})
        below, above = simulate(TWO_SETTINGS, sides, steps=200)["cost"].values
        assert slope == approx((above - below) / 2e-5, rel=1e-6)


def copies(count, extra):
    """Towns that never meet, so that each must do just what one would."""
    return model_of(f"""
horizon = 60
strata.town = {count}
states = {{ "S[town]" = 0.99, "E[town]" = 0, "I[town]" = 0.01 }}
parameters = {{ beta = 0.5, sigma = 0.5 }}
controls."v[town]" = {{ max = 0.05 }}
cost.running = "(sum(I) + 30*sum(v[town]^2))/{count}"
outputs."top[town]" = "peak(I[town])"
{extra}
[equations]
"S[town]" = "-(beta*I[town] + v[town])*S[town]"
"E[town]" = "beta*I[town]*S[town] - sigma*E[town]"
"I[town]" = "sigma*E[town] - 0.2*I[town]"
""")


PULSE = 'events.round = { at = 25, every = 25, set = { "S[town]" = "0.9*S[town]" } }'
TRIGGER = 'events.alarm = { when = "I[1] > 0.05", set = { "S[town]" = "0.8*S[town]" } }'
CAP = 'constraints."beds[town]" = "I[town] <= 0.03"'


@pytest.mark.extended
@pytest.mark.parametrize(
    ("run", "extra", "inputs", "keywords"),
    [
        (simulate, TRIGGER, {}, {}),
        (simulate, TRIGGER, {}, {"gradients": ["beta"]}),
        (simulate, PULSE, {"sigma": 1e5}, {}),
        (optimize, PULSE, {}, {"keep": ["I", "adjoint_S"], "starts": 1}),
        (optimize, CAP, {}, {"starts": 1}),
    ],
    ids=["trigger", "gradient", "stiff", "optimum", "cap"],
)
def test_many_towns_apart_each_do_what_one_does(run, extra, inputs, keywords):
    """One town's states are held in registers, and those of many are not."""
    one, many = (
        run(copies(count, extra), inputs, **{"keep": ["I"]} | keywords) for count in (1, 48)
    )
    assert all_ok(one) and all_ok(many)
    for name in {"cost", "cost_gradient", "top"} & set(one):
        assert many[name].values == approx(np.broadcast_to(one[name], many[name].shape), rel=2e-4)
    assert np.abs(many["I"].values - one["I"].values).max() < 1e-3 * one["I"].max()


@pytest.mark.extended
def test_the_code_for_a_model_does_not_grow_with_its_matrix():
    models = [es.parse_model(age_model(groups)) for groups in (20, 40)]
    sources = [Run(each, Settings(), free=False).task.tracing.trace.source for each in models]
    assert sources[1].count("\n") < 2.1 * sources[0].count("\n")
