"""Every answer is right or flagged."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import i0

import episweep as es
from bench.designs import along_case, varied
from bench.peers.ipopt import Ipopt
from solver.kit import CONTROLLED, all_ok, approx, optimize, problem, scipy_run, simulate, statuses


def sir(*edits, add=""):
    return problem("sir_cheap_control", *edits, add=add)


@pytest.mark.parametrize("name", CONTROLLED)
def test_a_wide_sweep_converges_to_the_best_start_within_rtol(name):
    model = es.load_model(name)
    design = along_case(varied(model, 120, seed=7))
    result, tight = optimize(model, design), optimize(model, design, rtol=3e-6, starts=8)
    assert all_ok(result) and all_ok(tight)
    assert (result["error"] <= 1e-4).all() and len(np.unique(result["steps"])) > 1
    for variable in "cost", *(output.name for output in model.outputs):
        np.testing.assert_allclose(result[variable], tight[variable], rtol=1e-4)


def test_disagreeing_starts_are_recorded_and_a_guess_is_used():
    design = along_case(varied(es.load_model("two_dose"), 40))
    several, one = optimize("two_dose", design), optimize("two_dose", design, starts=1)
    trapped = one["cost"] > 1.01 * several["cost"]
    assert trapped.any() and (several["start_spread"][trapped] > 0.005).all()
    inputs = design.isel(case=int(trapped.argmax("case")))
    best = optimize("two_dose", inputs)
    assert optimize("two_dose", inputs, starts=1, guess=best)["cost"] == approx(
        best["cost"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("run", "keywords"),
    [
        (simulate, {}),
        (optimize, {}),
        (optimize, {"steps": 120}),
        (optimize, {"method": "fbs", "steps": 120}),
    ],
)
def test_an_answer_does_not_depend_on_its_neighbours(run, keywords):
    cases = varied(es.load_model("sveitr"), 37, seed=2)
    cases["horizon"] = np.linspace(30, 100, 37)
    cases["beta"][5], cases["sigma"][11] = 1e300, -0.5
    design, keywords = along_case(cases), {"keep": "I", "times": [0, 10, 45.5], **keywords}
    whole = run("sveitr", design, **keywords)
    assert statuses(whole)[5] != "ok" and statuses(whole)[11] != "ok"
    for chosen in np.random.default_rng(0).permutation(37)[:19], [11], [36]:
        part = run("sveitr", design.isel(case=chosen), workers=1, **keywords)
        for name in whole.data_vars:
            np.testing.assert_array_equal(part[name], whole[name][chosen], err_msg=name)


def test_the_averaged_sweep_is_flagged_where_it_oscillates():
    result = optimize(sir(), method="fbs")
    assert statuses(result) == ["unconverged"] and np.isnan(result["cost"])


def test_a_root_at_zero_is_right_or_flagged():
    model = sir(('"I + B', '"sqrt(I) + B'))
    result = optimize(model, {"I_0": [0, 0.01]})
    assert statuses(result) == ["non_finite", "ok"] and np.isnan(result["cost"][0])
    assert simulate(model, {"I_0": 0})["cost"] == 0


def cost_of_one_lockdown(switches):
    """The cost of u = 0.9 between two times and 0 outside them, where transmission has 1 - u^3."""

    def rates(t, y, u):
        incidence = 0.5 * (1 - u**3) * y[0] * y[1]
        return [-incidence, incidence - 0.1 * y[1], y[1] + 0.05 * u**2]

    y = [0.99, 0.01, 0]
    for u, span in zip([0, 0.9, 0], pairwise([0, *sorted(switches), 100]), strict=True):
        y = solve_ivp(rates, span, y, "DOP853", args=(u,), rtol=1e-11, atol=1e-14).y[:, -1]
    return y[2]


def test_a_stationary_point_at_the_lower_bound_is_no_trap():
    model = sir(("(1 - u)", "(1 - u^3)"))
    # The optimum jumps, and IPOPT leaves its jumps a little off their best times on any mesh.
    ours, theirs = optimize(model)["cost"], Ipopt(model, 400, first=0.95).solve({})["cost"]
    assert ours <= theirs and ours == approx(theirs, rel=1e-3)
    # In u the Hamiltonian is B/2*u^2 - c*u^3, which is least at a bound, so only the switching
    # times are unknown. They have several minima, hence the grid.
    start = min(combinations(range(0, 101, 20), 2), key=cost_of_one_lockdown)
    best = minimize(cost_of_one_lockdown, start, bounds=[(0, 100)] * 2, tol=1e-10)
    assert best.success and ours == approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("run", [simulate, optimize])
def test_a_state_that_is_drained_below_zero(run):
    model = sir(('S = "-beta', 'S = "-doses - beta'), ("B = 0.1", "B = 0.1\ndoses = 0"))
    result = run(model, {"doses": [0, 0.02]})
    assert statuses(result) == ["ok", "negative"] and np.isnan(result["cost"][1])


def test_bad_starts_and_bounds_are_named():
    model = sir(
        ("S = 0.99\nI = 0.01", 'S = "N - 3*I0"\nI = "I0"'), ("B = 0.1", "B = 0.1\nN = 500\nI0 = 1")
    )
    result = simulate(model, {"I0": [5, 495], "beta": 0.001})
    assert statuses(result) == ["ok", "negative_start"]
    assert statuses(optimize(sir(), {"u_min": [0.1, 0.95]})) == ["ok", "invalid_input"]


def test_only_the_unstable_corner_fails_and_rtol_mends_it():
    model, rates = es.load_model("sveitr"), [0.2, 1, 2.8, 5, 1e7]
    assert statuses(simulate(model, {"sigma": rates}, steps=100)) == ["ok"] * 2 + ["stiff"] * 3
    result = simulate(model, {"sigma": rates})
    methods = ["DOP853"] * 4 + ["Radau"]
    expected = [
        scipy_run(model, {"sigma": r}, m)(100.0)[6] for r, m in zip(rates, methods, strict=True)
    ]
    assert result["cost"].values == approx(expected, rel=1e-4)


def integral_of(formula, inputs=None, **keywords):
    model = es.parse_model(f"""
