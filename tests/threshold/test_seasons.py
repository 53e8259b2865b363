"""R0 of periodic models, against Floquet multipliers from SciPy and closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import episweep as es
from solver.kit import approx, model_of, statuses
from solver.test_burn_in import KNOWN, SEASONAL

MEASLES = model_of(
    SEASONAL + '[epidemic]\ninfected = ["E", "I"]\nnew_infections.E = "incidence"\nperiod = 1'
)


def threshold(model, inputs=None, **keywords):
    return es.threshold(model, inputs, progress=False, **keywords)


def test_the_seasonal_r0_is_not_the_averaged_one():
    result = threshold(MEASLES, {"v_baseline": [0, 0.02, 0.06], "amplitude": [0.1, 0]})
    assert result["R0"].values[:, 0] == approx(list(KNOWN["seasonal_R0"].values()), rel=1e-7)
    assert result["R0"].values[:, 1] == approx(list(KNOWN["averaged_R0"].values()), rel=1e-7)
    assert result["dfe_S"].values[:, 0] == approx([1, 0.6, 1 / 3])
    assert np.isnan(result["endemic_I"]).all()


def test_elasticities_and_critical_values():
    result = threshold(MEASLES, elasticities=True)["elasticity"]
    assert result.sel(input=["beta", "v_baseline"]).values == approx([1, -0.4], rel=1e-4)
    assert es.critical_value(MEASLES, "beta") == approx(400 / KNOWN["seasonal_R0"]["v_before"])


def test_what_is_no_season_is_flagged():
    with pytest.warns(UserWarning, match="does not repeat"):
        result = threshold(MEASLES, {"epidemic_period": [2, 0.9]})
    assert statuses(result) == ["ok", "invalid_input"]
    assert result["R0"][0] == approx(KNOWN["seasonal_R0"]["v_before"], rel=1e-7)
    assert statuses(threshold(MEASLES, {"amplitude": 1.5})) == ["invalid_input"]
    assert threshold(MEASLES, {"beta": 0})["R0"] == 0


PULSED = """
horizon = 9
states = { S = 0.5, I = 0.01, R = 0.49 }
parameters = { p = 0.5, T = 2 }
equations = { S = "0.02*(1 - S) - 1800*S*I", I = "1800*S*I - 100.02*I", R = "100*I - 0.02*R" }
events.campaign = { at = 7.5, every = "T", set = { S = "(1 - p)*S", R = "R + p*S" } }
epidemic = { infected = ["I"], new_infections = { I = "1800*S*I" } }
"""


@pytest.mark.parametrize("period", ["", ", period = 0.5"])
def test_pulse_vaccination_has_its_closed_form(period):
    """R0 is that without vaccine times the mean of S over its cycle."""
    model = model_of(PULSED.replace('*I" } }\n', f'*I" }}{period} }}\n'))
    assert ("epidemic_period" in model.inputs) == bool(period)
    result = threshold(model, {"p": [0.1, 0.5, 1], "T": [0.5, 2]})
    p, span = result["p"], 0.02 * result["T"]
    mean = 1 - p * np.expm1(span) / (span * (p + np.expm1(span)))
    assert result["R0"].values == approx((1800 / 100.02 * mean).values, rel=1e-6)


def test_a_pulse_that_does_nothing_leaves_the_equilibria():
    model = model_of(PULSED)
    result = threshold(model, {"p": [0, 0.5]})
    assert result["R0"][0] == approx(1800 / 100.02, rel=1e-12) and result["R0"][1] < 2
    assert result["endemic_S"].values == approx([100.02 / 1800, np.nan], nan_ok=True)
    coverage = es.critical_value(model, "p", {"p": 0}).item()
    assert threshold(model, {"p": coverage})["R0"] == approx(1, rel=1e-6)
    with pytest.warns(UserWarning, match="No value of S_0"):
        assert es.bifurcation(model, "S_0", [0.4, 0.5], {"p": 0})["R0"][0] == approx(1800 / 100.02)
    with pytest.raises(es.InputError, match="cycles and no equilibria"):
        es.bifurcation(model, "p", [0, 0.5])


def test_events_that_r0_cannot_count_are_refused_or_flagged():
    with pytest.raises(es.InputError, match="depends on the time"):
        threshold(model_of(PULSED.replace("(1 - p)*S", "(1 - p/(1 + t))*S")))
    triggered = model_of(PULSED.replace('at = 7.5, every = "T"', 'when = "S > T"'))
    with pytest.warns(UserWarning) as told:
        assert statuses(threshold(triggered, {"T": [0.1, 2]})) == ["no_equilibrium", "ok"]
    assert any("holds at the disease-free state" in str(each.message) for each in told)


def test_pulses_out_of_step_with_the_seasons_are_flagged_unless_they_do_nothing():
    given = {"imports": 0, "campaign_every": [2, np.pi], "coverage_baseline": [0, 0.5]}
    with pytest.warns(UserWarning, match="in step"):
        result = threshold("measles_seasonal", given)
    assert statuses(result) == ["ok", "ok", "ok", "invalid_input"]
    assert result["R0"][1, 0] == approx(result["R0"][0, 0], rel=1e-7)
    assert result["R0"][0, 1] < result["R0"][0, 0] / 4


def test_vectors_that_breed_by_season():
    model = model_of("""
horizon = 730
states = { S = 995, I = 5, M = 100, V = 0 }
definitions = { to_host = "0.1*V*S/1000", to_vector = "0.1*M*I/1000" }
[epidemic]
infected = ["I", "V"]
new_infections = { I = "to_host", V = "to_vector" }
period = 365
[equations]
S = "I/20 - to_host"
I = "to_host - I/20"
M = "where(mod(t, 365) < 200, 0.2, 0.04)*(M + V)*(1 - (M + V)/5000) - 0.05*M - to_vector"
V = "to_vector - 0.05*V"
""")

    def year(vectors, divisor):
        def rates(t, x, births):
            slopes = np.array([[-0.05, 0.1 / divisor], [1e-4 * x[0] / divisor, -0.05]])
            return [
                births * x[0] * (1 - x[0] / 5000) - 0.05 * x[0],
                *(slopes @ x[1:].reshape(2, 2)).flat,
            ]

        x = [vectors, 1, 0, 0, 1]
        for span, births in (((0, 200), 0.2), ((200, 365), 0.04)):
            x = solve_ivp(rates, span, x, "DOP853", args=(births,), rtol=1e-11, atol=1e-14).y[:, -1]
        return x

    start = brentq(lambda m: year(m, 1)[0] - m, 1, 5000)
    r0 = brentq(
        lambda r: np.abs(np.linalg.eigvals(year(start, r)[1:].reshape(2, 2))).max() - 1, 1, 9
    )
    result = threshold(model)
    assert [result["R0"], result["dfe_M"], result["dfe_S"]] == approx([r0, start, 1000], rel=1e-6)


def test_a_season_far_longer_than_an_infection():
    """With one infected state, R0 is the ratio of the means, though I spans e^500 on the way."""
    model = model_of("""
horizon = 365
states = { S = 1, I = 0 }
definitions = { new = "20*exp(2*sin(2*pi*t/365))*S*I" }
equations = { S = "-new", I = "new - 5*I" }
epidemic = { infected = ["I"], new_infections = { I = "new" }, period = 365 }
""")
    mean = quad(lambda angle: np.exp(2 * np.sin(angle)), 0, 2 * np.pi)[0] / (2 * np.pi)
    assert threshold(model)["R0"] == approx(4 * mean, rel=1e-7)
