"""The report's sentences, against closed forms and plain xarray."""

import re

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.report import focus
from episweep.report.influence import influences
from episweep.report.policy import _turns, moment
from episweep.report.survey import Survey
from report.kit import captions_in, findings_in, markup_of, words

QUIET = {"progress": False}
# A dose at time t spares 100 - t days of risk and costs `price`, so u is at its bound until
# T = min(100 - price, stock/u_max), and the cost is 10,000 - u_max*T*(100 - price - T/2).
DOSES = """
name = "doses"
time_unit = "day"
horizon = 100
states = { S = 100, idle = 7 }
parameters = { price = 40, stock = 1000 }
controls = { u = { max = 1 }, waste = { max = 1 } }
equations = { S = "-u", idle = "0" }
cost.running = "S + price*u + 5*waste"
outputs = { left = "final(S)", most = "peak(S)" }
constraints.supply = "integral(u) <= stock"
labels = { S = "At risk", u = "Vaccination", supply = "Vaccine", price = "Price of a dose" }
units = { u = "doses a day", supply = "doses", cost = "euros" }
"""


def solved(inputs=None, text=DOSES, **keywords):
    return es.optimize(es.parse_model(text), inputs, **QUIET, **keywords)


def test_the_findings_of_a_sweep_are_the_closed_form(tmp_path):
    price, bound = xr.broadcast(*es.grid(price=[20, 40, 60], u_max=[0.2, 0.5, 0.8]).coords.values())
    markup = markup_of(
        solved({"price": [20, 40, 60], "u_max": [0.2, 0.5, 0.8], "S_0": [100, -1]}), tmp_path
    )
    found, cost = findings_in(markup), 10_000 - bound * (100 - price) ** 2 / 2
    policy = "Vaccination: at its upper bound of 0.8 doses a day until day 60, then off"
    assert re.fullmatch(f"{policy} until the end. waste is not used.", found["The best policy"])
    assert "no control, cost falls by 14%, from 10,000 to 8,560 euros" in found["What it saves"]
    assert "In all 9 ok cases it falls by 1.6% to 26%" in found["What it saves"]
    assert "left: falls by 48%, from 100 to 52. most: stays at 100." in found["What it saves"]
    shares = {
        dim: float(cost.mean(other).var() / cost.var())
        for dim, other in (("price", "u_max"), ("u_max", "price"))
    }
    assert found["What matters most"].startswith(
        f"Price of a dose (price) explains {shares['price']:.0%}"
    )
    assert (
        "from 20 to 60, the mean cost goes from 8,400 to 9,600 euros" in found["What matters most"]
    )
    assert f"(u_max) explains {shares['u_max']:.0%}" in found["What matters most"]
    assert found["Worth relaxing"] == (
        "Vaccination, upper bound (u_max), now 0.8 doses a day: 1% more room lowers cost by about "
        "14 euros (0.17%)."
    )
    assert found["Flagged"].startswith("9 of 18 cases (50%) failed")
    assert "9 negative_start, with At risk, initial value = -1." in found["Flagged"]
    captions = captions_in(markup)
    assert captions[:2] == [
        "The best policy, and its bounds.",
        "The epidemic with the best policy and without it.",
    ]
    assert not any(each.startswith("most") for each in captions), "a flat result has no map"
    assert markup.index('id="findings"') < markup.index("<figure") < markup.index("<table")


def test_what_is_unused_or_still_has_no_panel(tmp_path, monkeypatch):
    drawn = []
    for name in ("controls", "trajectories"):
        real = getattr(es.plot, name)
        monkeypatch.setattr(
            es.plot,
            name,
            lambda ds, names, real=real, **more: drawn.append(names) or real(ds, names, **more),
        )
    markup_of(solved({"price": [20, 40]}), tmp_path)
    assert drawn == [["u"], ["S"]]


def test_a_limit_that_binds_is_priced_and_one_case_has_elasticities(tmp_path):
    found = findings_in(markup_of(solved({"stock": 20}), tmp_path))
    # The 20th dose spares 80 days and costs 40. More speed gains stock^2/2 for each unit of u_max.
    assert found["Worth relaxing"].startswith(
        "Vaccine (supply), now 20 doses: 1% more room lowers cost by about 8 euros (0.089%). "
        "That is 40 euros for each unit. Vaccination, upper bound (u_max), now 1 doses a day: "
        "1% more room lowers cost by about 2 euros (0.022%). That holds only if it can go past 1."
    )
    assert "changes most with: At risk, initial value (S_0), +1.11%" in found["What matters most"]