name = "area"
horizon = 100
signed = ["x"]
states = {{ x = 0 }}
parameters = {{ a = 10.1 }}
equations = {{ x = "{formula}" }}
outputs = {{ area = "final(x)" }}
""")
    return simulate(model, inputs, **keywords)


@pytest.mark.parametrize(
    ("formula", "area"),
    [
        ("where(t >= a, where(t < 10.4, 1, 0), 0)", 0.3),
        ("where(abs(t - a) < 1e-4, 1, 0)", 2e-4),
        ("max(0, 1 - 100*abs(t - a))", 0.01),
        ("exp(-((t - a)/0.01)^2)", 0.01 * np.sqrt(np.pi)),
        ("where(sin(2*pi*t/10) > 0.9999, 1, 0)", 100 * np.arccos(0.9999) / np.pi),
        ("exp(300*(cos(2*pi*t/3.125 - 1) - 1))", 100 * np.exp(-300) * i0(300)),
        ("where(x < a, 1, 0.25)", 10.1 + 89.9 / 4),
    ],
)
def test_pulses_and_jumps_are_not_stepped_over(formula, area):
    assert integral_of(formula)["area"] == approx(area, rel=1e-4)


def test_the_time_of_a_pulse_can_be_swept_with_fixed_steps():
    starts = [-1, 0, 10.1, 10.39, 50]
    result = integral_of("where(t >= a, where(t < 10.4, 1, 0), 0)", {"a": starts}, steps=20)
    assert result["area"].values == approx([10.4, 10.4, 0.3, 0.01, 0], rel=1e-12)


def test_growth_without_limit_and_values_that_never_settle():
    assert statuses(integral_of("1 + x^2")) == ["non_finite"]
    assert statuses(integral_of("sin(1e4*t^2)")) == ["inaccurate"]


def test_a_jump_in_a_control_is_flagged_where_an_optimum_crosses_it():
    limit = ("B = 0.1", "B = 0.1\nalarm = 0.02")
    jump = sir(('"I + B', '"where(u > alarm, 1.1*I, I) + B'), limit)
    assert statuses(optimize(jump, {"alarm": [0.3, 2]})) == ["discontinuous", "ok"]


def test_a_kink_in_the_cost_is_no_jump():
    model = sir(('"I + B', '"I + where(I > 0.005, I - 0.005, 0) + B'))
    smooth = sir(('"I + B', '"I + (I - 0.005 + sqrt((I - 0.005)^2 + 1e-10))/2 + B'))
    expected = Ipopt(smooth, 400, first=0.9).solve({})["cost"]
    assert optimize(model)["cost"] == approx(expected, rel=1e-4)


def test_a_cost_with_no_least_value_is_flagged():
    result = optimize(problem("bang_bang"), {"u_max": [2, np.inf]})
    assert statuses(result)[0] == "ok" and statuses(result)[1] in ("unconverged", "non_finite")


def test_no_infection_gives_zeros():
    result = optimize(sir(), {"I_0": 0})
    assert all_ok(result) and abs(result["cost"]) < 1e-20 and (result["I"] == 0).all()


def test_trajectories_share_a_time_axis_and_end_at_their_horizon():
    result = simulate(sir(), {"horizon": [20, 50]}, keep="I", times=[0, 20, 30, 50])
    assert np.isnan(result["I"]).values.tolist() == [[False, False, True, True], [False] * 4]
    assert result["I"][0, 1] == approx(result["I"][1, 1], rel=1e-4)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"keep": "J"}, "keep"),
        ({"gradients": ["gama"]}, "gamma"),
        ({"steps": 0}, "steps"),
        ({"starts": 1.5}, "starts"),
        ({"rtol": 0}, "rtol"),
        ({"method": "newton"}, "quasi-newton"),
    ],
)
def test_bad_settings_are_refused(keywords, words):
    with pytest.raises(es.InputError, match=words):
        optimize(sir(), **keywords)
