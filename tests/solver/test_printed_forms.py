"""Seasons, costs, constraints and kept curves in the forms in which papers print them."""

import numpy as np
import pytest

import episweep as es
from solver.kit import all_ok, approx, model_of, optimize, scipy_events, simulate, slope_of
from solver.test_flags import integral_of


@pytest.mark.parametrize(
    ("formula", "area"),
    [
        ("where(mod(t, 7) < 5, 100, 0)", 14 * 500 + 200),
        ("where(6.99 <= mod(t, 7) < 6.999, 1, 0)", 14 * 0.009),
        ("where(abs(mod(t, 1) - 0.3) < 0.001, 1, 0)", 0.2),
        ("mod(t, -8)", -12 * 32 - 24),
        ("mod(-t, 8)", 12 * 32 + 24),
        ("floor(t/30) + ceil(t/30)", 120 + 220),
        ("floor(t^2/4)", sum(100 - 2 * np.sqrt(np.arange(1, 2500)))),
        ("sign(sin(2*pi*t/40))", 20),
        ("exp(-(mod(t, 25) - 11)^2/0.002)", 4 * np.sqrt(0.002 * np.pi)),
    ],
)
def test_jumps_in_time_are_on_the_mesh(formula, area):
    is_smooth = formula.startswith("exp")
    result = integral_of(formula, steps=None if is_smooth else 20)
    assert result["area"] == approx(area, rel=1e-4 if is_smooth else 1e-9)


def test_the_length_of_a_season_is_swept():
    spans = np.array([7, 30, 99.5, 400])
    result = integral_of("where(mod(t, a) < a/4, 1, 0)", {"a": spans})
    assert result["area"].values == approx(
        100 // spans * spans / 4 + np.minimum(100 % spans, spans / 4)
    )


STEERED = """
horizon = 1
signed = ["x"]
states = { x = 0 }
parameters = { low = -9, high = 9, total = 0.3 }
controls = { u = { min = -5, max = 5 } }
equations = { x = "u" }
"""


def test_a_maximum_has_the_sign_as_typed():
    """u = 1 - t, and the adjoint is the time that is left."""
    model = model_of(STEERED + 'cost = { maximize = true, running = "x - u^2/2" }')
    result = optimize(model, gradients="x_0", times=[0.25])
    found = [result["cost"], result["cost_gradient"][0], result["adjoint_x"][0], result["u"][0]]
    assert found == approx([1 / 6, 1, 0.75, 0.75], rel=1e-4)
    assert simulate(model, {"u_baseline": 0.5})["cost"] == approx(0.125)
    assert es.optimize(model, {"u_max": [0.1, 0.5, 2]})["cost"].values == approx(
        [0.0452, 0.1458, 1 / 6], abs=1e-4
    )


@pytest.mark.parametrize("equality", ["integral(u) == total", "total == final(x)"])
def test_an_equality_binds_from_either_side(equality):
    model = model_of(STEERED + f'cost.running = "(u - 1)^2"\nconstraints.spend = "{equality}"')
    totals = np.array([-1, 0, 0.3, 2, 6])
    result = optimize(model, {"total": totals})
    assert result["status"][-1] == es.Status.INFEASIBLE and result["spend_slack"][-1] < -0.9
    result, totals = result.isel(total=slice(-1)), totals[:-1]
    assert result["cost"].values == approx((totals - 1) ** 2, rel=1e-4)
    assert result["spend_price"].values == approx(2 * (1 - totals), rel=1e-3)
    assert result["spend_slack"].values == approx([0] * 4, abs=1e-4)


def test_a_chain_holds_at_both_ends():
    model = model_of(
        STEERED + 'cost.running = "(u - 3*cos(2*pi*t))^2"\nconstraints.band = "low <= u <= high"'
    )
    result = optimize(model, {"low": -1, "high": 2})
    wave = 3 * np.cos(2 * np.pi * (np.arange(100_000) + 0.5) / 100_000)
    excess = wave - wave.clip(-1, 2)
    assert result["cost"] == approx(np.mean(excess**2), rel=1e-4)
    assert result["band_price"] == approx(2 * np.abs(excess).mean(), rel=1e-3)
    assert simulate(model, {"low": [-1, -3], "high": 2})["band_slack"].values == approx([1, 2])


PEAKED = """
horizon = 100
states = { S = "0.99*N", I = "0.01*N" }
parameters = { beta = 0.5, N = 1, budget = 10 }
controls = { u = { max = 0.5 } }
equations = { S = "-beta*(1 - u)*S*I/N", I = "beta*(1 - u)*S*I/N - 0.25*I" }
cost = { peak = "I" }
outputs = { top = "peak(I)" }
constraints = { effort = "integral(u) <= budget" }
"""


