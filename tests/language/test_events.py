"""How the newer forms are shown, and those that `optimize` refuses."""

import pytest

import episweep as es
from episweep_engine.display import describe
from solver.kit import model_of

TEXT = """
horizon = 10
burn_in = 5
states = { S = 0.9, I = 0.1, R = 0 }
controls = { u = { max = 1 }, p = { max = 1 } }
definitions = { new = "(1 - u)*where(mod(t, 7) < 5, 2, 1)*S*I" }
equations = { S = "-new", I = "new - I", R = "I" }
cost = { maximize = true, running = "S - u^2" }
constraints = { band = "0 <= I <= 0.5", spend = "integral(u) == 2" }
events.campaign = { at = 1, every = 3, set = { S = "(1 - p)*S", R = "R + p*S" }, cost = "-p" }
events.alarm = { when = "I > 0.2", set = { I = "I/2" } }
"""


def test_check_shows_events_and_their_adjoints():
    model = model_of(TEXT)
    text = describe(model)
    for line in (
        "mod(t, 7) < 5",
        "It fires at campaign_at = 1, and then every campaign_every = 3.",
        "S after = S*(1 - p)",
        "adjoint_S before = adjoint_R*p + adjoint_S*(1 - p)",
        "dJ/dp = S*adjoint_R - S*adjoint_S - 1",
        "spend: integral(u) == 2",
        "The controls maximise it.",
        "multiplier_band_2",
        "S + I + R is conserved between events.",
    ):
        assert line in text
    assert (
        r"{S}^+ &=" in describe(model, latex=True) and "<h4>Event alarm</h4>" in model._repr_html_()
    )


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ('cost = "-p"', 'cost = "-u"', 11, "Give u a `period`"),
        ('"I > 0.2"', '"I > u"', 12, "Give u a `period`"),
        ("maximize = true", 'maximize = true, peak = "I"', 9, "cannot be maximised"),
        ('"S - u^2"', '"S - floor(3*u)"', 6, "inside floor"),
    ],
)
def test_optimize_refuses_on_the_line(old, new, line, words):
    with pytest.raises(es.InputError, match=f"(?s):{line}: .*{words}"):
        es.optimize(model_of(TEXT.replace(old, new)))


def test_a_cycle_has_no_equilibrium_to_start_from():
    with pytest.raises(es.InputError, match=":4: the equations repeat"):
        model_of(TEXT.replace("burn_in = 5", 'burn_in = "equilibrium"'))


def test_a_users_own_name_wins():
    text = "horizon = 1\nstates = { sign = 1 }\nparameters = { mod = 2, burn_in = 3 }\n"
    model = model_of(text + 'equations = { sign = "mod*sign(t)" }')
    assert not model.burn_in and "mod*sign" in describe(model)
    with pytest.raises(es.InputError, match="'mod' is not a function"):
        model_of(text + 'equations = { sign = "mod(t, 7)" }')


def test_a_gain_is_not_taken_for_a_price():
    model = model_of(TEXT.replace("constraints =", "outputs = { infections = 'integral(new)' }\n#"))
    result = es.simulate(model, es.strategies(model), progress=False)
    with pytest.raises(es.InputError, match="maximises"):
        es.cost_effectiveness(result)