def test_a_maximum_gains_and_a_baseline_that_breaks_a_limit_is_named(tmp_path):
    text = DOSES.replace(
        '"S + price*u + 5*waste"', '"-S - price*u - 5*waste"\ncost.maximize = true'
    )
    found = findings_in(markup_of(solved({"stock": 20, "u_baseline": 0.5}, text), tmp_path))
    assert "at its baseline, cost rises from -9,500 to -9,000 euros" in found["What it gains"]
    assert "breaks a limit which the policy keeps: Vaccine" in found["What it gains"]
    assert "1% more room raises cost by about 8 euros" in found["Worth relaxing"]


def test_kept_trajectories_are_drawn_and_a_changed_result_is_not_trusted(tmp_path, monkeypatch):
    text = DOSES.replace("price*u", "price*u^2").replace("S = 100", "S = 1000")
    design = {"price": [20, 40], "u_max": [3, 4]}
    ds, kinds, real = solved(design, text, keep="all"), [], focus.solve
    monkeypatch.setattr(
        focus, "solve", lambda kind, *rest: kinds.append(kind.name) or real(kind, *rest)
    )
    weak = ds.assign(u=ds["u"].copy(data=ds["u"].values / 2))
    # The optimum is u = (100 - t)/(2*price).
    assert (
        "falling from 0.625 doses a day"
        in findings_in(markup_of(weak, tmp_path))["The best policy"]
    )
    assert "optimize" not in kinds
    ds = solved({"price": [20, 40], "stock": [20, 30]}, keep="all")
    found = findings_in(markup_of(ds.assign(cost=ds["cost"] * 2), tmp_path))
    assert "costs 8650, but the result has 17300" in found["Caution"]
    lost = solved({"price": [20, 40], "stock": [20, 30]}).sel(price=20, drop=True)
    found = findings_in(markup_of(lost, tmp_path))
    assert "without drop=True" in found["Caution"] and "The best policy" not in found


def test_the_case_shown_is_ok_and_of_the_best_strategy(tmp_path):
    model = es.parse_model(DOSES)
    design = xr.merge([es.strategies(model, [[], ["waste"], ["u"]]), es.grid(price=[10, 35, 90])])
    ds = solved(design)
    ds["status"].loc[{"price": 35}] = es.Status.UNCONVERGED
    markup = markup_of(ds, tmp_path)
    assert (
        "Of the 3 strategies, the best is u (Vaccination)."
        in findings_in(markup)["The best policy"]
    )
    assert re.search(r"The case shown .*strategy = u; Price of a dose = (10|90)\.", words(markup))


def test_a_shared_policy_is_compared_on_average(tmp_path):
    ds = solved({"price": xr.DataArray([20, 40, 60], dims="sample")}, across="sample")
    found = findings_in(markup_of(ds, tmp_path))
    assert "One policy serves all 3 draws" in found["The best policy"]
    assert "from 10,000 to 8,200 euros on average over the draws" in found["What it saves"]


def test_strata_are_ranked_and_pulses_are_listed(tmp_path):
    ds = es.optimize("measles_ages", **QUIET)
    markup, means = markup_of(ds, tmp_path), ds["v"].mean("time").to_series().sort_values()
    assert f"day): {means.index[-1]} 0.003" in findings_in(markup)["The best policy"]
    assert f"None goes to {means.index[0]}" in findings_in(markup)["The best policy"]
    assert "Vaccination: who gets what, and when." in captions_in(markup)
    ds = es.optimize("measles_seasonal", keep="coverage", times=[0.8, 2.8, 4.8, 6.8], **QUIET)
    told = findings_in(markup_of(ds, tmp_path))["The best policy"]
    pairs = np.array(re.findall(r"([\d.]+) at year (\d\.\d)", told), float)
    np.testing.assert_allclose(pairs.T, [ds["coverage"], ds["time"]], atol=1e-3)


def test_a_threshold_says_where_infection_can_invade(tmp_path):
    design = es.grid(beta=np.linspace(0.1, 1, 10), rI=[0.1, 0.2])
    ds = es.threshold("sveitr", design, endemic=False, **QUIET)
    told = findings_in(markup_of(ds, tmp_path))["The result"]
    assert f"in {float((ds['R0'] > 1).mean()):.0%} of the ok cases" in told


def test_shares_of_a_sample_are_its_first_order_sobol_indices():
    """The function of Ishigami and Homma, whose second input acts by no monotone rule."""
    design = es.sample(dict.fromkeys(["beta", "rI", "rT"], (-np.pi, np.pi)), 8000)
    ds = es.simulate("sveitr", design, compute=False)[["status"]]
    a, b, c = (design[name] for name in ("beta", "rI", "rT"))
    cost = np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)
    ds = ds.assign(cost=cost, status=xr.ones_like(cost, "u1"))
    shares = {each.name: each.share for each in influences(ds, Survey(ds, "cost"))}
    assert shares == pytest.approx({"beta": 0.3139, "rI": 0.4424, "rT": 0}, abs=0.03)


