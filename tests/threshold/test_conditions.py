"""R0 is the closed form's, or the case is flagged with its cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import episweep as es
from episweep_engine.display import describe
from episweep_engine.display.conservation import conservation
from episweep_engine.status import Status
from threshold.examples import host_vector, model, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATES = {"beta": 0.5, "gamma": 0.1, "N": 1000, "u": 0.2, "p": 0.3, "sigma": 0.25, "mu": 0.01}


def sir(new="beta*S*I/N", declared=None, out="gamma*I", **parameters):
    return model(
        {"S": 990, "I": 10, "R": 0},
        RATES | parameters,
        {"S": f"-({new})", "I": f"{new} - ({out})", "R": out},
        {"I": declared or new},
    )


def r0(subject, inputs=None, **settings):
    result = solve(subject, inputs, **settings)
    assert (result["status"] == Status.OK).all()
    return result["R0"]


def assert_flagged(subject, status, message):
    with pytest.warns(UserWarning, match=message):
        result = solve(subject)
    assert result["status"] == status and np.isnan(result["R0"])
    assert "No R0 at the model's own values" in describe(subject)


@pytest.mark.parametrize(
    ("new", "declared", "wanted"),
    [
        ("beta*S*I/N", "I*S/N*beta", 5),
        ("beta*S*I/(S + I + R)", "beta*S*I/N", 5),
        ("beta*S*I/(R + I + S)", "beta*S*I/(S + I + R)", 5),
        ("beta*S*I/N", "beta*I", 5),
        ("beta*S*I/N", "0.5*S*I/1000", 5),
        ("beta*S*I/N/(1 + I/50)", "beta*S*I/N", 5),
        ("beta*S*I/N - u*beta*S*I/N", "beta*(1 - u)*S*I/N", 4),
        ("(1 - u)*beta*S*I/N", "beta*S*I/N - u*beta*S*I/N", 4),
    ],
)
def test_new_infections_may_be_spelt_otherwise(new, declared, wanted):
    assert_allclose(r0(sir(new, declared)), wanted)


@pytest.mark.parametrize(
    ("new", "declared"),
    [
        ("beta*S*I/N", "beta*S*I"),
        ("beta*S*I/N", "beta*S*I/N/N"),
        ("beta*S*I/N", "0.9*beta*S*I/N"),
        ("beta*S*I/N", "sigma*S*I/N"),
        ("(1 - u)*beta*S*I/N", "beta*S*I/N"),
        ("beta*S*I/N", "(1 - u)*beta*S*I/N"),
        ("beta*S*I/N", "beta*S/N"),
    ],
)
def test_new_infections_that_are_not_in_the_equation_are_flagged(new, declared):
    assert_flagged(
        sir(new, declared), Status.INVALID_INPUT, "new_infections of I are not the terms"
    )


def test_a_factor_that_is_left_out_flags_only_the_cases_in_which_it_matters():
    with pytest.warns(UserWarning, match="new_infections"):
        result = solve(sir("(1 - u)*beta*S*I/N", "beta*S*I/N"), {"u": [0, 0.5]})
    assert_allclose(result["R0"], [5, np.nan])


def test_deaths_from_crowding_are_no_transmission():
    crowded = model(
        {"S": 3, "I": 1},
        {"r": 0.4, "k": 1e-4, "beta": 1e-3, "alpha": 0.5},
        {"S": "S*(r - k*(S + I)) - beta*S*I", "I": "I*(beta*S - alpha - k*(S + I))"},
        {"I": "beta*S*I"},
    )
    assert_allclose(r0(crowded), 4 / 0.9)


def seiar(infected, declared, **equations):
    new = "beta*S*(I + u*A)/N"
    rates = {
        "S": f"-{new}",
        "E": f"{new} - sigma*E",
        "I": "p*sigma*E - gamma*I",
        "A": "(1 - p)*sigma*E - gamma*A",
        "R": "gamma*(I + A)",
    }
    states = {"S": 940, "E": 10, "I": 20, "A": 30, "R": 0}
    return model(states, RATES, rates | equations, declared or {"E": new}, infected)


def test_a_state_that_infects_must_be_listed():
    assert_allclose(r0(seiar(["E", "I", "A"], None)), 5 * (0.3 + 0.2 * 0.7))
    assert_flagged(seiar(["E", "I"], None), Status.INVALID_INPUT, "Add A to `infected`")
    assert_flagged(
        seiar(["I", "A"], {"I": "p*sigma*E"}), Status.INVALID_INPUT, "Add E to|not the terms"
    )
    relapse = seiar(["E", "I", "A"], None, I="p*sigma*E - gamma*I + mu*R", R="gamma*(I + A) - mu*R")
    assert_flagged(relapse, Status.INVALID_INPUT, "Add R to `infected`")


def test_another_choice_of_new_infections_is_kept_and_named():
    with pytest.warns(UserWarning, match="Infections enter E that its new_infections leave out"):
        assert_allclose(r0(seiar(["E", "I", "A"], {"E": "beta*S*I/N"})), 1.5 / (1 - 0.7))
    twice = model(
        {"S": 1, "E": 0, "I": 0},
        RATES,
        {"S": "-beta*S*I", "E": "beta*S*I - sigma*E", "I": "sigma*E - gamma*I"},
        {"E": "beta*S*I", "I": "sigma*E"},
    )
    with pytest.warns(UserWarning, match="only move on from E"):
        assert_allclose(r0(twice), np.sqrt(5))


@pytest.mark.parametrize(
    "infected",
    [
        "max(0, I)",
        "max(I, 0)",
        "abs(I)",
        "-min(0, -I)",
        "where(I > 0, I, 0)",
        "where(I <= 0, 0, I)",
        "min(I, N)",
        "max(0, min(I, N))",
    ],
)
def test_a_kink_takes_the_side_where_there_is_infection(infected):
    subject = sir(f"beta*S*({infected})/N")
    assert_allclose(r0(subject), 5)
    assert "e-80" not in describe(subject)


@pytest.mark.parametrize("treated", ["min(I, beds)", "I*min(1, beds/I)", "I - max(I - beds, 0)"])
def test_a_capacity_of_zero_treats_nobody(treated):
    subject = sir(out=f"gamma*I + 0.4*({treated})", beds=1)
    assert_allclose(r0(subject, {"beds": [0, 1]}, endemic=False), [5, 1])


def test_infected_states_that_share_a_capacity():
    shared = {
        s: f"{gain}*sigma*E - min(50, I + A)*gamma*{s}/(I + A)"
        for s, gain in (("I", "p"), ("A", "(1 - p)"))
    }
    assert_allclose(r0(seiar(["E", "I", "A"], None, **shared), endemic=False), 2.2)
    kinked = seiar(["E", "I", "A"], None, I="p*sigma*E - gamma*max(I, A)")
    assert_flagged(kinked, Status.NON_FINITE, "no one slope")


@pytest.mark.parametrize(
    ("loss", "shed", "rate"),
    [
        ("gamma", "0.01", 0.01),
        ("gamma", "p*gamma", 0.03),
        ("0.1", "0.01", 0.01),
        ("gamma", "0.1", 0.1),
    ],
)
def test_pathogen_is_never_counted_as_people(loss, shed, rate):
    water = model(
        {"S": 990, "I": 10, "R": 0, "W": 500},
        RATES,
        {"S": "-mu*S*W", "I": f"mu*S*W - {loss}*I", "R": f"{loss}*I", "W": f"{shed}*I - u*W"},
        {"I": "mu*S*W"},
        ["I", "W"],
    )
    assert_allclose(r0(water), 10 * rate / 0.02)


@pytest.mark.parametrize(("gain", "share"), [("0.25", 1), ("k", 1), ("p*sigma", 0.3)])
def test_later_stages_are_people_however_their_rate_is_spelt(gain, share, recwarn):
    stages = model(
        {"S": 900, "E": 40, "I": 60},
        RATES | {"k": "sigma"},
        {"S": "-beta*S*I/N", "E": "beta*S*I/N - sigma*E", "I": f"{gain}*E - gamma*I"},
        {"E": "beta*S*I/N"},
        ["E", "I"],
    )
    assert_allclose(r0(stages), 5 * share)
    assert len(recwarn) == (share < 1)


def test_infected_births_lose_nobody():
    new = "beta*S*I + p*mu*I"
    equations = {"S": "mu*(S + R + (1 - p)*I) - beta*S*I - mu*S", "I": f"{new} - (gamma + mu)*I"}
    vertical = model(
        {"S": 0.8, "I": 0.2, "R": 0}, RATES, equations | {"R": "gamma*I - mu*R"}, {"I": new}
    )
    assert_allclose(r0(vertical), 0.503 / 0.11)


def campaign(doses, births=0, **more):
    return model(
        {"S": 990, "I": 10, "V": 0, "used": 0} | dict.fromkeys(more, 0),
        RATES | {"daily": 6, "stock": 300, "b": births},
        {
            "S": f"b*(N - S) - beta*S*I/N - ({doses})",
            "I": "beta*S*I/N - gamma*I",
            "V": f"{doses} - b*V",
            "used": doses,
        }
        | more,
        {"I": "beta*S*I/N"},
    )


@pytest.mark.parametrize(
    "doses",
    [
        "where(used < stock and S > 0, daily, 0)",
        "where(used >= stock, 0, mu*S)",
        "min(daily, stock - used, S)",
        "mu*S*(1 - used/stock)",
    ],
)
def test_a_campaign_ends_with_its_stock_or_its_susceptibles(doses):
    result = solve(campaign(doses), {"stock": [1, 300, 900, 2000]}, elasticities=True)
    assert (result["status"] == Status.OK).all()
    assert_allclose(result["R0"], [4.995, 3.5, 0.5, 0], atol=1e-7)
    assert_allclose(result["of"]["stock"][1], -3 / 7, atol=1e-5)


def test_doses_that_go_on_while_anyone_is_susceptible():
    result = solve(campaign("where(S > 0, daily, 0)", 0.01), {"daily": [6, 12]})
    assert_allclose(result["R0"], [2, np.nan])
    assert result["status"][1] == Status.NO_EQUILIBRIUM and np.isnan(result["dfe_used"][0])


def test_two_groups_that_draw_on_one_stock_at_different_rates():
    given = "where(stock > 0, 1, 0)"
    shared = model(
        {"A": 600, "B": 400, "I": 0, "V": 0, "stock": 500},
        RATES,
        {
            "A": f"-beta*A*I/N - {given}*0.03*A",
            "B": f"-u*beta*B*I/N - {given}*0.01*B",
            "I": "beta*(A + u*B)*I/N - gamma*I",
            "V": f"{given}*(0.03*A + 0.01*B)",
            "stock": f"-{given}*(0.03*A + 0.01*B)",
        },
        {"I": "beta*(A + u*B)*I/N"},
    )
    left = brentq(lambda x: 600 * x**3 + 400 * x - 500, 0, 1)
    assert_allclose(r0(shared), 5 * (0.6 * left**3 + 0.08 * left), rtol=1e-7)


@pytest.mark.parametrize("counted", ["exp(-u*t)*S", "where(t < 10, S, 0)", "used"])
def test_a_counter_changes_nothing(counted):
    result = solve(campaign("mu*S", 0.01, C=counted))
    assert result["R0"] == pytest.approx(2.5) and np.isnan(result["dfe_C"])


@pytest.mark.parametrize("graves", [{}, {"D": "mu*(S + I + R)"}])
def test_a_population_that_dies_out_has_no_r0(graves):
    equations = {
        "S": "-beta*S*I/N - mu*S",
        "I": "beta*S*I/N - (gamma + mu)*I",
        "R": "gamma*I - mu*R",
    }
    states = {"S": 990, "I": 10, "R": 0} | dict.fromkeys(graves, 0)
    mortal = model(states, RATES, equations | graves, {"I": "beta*S*I/N"})
    assert_flagged(mortal, Status.NO_EQUILIBRIUM, "dies out")
    assert_allclose(r0(mortal, {"mu": 0}), 5)


def test_a_vector_that_cannot_persist_gives_zero():
    vectors = model(
        {"S": 1, "I": 0, "M": 5, "Y": 0},
        RATES | {"b": 0.02},
        {
            "S": "gamma*I - beta*S*Y",
            "I": "beta*S*Y - gamma*I",
            "M": "b*(M + Y)*(1 - (M + Y)/10) - u*M*I - mu*M",
            "Y": "u*M*I - mu*Y",
        },
        {"I": "beta*S*Y", "Y": "u*M*I"},
    )
    assert_allclose(r0(vectors, {"b": [0.02, 0.005]}, endemic=False), [np.sqrt(500), 0], atol=1e-5)


def test_check_says_which_populations_are_conserved():
    assert conservation(sir()) == ["S + I + R is conserved."]
    assert conservation(host_vector()) == ["Sh + Ih is conserved.", "Sv + Iv is conserved."]
    people, counter = conservation(campaign("mu*S", C="beta*S*I/N"))[::2]
    assert "-I*gamma in dI/dt" in people and counter.startswith("C is not conserved with any other")
    typo = conservation(seiar(["E", "I", "A"], None, A="(1 - u)*sigma*E - gamma*A"))
    assert "is not conserved" in typo[0] and "E*p*sigma in dI/dt; -E*sigma*u in dA/dt" in typo[0]
    reordered = sir().text.replace('S = "-(beta*S*I/N)"', 'S = "-I*(0.5/1000)*S"')
    (sentence,) = conservation(es.parse_model(reordered))
    assert sentence == "S + I + R is conserved at the model's own values."
    births = {"S": "mu*N - beta*S*I - mu*S", "I": "beta*S*I - mu*I"}
    balanced, growing = (
        model({"S": size, "I": 10}, RATES, births, {"I": "beta*S*I"}) for size in (990, 90)
    )
    assert "is constant at the model's own values" in conservation(balanced)[0]
    assert "is not conserved" in conservation(growing)[0]


@pytest.mark.parametrize(("loss", "gain"), [("sigma*E", "E/days"), ("(sigma + mu)*E", "k*E")])
def test_a_stage_that_recovers_is_people_whatever_its_rates_are_called(loss, gain):
    equations = {"S": "-beta*S*I/N", "E": f"beta*S*I/N - {loss}", "I": f"{gain} - gamma*I"}
    stages = model(
        {"S": 900, "E": 40, "I": 60, "R": 0},
        RATES | {"days": 4, "k": 0.2},
        equations | {"R": "gamma*I"},
        {"E": "beta*S*I/N"},
        ["E", "I"],
    )
    assert solve(stages)["dfe_S"] == pytest.approx(1000)


def test_a_rate_of_contact_that_infection_wears_down():
    new = "beta*x*S*I/N"
    equations = {"S": f"-{new}", "I": f"{new} - gamma*I", "x": "-mu*x*I"}
    assert_allclose(r0(model({"S": 990, "I": 10, "x": 1}, RATES, equations, {"I": new})), 5)


def test_beds_are_neither_made_nor_lost():
    wards = model(
        {"S": 990, "I": 10, "H": 20, "B": 80},
        {"c": 0.0005},
        {
            "S": "10 - 0.001*S*I - 0.01*S",
            "I": "0.001*S*I - 0.11*I - c*B*I",
            "H": "c*B*I - 0.1*H",
            "B": "0.1*H - c*B*I",
        },
        {"I": "0.001*S*I"},
        ["I", "H"],
    )
    result = solve(wards)
    infected = brentq(lambda i: 1 / (1 + 0.1 * i) - 0.11 - 0.05 / (1 + 0.005 * i), 1, 500)
    assert_allclose([result["R0"], result["endemic_I"]], [[1 / 0.16], [infected]])


def test_a_stock_of_drugs_counts_for_r0_and_is_gone_at_the_endemic_state():
    treated = "where(M > 0, 0.3*I, 0)"
    drugs = model(
        {"S": 990, "I": 10, "M": 100},
        RATES,
        {"S": "10 - 0.001*S*I - mu*S", "I": f"0.001*S*I - 0.11*I - {treated}", "M": f"-{treated}"},
        {"I": "0.001*S*I"},
    )
    result = solve(drugs)
    assert_allclose([result["R0"], result["endemic_S"]], [[1 / 0.41], [110]])


@pytest.mark.parametrize("new", ["beta*S*I/N + m", "beta*S*(I + m)/N", "(beta*I/N + m)*S"])
def test_imports_that_are_set_to_zero_change_nothing(new):
    assert_allclose(r0(sir(new, m=0)), 5)
    assert_flagged(sir(new, m=0.1), Status.NO_EQUILIBRIUM, "Set imports|dies out")


def test_a_state_that_may_be_a_pathogen_is_flagged_where_r0_turns_on_it():
    text = """name = "water"
horizon = 1
states = { S = 1000, I = 0, R = 0, W = 0 }
parameters = { b = 1e-3, g = 0.5, p = 0.2, shed = 0.1 }
equations = { S = "-b*S*W", I = "b*S*W - g*I", R = "0*R", W = "p*g*I - W" }
epidemic = { infected = ["I", "W"], new_infections = { I = "b*S*W" } }
"""
    design = {"W_0": [0, 500]}
    with pytest.warns(UserWarning) as told:
        doubted = es.threshold(es.parse_model(text), design, endemic=False)
    assert doubted["status"].values.tolist() == [es.Status.OK, es.Status.INVALID_INPUT]
    assert any("may be a pathogen" in str(each.message) for each in told)
    settled = es.parse_model(text.replace("p*g*I", "shed*I"))
    assert es.threshold(settled, design, endemic=False)["R0"].values == pytest.approx([0.2, 0.2])
