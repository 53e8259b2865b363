"""Simulations that choose their own steps, against SciPy and closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import episweep as es
from bench.designs import along_case, seasonal_measles, varied
from solver.kit import all_ok, approx, scipy_run, simulate, statuses

# Infection burns through S within a day or so, and the rest takes months.
BURST = es.parse_model("""
name = "burst"
horizon = 100
states = { S = 80, I = 10, R = 0 }
parameters = { beta = 1, gamma = 0.3, opens = 40 }
equations = { S = "-beta*S*I", I = "beta*S*I - gamma*I", R = "gamma*I - where(t < opens, 0, R/50)" }
outputs = { ill = "integral(I)", top = "peak(I)", when = "peak_time(I)", left = "final(R)" }
""")


def test_steps_crowd_only_where_the_rates_are_fast():
    result = simulate(BURST, {"beta": 10.0}, keep=[])
    path = scipy_run(BURST, {"beta": 10.0})
    early = np.linspace(0, 0.05, 200_001)
    assert result["ill"] == approx(path(100)[4], rel=1e-4)
    assert result["left"] == approx(path(100)[2], rel=1e-4)
    assert result["top"] == approx(path(early)[1].max(), rel=1e-4)
    assert result["when"] == approx(early[path(early)[1].argmax()], rel=1e-4)
    # Even steps would bear a rate of 900 throughout, and this is the finest of three meshes.
    assert result["steps"] < 900 * 100 / 2.785


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_errors_that_the_seasons_amplify_are_within_rtol(rtol):
    model = seasonal_measles()
    cases = {"wave": np.array([0.0, 0.08, 0.15, 0.25])}
    result = simulate(model, along_case(cases), rtol=rtol)
    assert all_ok(result)
    for case, wave in enumerate(cases["wave"]):
        end = scipy_run(model, {"wave": wave})(10)
        assert result["final_S"][case] == approx(end[0], rel=rtol)
        assert result["infections"][case] == approx(end[4], rel=rtol)


def test_an_outbreak_after_a_deep_trough_is_not_missed():
    """The infected fall below 1e-100 of a person, so SciPy follows their logarithm."""
    model = es.parse_model("""
name = "births"
horizon = 6465
states = { S = "1e6 - 10", I = 10 }
parameters = { beta = 1.157, gamma = 0.19, mu = 5.7e-5 }
equations = { S = "mu*(1e6 - S) - beta*S*I/1e6", I = "beta*S*I/1e6 - (gamma + mu)*I" }
outputs = { ill = "integral(I)", left = "final(S)" }
""")
    births = [5.7e-5, 1e-4, 2e-4, 5e-4]
    result = simulate(model, es.grid(mu=births))
    for case, mu in enumerate(births):

        def rates(t, x, mu=mu):
            force, ill = 1.157 * x[0] / 1e6, np.exp(x[1])
            return [mu * (1e6 - x[0]) - force * ill, force - 0.19 - mu, ill]

        start = [1e6 - 10, np.log(10), 0]
        end = solve_ivp(rates, (0, 6465), start, "DOP853", rtol=1e-11, atol=1e-10, max_step=5).y[
            :, -1
        ]
        assert [float(result[name][case]) for name in ("left", "ill")] == approx(
            end[[0, 2]], rel=1e-4
        )


def test_a_steep_switch_that_only_an_output_has_is_resolved():
    model = es.parse_model("""
name = "overflow"
horizon = 200
states = { S = 0.999, I = 0.001 }
parameters = { beta = 0.5, beds = 0.1 }
equations = { S = "-beta*S*I", I = "beta*S*I - 0.15*I" }
outputs = { days = "integral((1 + tanh(1000*(I - beds)))/2)" }
""")
    beds = np.linspace(0.02, 0.3, 15)
    exact = [scipy_run(model, {"beds": each})(200)[3] for each in beds]
    assert simulate(model, es.grid(beds=beds))["days"].values == approx(exact, rel=1e-4)


def test_a_run_that_amplifies_rounding_is_flagged_though_every_step_is_accurate():
    lorenz = es.parse_model("""
name = "lorenz"
horizon = 60
signed = ["x", "y"]
states = { x = 1, y = 1, z = 20 }
equations = { x = "10*(y - x)", y = "x*(28 - z) - y", z = "x*y - 8*z/3" }
outputs = { end = "final(x)" }
""")
    short, long = statuses(simulate(lorenz, es.grid(horizon=[3, 60])))
    assert (short, long) == ("ok", "inaccurate")


def test_flows_that_run_both_ways_are_stepped_stably():
    """The fastest mode decays at twice the diagonal's rate."""
    model = es.parse_model("""
name = "patches"
horizon = 10
states = { A = 1, B = 0 }
parameters = { mixing = 50 }
equations = { A = "mixing*(B - A) - A/10", B = "mixing*(A - B) - B/10" }
outputs = { left = "final(A)" }
""")
    result = simulate(model, keep=[])
    assert result["left"] == approx(np.exp(-1) / 2, rel=1e-6)
    # Two meshes, of which the first needs 360 steps.
    assert result["steps"] < 2 * 360 * 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_case_is_the_same_beside_any_others(seed):
    """Lanes differ in their steps, pieces and horizons, and some fail."""
    random, count = np.random.default_rng(seed), 45
    cases = varied(BURST, count, seed, factor=1.9) | {"horizon": random.uniform(20, 100, count)}
    cases["beta"] = 10 ** random.uniform(-3, 1, count)
    cases["gamma"][::11], cases["horizon"][7] = -20.0, 100
    design, kept = along_case(cases), {"keep": ["I", "R"], "times": np.linspace(0, 100, 41)}
    together = simulate(BURST, design, **kept)
    assert 30 < statuses(together).count("ok") < count
    for chosen in [7], [*random.permutation(count)[:19], 7]:
        apart = simulate(BURST, design.isel(case=chosen), **kept)
        for name in together.data_vars:
            np.testing.assert_array_equal(apart[name], together[name][chosen], err_msg=name)