def test_turns_are_the_peaks_and_troughs_that_stand_out():
    t, random = np.linspace(0, 1, 401), np.random.default_rng(0)
    for waves in range(1, 6):
        values = np.sin(np.pi * waves * t) + random.uniform(-0.02, 0.02, t.size)
        turns = t[_turns(values, 0.2)]
        np.testing.assert_allclose(turns, [0, *((np.arange(waves) + 0.5) / waves), 1], atol=0.08)


@pytest.mark.parametrize("keywords", [{}, {"times": 101}, {"keep": ()}])
def test_an_early_switch_in_a_long_run_is_dated_however_it_was_kept(keywords, tmp_path):
    ds = solved({"horizon": 3650, "stock": 13, "price": 0}, **keywords)
    told = findings_in(markup_of(ds, tmp_path))["The best policy"]
    assert float(re.search(r"until day ([\d.]+)", told)[1]) == pytest.approx(13, rel=0.02)


def test_a_moment_is_the_roundest_time_that_is_possible():
    time = xr.DataArray(0, attrs={"units": "days"})
    told = [moment(time, *each) for each in ((49.95, 50.1), (10.1, 10.3), (1480, 1560), (0, 0))]
    assert told == ["day 50", "day 10.2", "day 1,500", "day 0"]


def test_a_swept_horizon_is_counted_in_days(tmp_path):
    ds = es.simulate(es.parse_model(DOSES), {"horizon": [20, 30]}, **QUIET)
    told = findings_in(markup_of(ds, tmp_path))["What matters most"]
    assert "from 20 to 30 days, cost goes from 2,000 to 3,000 euros" in told


def test_an_upper_bound_of_zero_has_a_price(tmp_path):
    told = findings_in(markup_of(solved({"u_max": 0}), tmp_path))["Worth relaxing"]
    assert "now 0 doses a day: each unit of room lowers cost by about 1,800 euros" in told


def test_failures_name_the_limit_and_the_scenario_alone(tmp_path):
    named = {"usual": {"stock": 20, "price": 40}, "debt": {"stock": -5, "price": 41}}
    told = findings_in(markup_of(solved(es.scenarios(named)), tmp_path))["Flagged"]
    assert "1 infeasible, with scenario = debt. " in told
    assert "(supply_slack) is as low as -5 doses" in told


def test_a_dimension_with_no_labels_is_a_table_and_where_selects(tmp_path):
    design = {"price": xr.DataArray([20, 40, 60], dims="row")}
    ds = solved(design | {"u_max": xr.DataArray([0.2, 0.9, 0.5], dims="row")})
    text = words(markup_of(ds.where(ds["price"] > 30, drop=True), tmp_path))
    assert "Price of a dose = 40; Vaccination, upper bound = 0.9" in text
    assert "row explains" not in text and "'row'" in text
    with pytest.raises(es.InputError, match="masked out"):
        markup_of(ds.where(ds["price"] > 30), tmp_path)


def shares_of(design, formula, is_ok=True):
    ds = es.simulate("sveitr", design, compute=False)[["status"]]
    cost = formula(design).broadcast_like(ds["status"].copy(data=np.ones(ds["status"].shape)))
    ds = ds.assign(cost=cost.where(is_ok), status=xr.where(cost.notnull() & is_ok, 1, 7))
    return {each.name: each for each in influences(ds, Survey(ds, "cost"))}


@pytest.mark.parametrize("seed", range(5))
def test_a_small_sample_gives_no_input_credit_for_chance(seed):
    design = es.sample(dict.fromkeys(["beta", "rI", "rT"], (0, 1)), 30, seed=seed)
    found = shares_of(design, lambda x: 3 * x["beta"] + x["rI"])
    shares = {name: each.share for name, each in found.items()}
    assert shares == pytest.approx({"beta": 0.9, "rI": 0.1, "rT": 0}, abs=0.02)


def test_holes_in_a_grid_give_no_credit_and_inputs_that_vary_together_say_so():
    grid = es.grid(beta=[0.1, 0.5, 0.9], rI=[0.1, 0.2, 0.3])
    found = shares_of(grid, lambda x: 1 / x["beta"], (grid["beta"] > 0.1) | (grid["rI"] > 0.2))
    assert found["beta"].share > 0.999 and found["rI"].share < 1e-3
    design = es.sample({"beta": (0, 1)}, 50)
    found = shares_of(design.assign_coords(rI=design["beta"] ** 2), lambda x: x["beta"])
    assert all(each.is_shared and each.share > 0.99 for each in found.values()) and len(found) == 2
