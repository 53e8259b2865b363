"""Problems that have an answer get it, in any units, and to `rtol` at a switch."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import episweep as es
from bench.published.catalogue import load_problems
from solver.kit import all_ok, approx, optimize, problem, simulate, statuses
from solver.test_policies import flattening_cost

PUBLISHED = load_problems()


def test_the_least_peak_in_any_units():
    """Holding I at a cap costs `flattening_cost`, so the least peak is where that is the budget."""
    model = problem(
        "flatten_the_curve",
        ("S = 0.99\nI = 0.01", 'S = "0.99*N"\nI = "0.01*N"'),
        ("beds = 0.1", "budget = 3\nN = 1\nworth = 1"),
        ("S*I", "S*I/N"),
        ("max = 0.5 }", 'max = 0.5 }\ntop = { max = "N", period = "horizon" }'),
        ('running = "u"', 'terminal = "worth*top"'),
        ("I <= beds", "I <= top"),
        add='effort = "integral(u) <= budget"\n',
    )
    sizes = {"N": [1e-6, 1.0, 1e4, 8e9], "worth": [1e-9, 1.0, 1e9], "budget": [1.5, 4.0]}
    result = optimize(model, sizes)
    assert all_ok(result)
    for budget in sizes["budget"]:
        least = brentq(lambda beds, b=budget: flattening_cost(beds) - b, 0.05, 0.15)
        shares = (result["cost"] / result["N"] / result["worth"]).sel(budget=budget)
        np.testing.assert_allclose(shares, least, rtol=1e-4)


def test_a_state_that_rests_on_zero_is_not_negative():
    """In the second case, half of the upper bound drives S so far below zero that RK4 blows up."""
    known = PUBLISHED["epirecipes_vaccine_flat"]
    model = es.load_model(known.path)
    assert optimize(model)["cost"] == approx(known.cost, rel=1e-4)
    result = optimize(model, {"beta": 0.416, "u_max": 0.079})

    def rates(t, x):
        return [-0.416 * x[0] * x[1] - 0.079, (0.416 * x[0] - 0.25) * x[1], 0.416 * x[0] * x[1]]

    def emptied(t, x):
        return x[0]

    emptied.terminal = True
    at_full_rate = solve_ivp(rates, (0, 100), [0.99, 0.01, 0], events=emptied, rtol=1e-10)
    assert result["cost"] == approx(at_full_rate.y[2, -1], rel=1e-4)
    assert abs(result["left_slack"]) < 1e-4


def peak_of_best_lockdown(beta, strength, budget):
    """One lockdown at full strength (the known optimum), whose start SciPy optimises."""

    def run(start):
        state, peak = [0.99, 0.01], 0.0
        edges = 0, start, start + budget / strength, 100
        for u, *span in zip((0, strength, 0), edges, edges[1:], strict=False):

            def rates(t, x, rate=beta * (1 - u)):
                return [-rate * x[0] * x[1], (rate * x[0] - 0.25) * x[1]]

            path = solve_ivp(
                rates, span, state, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True
            )
            state, peak = path.y[:, -1], max(peak, path.sol(np.linspace(*span, 2000))[1].max())
        return state[0], peak

    return run(brentq(lambda start: run(start + 1e-3)[0] - run(start - 1e-3)[0], 8, 28))[1]


def test_the_peak_at_a_switch_holds_to_rtol():
    model = problem("lockdown_budget", add='\n[outputs]\ntop = "peak(I)"\n')
    cases = es.sample({"beta": (0.45, 0.6), "u_max": (0.5, 0.9), "budget": (8, 18)}, 6, seed=2)
    result = optimize(model, cases)
    assert all_ok(result)
    inputs = zip(*(cases[name].values for name in ("beta", "u_max", "budget")), strict=True)
    assert result["top"].values == approx(
        [peak_of_best_lockdown(*each) for each in inputs], rel=1e-4
    )


def budgeted():
    edit = "beds = 0.1", "beds = 0.1\nbudget = 2"
    return problem("flatten_the_curve", edit, add='effort = "integral(u) <= budget"\n')


def test_a_budget_of_zero_is_met_by_doing_nothing():
    result = optimize(budgeted(), {"budget": 0.0, "beds": [0.1, 0.2]})
    assert statuses(result) == ["infeasible", "ok"] and result["cost"][1] == 0


def test_a_limit_of_zero_holds_under_very_wide_bounds():
    """At such bounds the states run wild, so they say nothing of how large a violation is."""
    model = es.load_model(PUBLISHED["epirecipes_vaccine_flat"].path)
    result = optimize(model, {"stock": 0.0, "u_max": [0.05, 1e3, 1e12]})
    assert result["cost"].values == approx([float(simulate(model)["cost"])] * 3, rel=1e-4)


def test_limits_that_cannot_both_hold_are_infeasible():
    model = budgeted()
    edge = brentq(lambda beds: flattening_cost(beds) - 2, 0.05, 0.15)
    result = optimize(model, {"beds": [0.5 * edge, 0.98 * edge, 1.002 * edge]})
    assert statuses(result) == ["infeasible", "infeasible", "ok"]
    assert result["cost"][2] == approx(flattening_cost(1.002 * edge), rel=1e-4)


@pytest.mark.parametrize("hidden", ["min(v*S, 50)", "-max(-v*S, -50)"])
def test_a_jump_hidden_under_a_cap_is_found(hidden):
    """The branches agree for a small S, which is all that a test at random points would see."""
    model = es.parse_model(f"""
        name = "alarm"
        horizon = 100
        [states]
        S = 9990
        I = 10
        [parameters]
        v = 0.01
        [equations]
        S = "-0.4*S*I/10000 - where(I > 200, {hidden}, v*S)"
        I = "0.4*S*I/10000 - 0.2*I"
        [cost]
        running = "I"
    """)
    result = es.simulate(model, {"v": [0.01, 0.004]}, gradients=["v"], progress=False)
    for v, found in zip((0.01, 0.004), result["cost_gradient"].values, strict=True):
        nearby = es.simulate(model, {"v": [v - 1e-7, v + 1e-7]}, steps=2000, progress=False)
        assert found == approx(np.diff(nearby["cost"]) / 2e-7, rel=1e-3)


def test_a_jump_written_as_a_sign_is_found():
    model = problem("sir_cheap_control", ("beta*", "beta*(1 - 0.1*(I - 0.05)/abs(I - 0.05))*"))
    result = simulate(model, {"beta": [0.49999, 0.5, 0.50001]}, gradients=["beta"], steps=500)
    slope = (result["cost"][2] - result["cost"][0]) / 2e-5
    assert result["cost_gradient"][1, 0] == approx(slope, rel=1e-5)


def test_fixed_steps_that_an_exchange_makes_unstable_are_flagged():
    """The gap between A and B decays at 2k, though neither decays faster than k alone."""
    model = es.parse_model("""
        name = "exchange"
        horizon = 100
        [states]
        A = 0.6
        B = 0.4
        [parameters]
        k = 1
        [equations]
        A = "k*(B - A)"
        B = "k*(A - B)"
        [outputs]
        last = "final(A)"
    """)
    rates = np.linspace(0.5, 1.6, 400)
    result = es.simulate(model, {"k": rates}, steps=100, progress=False)
    ok = (result["status"] == es.Status.OK).values
    assert ok[rates < 1.35].all() and not ok[2 * rates > 2.785].any()
    np.testing.assert_allclose(result["last"][ok], 0.5, rtol=1e-2)