def test_a_peak_in_a_simulated_cost_and_its_gradient():
    def peak(beta):
        return 1 - (1 + np.log(beta * 0.99 / 0.25)) * 0.25 / beta

    result = simulate(model_of(PEAKED), gradients=["beta", "budget"])
    assert result["cost"] == approx(peak(0.5), rel=1e-4)
    assert result["cost_gradient"].values == approx([slope_of(peak, 0.5), 0], rel=1e-4)


def test_the_least_peak_is_the_cap_that_the_budget_just_keeps():
    """The least effort under a cap has a closed form."""
    from solver.test_policies import flattening_cost

    caps = np.array([0.06, 0.1])
    design = {"budget": [flattening_cost(cap) for cap in caps], "N": [1, 3e6]}
    result = optimize(model_of(PEAKED), design, gradients="budget")
    assert all_ok(result) and not any(name.startswith("@") for name in result.variables)
    assert (result["cost"] / result["N"]).values == approx(np.c_[caps, caps], rel=1e-4)
    assert result["cost"].values == approx(result["top"].values, rel=1e-12)
    assert result["cost_gradient"].values[..., 0] == approx(
        -result["effort_price"].values, rel=1e-2
    )


CURVES = model_of("""
horizon = 60
states = { S = 990, E = 0, I = 10, R = 0 }
parameters = { beta = 0.6 }
controls = { u = { max = 0.5, baseline = 0.2 } }
cost = { running = "I + 300*u^2" }
outputs = { ill = "integral(I)" }
epidemic = { infected = ["E", "I"], new_infections = { E = "incidence" } }
equations = { S = "-incidence", E = "incidence - E/4", I = "E/4 - I/5", R = "I/5" }
[definitions]
N = "S + E + I + R"
incidence = "beta*(1 - u)*where(t < 30, 1, 0.5)*S*I/N"
ill = "E + I"
""")


def test_definitions_and_rt_are_kept():
    def rates(t, x):
        new = 0.48 * (1 if t < 30 else 0.5) * x[0] * x[2] / 1000
        return [-new, new - x[1] / 4, x[1] / 4 - x[2] / 5]

    path, times = scipy_events(rates, [990, 0, 10], (0, 60), [(30, None)])[0], np.arange(61.0)
    result = simulate(CURVES, {"horizon": [60, 40]}, keep=["incidence", "Rt", "ill"], times=times)
    assert {name for name in result.data_vars if "time" in result[name].dims} == {
        "incidence",
        "Rt",
        "ill_",
    }
    assert result["incidence"].values[0] == approx([-rates(t, path(t))[0] for t in times], rel=2e-4)
    expected = [2.4 * (1 if t < 30 else 0.5) * path(t)[0] / 1000 for t in times]
    assert result["Rt"].values[0] == approx(expected, rel=1e-4)
    assert np.isnan(result["Rt"][1, 41:]).all() and np.isfinite(result["Rt"][1, :41]).all()
    assert "Rt" not in simulate(CURVES, keep="all")


def test_rt_follows_the_optimal_control():
    result = optimize(CURVES, keep=["all", "Rt"])
    expected = 3 * (1 - result["u"]) * np.where(result["time"] < 30, 1, 0.5) * result["S"] / 1000
    assert result["Rt"].values == approx(expected.values, rel=1e-9)


def test_rt_with_strata_is_a_spectral_radius():
    model = es.load_model("measles_ages")
    result = simulate(model, keep=["S", "Rt", "incidence"], times=[0, 90])
    assert result["incidence"].dims == ("age", "time")
    contact, sizes = (
        np.array([[5, 2.1, 5], [0.9, 12, 6], [0.5, 1.4, 9]]),
        np.array([6, 14, 60]) * 1e4,
    )
    for left, found in zip(result["S"].values.T, result["Rt"].values, strict=True):
        matrix = 0.15 / 0.143 * left[:, None] * contact / sizes
        assert found == approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-9)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("new", "lost"),
    [
        ("S*I/(1 + 9*I)", "I/4"),
        ("S*(1 - exp(-2*I))", "I/9 + min(I/2, 0.02)"),
        ("S*I^1.1*exp(-I)", "I*(1 + I)/5"),
    ],
)
def test_rt_is_the_ratio_of_the_flows_however_they_saturate(new, lost):
    model = model_of(f"""
horizon = 30
states = {{ S = 0.99, I = 0.01 }}
definitions = {{ new = "{new}", ratio = "new/({lost})" }}
equations = {{ S = "-new", I = "new - ({lost})" }}
epidemic = {{ infected = ["I"], new_infections = {{ I = "new" }} }}
""")
    result = simulate(model, keep=["Rt", "ratio"])
    assert result["Rt"].values == approx(result["ratio"].values, rel=1e-9)
