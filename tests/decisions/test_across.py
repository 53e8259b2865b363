"""One policy for many draws, against CasADi, finite differences and replays."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import episweep as es
from bench.tuned import optimize_with
from decisions.kit import EIGHT, FEATURES, LIMITED, PEAKED, PLAIN, SIR, across, by_casadi, draws_of
from episweep_engine.runtime.tuning import SequentialTuning, Tuning
from solver.kit import optimize, scipy_run, simulate, statuses

REFERENCE = FEATURES["policy"]
CAPPED, WITH_PEAK = es.parse_model(LIMITED), es.parse_model(PEAKED)
MIDDLES = 7 + 14 * np.arange(6)


def draw_statuses(result):
    return [es.Status(code).meaning for code in result["draw_status"].values]


@pytest.mark.parametrize(("risk", "key"), [(None, "least_mean"), (0.75, "least_cvar")])
def test_the_reference_policies(risk, key):
    found, known = across(PLAIN, EIGHT, risk=risk), REFERENCE[key]
    assert statuses(found) == ["ok"]
    assert_allclose(found["objective"], known["value"], rtol=1e-5)
    assert_allclose(found["cost"], known["cost_of_each_pair"], rtol=1e-4)
    assert_allclose(found["u"].sel(time=[10, 25, 50, 75]), known["u_at_10_25_50_75"], atol=2e-4)
    dims = {name: found[name].dims for name in ("objective", "u", "cost", "I")}
    assert dims == {"objective": (), "u": ("time",), "cost": ("sample",), "I": ("sample", "time")}


def test_the_value_of_knowing_the_draw():
    evpi = across(PLAIN, EIGHT)["objective"] - optimize(PLAIN, EIGHT)["cost"].mean()
    assert_allclose(evpi, REFERENCE["evpi"], rtol=1e-3)


@pytest.mark.parametrize("risk", [0, 0.3, 0.8, 0.95, 0.999999])
def test_a_tail_counts_part_of_a_draw_and_is_never_beaten_by_the_mean_policy(risk):
    def tail(costs):
        values = np.repeat(np.sort(costs.values), 100)
        return values[min(round(risk * len(values)), len(values) - 1) :].mean()

    found = across(PLAIN, EIGHT, risk=risk)
    assert_allclose(found["objective"], tail(found["cost"]), rtol=1e-9)
    assert found["objective"] <= tail(across(PLAIN, EIGHT)["cost"]) * (1 + 1e-6)


def test_the_worst_draw_alone_gets_its_own_optimum():
    worst = optimize(PLAIN, EIGHT)["cost"].max()
    assert_allclose(across(PLAIN, EIGHT, risk=0.99)["objective"], worst, rtol=1e-4)


@pytest.mark.parametrize("count", [1, 3])
def test_draws_that_are_alike_give_the_plain_optimum(count):
    found = across(PLAIN, xr.Dataset({"beta": ("sample", [0.4] * count)}))
    assert_allclose(found["cost"], [optimize(PLAIN, {"beta": 0.4})["cost"]] * count, rtol=1e-4)


def test_a_gain_has_its_worst_tail_at_the_bottom():
    text = SIR.replace('running = "I + 0.5*w*u^2"', 'maximize = true, running = "-(I + 0.5*w*u^2)"')
    found = across(es.parse_model(text), EIGHT, risk=0.75)
    assert_allclose(found["objective"], -REFERENCE["least_cvar"]["value"], rtol=1e-5)


def test_the_policy_replays_on_its_own_draws_and_on_fresh_ones():
    found = across(PLAIN, EIGHT, times=1001)
    assert_allclose(simulate(PLAIN, EIGHT, schedule=found)["cost"], found["cost"], rtol=1e-4)
    fresh = simulate(PLAIN, es.sample({"beta": (0.2, 0.6)}, 5), schedule=found)
    assert set(statuses(fresh)) == {"ok"}


def test_fixed_steps_starts_and_a_guess():
    best = REFERENCE["least_mean"]["value"]
    for keywords in ({"steps": 200}, {"starts": 1}, {"guess": {"u": 0.1}}, {"rtol": 1e-6}):
        assert_allclose(across(PLAIN, EIGHT, **keywords)["objective"], best, rtol=1e-5)


@pytest.mark.parametrize("risk", [None, 0.6])
def test_constraints_periods_strata_and_pulses_against_casadi(risk):
    draws = draws_of(5)
    found = across(CAPPED, draws.assign(beds=0.085), risk=risk, times=MIDDLES)
    objective, costs, controls = by_casadi(draws, risk, beds=0.085)
    assert statuses(found) == ["ok"]
    assert_allclose(found["objective"], objective, rtol=2e-4)
    assert_allclose(found["cost"], costs, rtol=2e-3)
    assert_allclose(found["u"], controls, atol=1e-2)
    assert found["cap_slack"].min() > -1e-4 * 0.085 and found["cap_price"] > 0
    assert found["left"].dims == ("sample", "age") and found["u"].dims == ("age", "time")


@pytest.mark.parametrize("risk", [None, 0.6])
def test_each_draw_pays_for_its_own_peak(risk):
    draws = draws_of(5)
    found = across(WITH_PEAK, draws, risk=risk)
    objective, costs, _ = by_casadi(draws, risk, peak=40)
    assert_allclose(found["objective"], objective, rtol=2e-4)
    assert_allclose(found["cost"], costs, rtol=2e-3)


@pytest.mark.parametrize("model", [CAPPED, WITH_PEAK], ids=["cap", "peak"])
def test_rows_for_only_some_draws_of_the_tail_lead_to_the_same_policy(model):
    design = draws_of(43, seed=1).assign({"beds": 0.1})
    every, some = (
        optimize_with(tuning, model, design, across="sample", risk=0.6, starts=2)["objective"]
        for tuning in (Tuning(sqp=SequentialTuning(max_kinked_draws=count)) for count in (43, 12))
    )
    assert_allclose(some, every, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "risk"), [(CAPPED, None), (CAPPED, 0.6), (WITH_PEAK, None), (WITH_PEAK, 0.6)]
)
def test_gradients_and_prices_against_finite_differences(model, risk):
    design = draws_of(5).assign(beds=0.085, budget=40.0, **{"u_max[old]": 0.3})
    design["day"] = design["day"] + np.arange(1, 6) / 7
    names = ["beta", "day", "budget", "u_max[old]", *["beds"] * (model is CAPPED)]
    found = across(model, design, risk=risk, gradients=names, keep=[], rtol=1e-5)
    assert found["cost_gradient"].dims == ("input",)
    for name in names:
        step = 0.05 if name == "day" else 3e-3 * float(design[name].mean())
        ends = [
            across(model, design.assign({name: design[name] + by}), risk=risk, keep=[], rtol=1e-5)
            for by in (-step, step)
        ]
        slope = float(ends[1]["objective"] - ends[0]["objective"]) / (2 * step)
        assert abs(slope) > 1e-4
        assert_allclose(found["cost_gradient"].sel(input=name), slope, rtol=2e-2, err_msg=name)
        if price := {"budget": "spend_price", "beds": "cap_price"}.get(name):
            assert_allclose(found[price], -slope, rtol=2e-2)


def test_the_tightest_bounds_of_the_draws_hold():
    found = across(PLAIN, EIGHT.assign(u_max=("sample", np.linspace(0.1, 0.8, 8))))
    assert_allclose(found["cost"], across(PLAIN, EIGHT.assign(u_max=0.1))["cost"], rtol=1e-4)
    assert found["u"].max() == 0.1
    apart = EIGHT.assign(u_min=("sample", [0.5] + [0] * 7), u_max=("sample", [0.8] + [0.2] * 7))
    with pytest.raises(es.InputError, match="no value of u is within the bounds of every draw"):
        across(PLAIN, apart)
    apart["u_min"] = apart["u_min"] * xr.DataArray([0, 1], dims="floor")
    assert statuses(across(PLAIN, apart)) == ["ok", "invalid_input"]


@pytest.mark.extended
def test_decisions_at_a_trigger_are_shared_by_their_count_and_replay():
    model = es.parse_model("""
        name = "culls"
        horizon = 50
        states = { I = 1 }
        parameters = { r = 0.1 }
        controls = { p = { min = 0.3, max = 0.95 } }
        equations = { I = "r*I" }
        events.cull = { when = "I > 10", set = { I = "(1 - p)*I" }, cost = "100*p^2" }
        cost = { running = "I" }
    """)
    rates = np.array([0.05, 0.055])
    found = across(model, {"r": rates}, across="r", starts=2)
    shares = np.linspace(0.3, 0.95, 651)[:, None]
    # Each draw is culled once, whatever the share.
    left = 50 - np.log(10) / rates
    costs = (9 + 10 * (1 - shares) * np.expm1(rates * left)) / rates + 100 * shares**2
    once = (1 - shares[:, 0]) * np.exp(rates * left).max() < 1
    assert found["p"].dims == ("r", "time")
    assert found["objective"] <= costs[once].mean(axis=1).min() * (1 + 1e-4)
    again = simulate(model, {"r": rates}, schedule=found)
    assert again["cost"].values == pytest.approx(found["cost"].values, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [("I_0", -1, "negative_start"), ("leak", 0.05, "negative"), ("gamma", -30, "non_finite")],
)
@pytest.mark.parametrize("risk", [None, 0.5])
def test_a_draw_that_fails_is_named_and_takes_the_policy_with_it(name, value, status, risk):
    usual = EIGHT.get(name, PLAIN.inputs[name].value)
    design = EIGHT.assign({name: xr.where(EIGHT["sample"] == 5, value, usual)})
    with pytest.warns(UserWarning, match="draw_status"):
        found = across(PLAIN, design, risk=risk, progress=True)
    assert statuses(found) == [status]
    assert draw_statuses(found) == ["ok"] * 5 + [status] + ["ok"] * 2
    assert all(found[each].isnull().all() for each in ("objective", "cost", "u", "I"))


def test_draws_that_cannot_start_each_say_why():
    design = EIGHT.isel(sample=[0, 1, 2]).assign(I_0=("sample", [-1, 0.01, 0.01]))
    found = across(
        PLAIN, design.assign(u_min=xr.DataArray([[0, 0, 0.9], [0] * 3], dims=("x", "sample")))
    )
    assert draw_statuses(found.isel(x=0)) == ["negative_start", "ok", "invalid_input"]


def test_a_limit_that_one_draw_cannot_meet_is_infeasible():
    design = draws_of(3).assign(beds=("sample", [0.5, 0.005, 0.5]), budget=1000)
    found = across(CAPPED, design, starts=2)
    assert statuses(found) == ["infeasible"] and draw_statuses(found) == ["ok", "infeasible", "ok"]
    assert (found["cap_slack"] < 0).values.tolist() == [False, True, False]


def test_one_stiff_draw_takes_them_all_to_the_implicit_method():
    design = xr.Dataset({"gamma": ("sample", [0.1, 2000.0, 0.15])})
    found = across(PLAIN, design.assign(u_min=0.2, u_max=0.2))
    assert statuses(found) == ["ok"] and found["steps"] < 5000
    for gamma, cost in zip(design["gamma"].values, found["cost"].values, strict=True):
        run = scipy_run(PLAIN, {"gamma": gamma, "u_baseline": 0.2}, "Radau")
        assert_allclose(cost, run(100)[2], rtol=1e-4)


@pytest.mark.parametrize(
    ("design", "keywords", "message"),
    [
        (EIGHT, {"across": "samples"}, "no dimension 'samples'. Did you mean 'sample'"),
        ({}, {}, "no dimension 'sample'. Give a sample"),
        (EIGHT, {"across": ["sample"]}, "name of one dimension"),
        (EIGHT, {"across": None, "risk": 0.9}, "risk needs the draws"),
        *((EIGHT, {"risk": each}, "from 0 to under 1") for each in (1, 90, -0.1, "high", np.nan)),
        (EIGHT.assign(horizon=100 * EIGHT["beta"]), {}, "horizon differs along 'sample'"),
    ],
)
def test_mistakes(design, keywords, message):
    with pytest.raises(es.InputError, match=message):
        across(PLAIN, design, **keywords)


def test_only_optimize_takes_it():
    with pytest.raises(es.InputError, match="across applies to optimize"):
        es.simulate(PLAIN, EIGHT, across="sample")
