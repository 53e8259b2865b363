"""Pulses, bands, kinks and empty pools, which a step could pass over or break on."""

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

from bench import random_models
from solver.kit import all_ok, approx, model_of, optimize, simulate, slope_of


@pytest.mark.parametrize(
    "seed", [*range(9, 13), *(pytest.param(each, marks=pytest.mark.extended) for each in range(9))]
)
def test_random_models_agree_with_scipy(seed):
    _, _, statuses, errors = random_models.errors(seed, 6)
    assert set(statuses) == {"ok"} and errors.max() < 3e-4


# S falls in a straight line, so each output has a closed form.
STRAIGHT = model_of("""
horizon = 100
states = { S = 1, rung = 0 }
parameters = { level = 0.437, d = 1e-4, speed = 0.01 }
equations = { S = "-speed*(t + 50)/100" }
events.bell = { when = "abs(S - level) < d", set = { rung = "rung + 1" } }
cost.running = "max(0, 1 - abs(S - level)/d)"

[outputs]
band = "integral(where((S - level)^2 < d^2, 1, 0))"
bell = "integral(exp(-((S - level)/d)^2))"
rings = "final(rung)"
top = "peak(min(1 - S, 3*S))"
when = "peak_time(min(1 - S, 3*S))"
""")


def time_at(S, speed=0.01):
    return -50 + np.sqrt(2500 + 200 * (1 - S) / speed)


def test_a_band_of_any_width_is_seen():
    widths = np.array([1e-3, 1e-5, 1e-7])
    result = simulate(STRAIGHT, {"d": widths, "speed": 0.009})
    stay = time_at(0.437 - widths, 0.009) - time_at(0.437 + widths, 0.009)
    assert all_ok(result) and result["rings"].values.tolist() == [1, 1, 1]
    assert result["band"].values == approx(stay, rel=1e-4)
    assert result["cost"].values == approx(stay / 2, rel=1e-4)
    assert result["bell"].values == approx(stay * np.sqrt(np.pi) / 2, rel=1e-4)
    assert result["top"].values == approx([0.75] * 3, rel=1e-8)
    assert result["when"].values == approx([time_at(0.25, 0.009)] * 3, rel=1e-8)


@pytest.mark.extended
def test_even_steps_go_on_halving_until_they_resolve_a_pulse_in_the_states():
    result = simulate(STRAIGHT, {"speed": 0.009}, gradients="level")

    def area(level):
        return (time_at(level - 1e-4, 0.009) - time_at(level + 1e-4, 0.009)) / 2

    assert result["bell"].item() == approx(area(0.437) * np.sqrt(np.pi), rel=1e-4)
    assert result["cost_gradient"].item() == approx(slope_of(area, 0.437, 1e-3), rel=1e-3)


@pytest.mark.extended
def test_an_optimum_meets_a_brief_pulse_and_finds_a_peak_at_a_kink():
    model = model_of("""
horizon = 100
states = { x = 0 }
parameters = { a = 61.7, w = 0.01 }
controls.u = { max = 5, period = "horizon" }
definitions.late = "max(0, t - a)/w"
equations.x = "late*exp(-late)/w"
cost = { running = "u^2/100", terminal = "-2*u*x" }
outputs.top = "peak(min(x, 1 - x))"
""")
    result = optimize(model)
    assert result["cost"].item() == approx(-1, rel=1e-4) and result["u"][0] == approx(1, rel=1e-3)
    assert result["top"].item() == approx(0.5, rel=1e-6)


POOL = """
horizon = 300
states = { S = 999000, I = 1000, R = 0, V = 0, wasted = 0 }
parameters = { doses = 5000, beta = 0.15 }
definitions = { give = "GIVE" }
outputs = { vaccinated = "final(V)", spent = "final(wasted)" }

[equations]
S = "-beta*S*I/1e6 - give*S"
I = "beta*S*I/1e6 - 0.1*I"
R = "0.1*I - give*R"
V = "give*(S + R)"
wasted = "give*R"
"""
OTHER_GUARDS = [
    "where(S + R <= 1e-9, 0, doses/(S + R))",
    "doses/max(S + R, 1e-9)",
    "doses/(S + R + 1e-9)",
    "doses/(1 + (S + R))",
]


@pytest.mark.parametrize(
    "give",
    [
        "where(S + R > 0, doses/(R + S), 0)",
        *(pytest.param(each, marks=pytest.mark.extended) for each in OTHER_GUARDS),
    ],
)
def test_a_pool_is_shared_out_until_it_is_empty(give):
    model = model_of(POOL.replace("GIVE", give))
    doses, betas, times = [3000, 5000, 20000], [0.15, 0.4], [40, 100, 300]
    result = simulate(model, {"doses": doses, "beta": betas}, keep=["V", "S"], times=times)
    assert all_ok(result)
    for rate, beta in ((rate, beta) for rate in doses for beta in betas):

        def rates(t, x, rate=rate, beta=beta):
            S, I, R = x[:3]
            new = beta * S * I / 1e6
            each = rate / (S + R + 1 if "1 +" in give else max(S + R, 1e-3))
            return [-new - each * S, new - 0.1 * I, 0.1 * I - each * R, each * (S + R), each * R]

        start, case = [999000, 1000, 0, 0, 0], result.sel(doses=rate, beta=beta)
        right = solve_ivp(rates, (0, 300), start, "Radau", times, rtol=1e-9, atol=1e-9).y
        assert case["V"].values == approx(right[3], rel=1e-4)
        assert case["S"].values == approx(right[0], rel=1e-4, abs=1e-2)
        assert case["spent"].item() == approx(right[4, -1], rel=1e-4)