def test_kept_states_hold_between_long_steps():
    times = np.linspace(0, 100, 997)
    result = simulate(BURST, xr.Dataset({"beta": ("case", [0.005, 0.1])}), keep="all", times=times)
    for case, beta in enumerate([0.005, 0.1]):
        for name, exact in zip("SIR", scipy_run(BURST, {"beta": beta})(times), strict=False):
            allowed = 1e-4 * np.maximum(exact, 1e-3 * exact.max())
            assert (np.abs(result[name][case] - exact) <= allowed).all()


# Each of these would be wrong in single precision, on every mesh alike.
DELICATE = es.parse_model("""
name = "delicate"
horizon = 300
states = { S = "N - seed", I = "seed" }
parameters = { N = 1e9, seed = 1, beta = 0.3 }
definitions = { new = "S*(1 - exp(-beta*I/N))" }
equations = { S = "-new", I = "new - 0.2*I" }
outputs = { ever = "final(N - S)", ill = "integral(I)" }
""")


@pytest.mark.extended
@pytest.mark.parametrize(
    "inputs", [{}, {"beta": 0.15}, {"N": 1e42, "seed": 1e39}, {"N": 1e-40, "seed": 1e-44}], ids=str
)
def test_what_singles_cannot_hold_is_still_right(inputs):
    N, seed, beta = ({"N": 1e9, "seed": 1, "beta": 0.3} | inputs).values()

    def rates(t, x):
        """In units of the seed."""
        new = (N / seed - x[0]) * -np.expm1(-beta * x[1] * seed / N)
        return [new, new - 0.2 * x[1], x[1]]

    end = solve_ivp(rates, (0, 300), [1, 1, 0], "DOP853", rtol=1e-11, atol=1e-14).y[:, -1] * seed
    result = simulate(DELICATE, inputs, keep=[])
    assert [float(result["ever"]), float(result["ill"])] == approx(end[[0, 2]], rel=1e-4, abs=0)


def test_results_have_the_rounding_of_doubles():
    result = simulate(BURST, {"beta": 0.01, "opens": 100}, keep="all")
    assert np.abs(result["S"] + result["I"] + result["R"] - 90).max() < 1e-12


@pytest.mark.extended
def test_a_piece_too_short_for_singles_is_still_stepped_through():
    """In single precision, the piece begins and ends at the same time."""
    model = es.parse_model("""
name = "blink"
horizon = 100
states = { x = 1 }
parameters = { width = 1e-6 }
equations = { x = "where(60 < t < 60 + width, -0.5*x/width, 0)" }
outputs = { left = "final(x)" }
""")
    widths = [1e-6, 1e-5, 1e-3, 1.0]
    assert simulate(model, es.grid(width=widths))["left"].values == approx(np.exp(-0.5), rel=1e-4)


@pytest.mark.extended
def test_functions_keep_the_precision_of_doubles():
    """An error of a single's size in the cosine would be all of this result, on both levels."""
    model = es.parse_model("""
name = "cancelling"
horizon = 10
states = { x = 1 }
parameters = { d = 1e-3 }
equations = { x = "-x/10" }
outputs = { gap = "final(1 - cos(d*t))" }
""")
    rates = np.array([1e-3, 1e-4, 1e-5])
    found = simulate(model, es.grid(d=rates))["gap"].values
    assert found == approx(2 * np.sin(5 * rates) ** 2, rel=1e-4, abs=0)


@pytest.mark.extended
def test_errors_that_pile_up_over_many_seasons_do_not_cancel_unseen():
    """With one result, two levels that are both far out agree by chance in 1 case of 400."""
    model = es.parse_model("""
name = "weeks"
horizon = 700
states = { x = 1 }
parameters = { a = 0.1, w = 0.9 }
equations = { x = "a*cos(w*t)*x" }
outputs = { left = "final(x)" }
""")
    a, horizon = np.random.default_rng(0).uniform([0, 7], [0.5, 1000], (4000, 2)).T
    found = simulate(model, along_case({"a": a, "horizon": horizon}))["left"].values
    assert found == approx(np.exp(a * np.sin(0.9 * horizon) / 0.9), rel=1e-4)
    # Here it swings by a factor of 3e9 each year, and ends far under its floor of 1e-6 of its peak.
    a, w, horizon = 0.18850574938818693, 2 * np.pi / 365, 6449.140602310988
    left = simulate(model, {"a": a, "w": w, "horizon": horizon}, keep=[])["left"]
    assert left == approx(np.exp(a * np.sin(w * horizon) / w), abs=1e-10 * np.exp(a / w))