@pytest.mark.extended
def test_a_guard_changes_nothing_while_no_pool_runs_out():
    """A and B only decay, I is always empty, and x is rightly negative."""
    model = model_of("""
horizon = 60
signed = ["x"]
states = { A = 1, B = 1, I = 0, x = -0.5 }
definitions = { share = "where(A + B > 0, B/(A + B), 0)", care = "2/(1 + I)", pull = "x/(1 + x)" }
equations = { A = "-A", B = "-B - 0.1*share*(A + B)", I = "-care*I", x = "-pull" }
outputs = { seen = "integral(share)", cared = "integral(care)", pulled = "integral(pull)" }
""")
    result = simulate(model)
    assert result["seen"].item() == approx(10 * np.log(2 / (1 + np.exp(-6))), rel=1e-4)
    assert result["cared"].item() == approx(120) and result["pulled"] == approx(-0.5, rel=1e-4)


def test_a_kept_value_at_a_steps_own_time_is_that_steps():
    months = [k / 12 for k in range(12)]
    model = model_of(f"""
horizon = 1
states = {{ S = 1 }}
controls.u = {{ max = 12, period = "1/12" }}
parameters.c = {{ times = {months}, values = {[*range(12)]}, interpolation = "step" }}
equations.S = "-0.01*c*S"
cost.running = "(u - c)^2"

[definitions]
table = "c"
month = "floor(12*t)"
winter = "where(mod(t, 1/3) < 1/12, 1, 0)"
so_far = "where(t <= 5/12, 1, 0)"
""")
    kept = optimize(model, keep=["u", "table", "month", "winter", "so_far"], times=13)
    for name in "u", "table", "month":
        assert kept[name].values[:12] == approx(np.arange(12), abs=1e-3)
    assert kept["winter"].values.tolist() == [1, 0, 0, 0] * 3 + [1]
    assert kept["so_far"].values.tolist() == [1] * 6 + [0] * 7


@pytest.mark.extended
def test_a_peak_at_a_corner_in_time_takes_the_slope_of_its_own_side():
    model = model_of("""
horizon = 10
states = { x = 1 }
parameters.a = 3
equations.x = "0.1*x"
outputs.top = "peak(x*(1 - abs(t - a)/4))"
""")
    corners = np.linspace(0.1, 9.9, 50)
    assert simulate(model, {"a": corners})["top"].values == approx(np.exp(corners / 10), rel=1e-5)


@pytest.mark.extended
def test_a_branch_may_be_undefined_on_the_edge_of_its_condition():
    model = model_of("""
horizon = 100
states = { x = 0 }
parameters = { c = 30, w = 1 }
equations.x = "where(t > c, exp(-log((t - c)/w)^2)/(t - c), 0)"
outputs = { mass = "final(x)", arc = "integral(where(abs(t - c) < w, sqrt(1 - ((t - c)/w)^2), 0))" }
""")
    result = simulate(model, {"c": [13.7, 30], "w": [0.01, 0.3]})
    assert result["mass"].values == approx(np.full((2, 2), np.sqrt(np.pi)), rel=1e-4)
    assert (result["arc"] / result["w"]).values == approx(np.full((2, 2), np.pi / 2), rel=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("clock", ["t", "x"])
def test_a_root_that_reaches_zero_is_not_taken_to_have_settled_by_chance(clock):
    model = model_of(f"""
horizon = 100
states = {{ x = 0, y = 0 }}
parameters = {{ c = 50, w = 3 }}
equations = {{ x = "1", y = "max(0, 1 - (({clock} - c)/w)^2)^0.2" }}
outputs.area = "final(y)"
""")
    random = np.random.default_rng(1)
    inputs = {"c": np.sort(random.uniform(20, 80, 20)), "w": np.geomspace(0.03, 15, 20)}
    result = simulate(model, inputs)
    errors = abs(result["area"] / (result["w"] * special.beta(0.5, 1.2)) - 1)
    assert all_ok(result) and errors.max() < 3e-4 and (errors > 1e-4).mean() < 0.01


@pytest.mark.extended
def test_a_population_whose_flows_cancel_is_no_pool_that_empties():
    model = model_of("""
horizon = 730
states = { S = 300, R = 700 }
definitions = { B = "1 + 0.5*cos(2*pi*t/365)", N = "S + R + 1e-9" }
equations = { S = "B - B*S/N", R = "-B*R/N" }
outputs = { left = "final(R)" }
""")
    result = simulate(model)
    assert result["left"].item() == approx(700 * np.exp(-0.73), rel=1e-4) and result["steps"] < 999
