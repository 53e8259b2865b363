"""Labels and units, from a model's text to results, stores and figures."""

import pickle

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

import episweep as es
from episweep.models import builtin_models
from episweep_engine import Label, label, result_label, split_entry

QUIET = {"progress": False}
BARE = """
name = "ages"
time_unit = "day"
horizon = 20
strata.age = ["young", "old"]
states."S[age]" = 1
parameters = { "β[age]" = 0.5, beta_max = 1, cost = 2 }
controls."v[age]" = { max = 0.2, period = 5 }
equations."S[age]" = "-(β[age] + v[age])*S[age]"
events.visit = { at = [3, 6], set = { "S[age]" = "S[age]/2" } }
"""
WORDS = """
[labels]
"S[age]" = "At risk"
"S[OLD]" = "Elders"
beta = "Force"
v = "Doses"
v_min = "Floor"
visit = "Visit"
cost = "Price"
time = "Zeit"
[units]
S = "people"
v = "a day"
"""


def shown(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("S[young]", Label("At risk, young", "people")),
        ("S[old]", Label("Elders", "people")),
        ("S_0[young]", Label("At risk, initial value, young", "people")),
        ("β", Label("Force")),
        ("v_max", Label("Doses, upper bound", "a day")),
        ("v_min", Label("Floor", "a day")),
        ("v_period", Label("Doses, period", "day")),
        ("visit_at_2", Label("Visit, time 2", "day")),
        ("beta_max", Label("beta_max")),
        ("horizon", Label("horizon", "day")),
    ],
)
def test_what_is_derived_from_a_name_follows_it(name, expected):
    assert label(pickle.loads(pickle.dumps(es.parse_model(BARE + WORDS))), name) == expected


def test_a_parameter_called_cost_does_not_label_the_result():
    model = es.parse_model(BARE + WORDS)
    assert (label(model, "cost").text, result_label(model, "cost").text) == ("Price", "Cost")
    assert result_label(model, "time") == Label("Zeit", "day")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('vist = "x"', r"(?s):13.*no name 'vist'.*Did you mean 'visit'"),
        ("S = 3", r"S needs text in \[labels\]"),
        ('"S[baby]" = "x"', "not an entry of S"),
        ('S = "x"\n"S[age]" = "y"', "is repeated"),
        (f'S = "{"x" * 121}"', "over 120 characters"),
    ],
)
def test_a_mistake_is_named_with_its_line(line, message):
    with pytest.raises(es.InputError, match=message):
        es.parse_model(f"{BARE}\n[labels]\n{line}")


@pytest.mark.parametrize("name", builtin_models())
def test_a_built_in_model_labels_every_name(name):
    model = es.load_model(name)
    names = [*model.states, *model.inputs, *model.definitions, *model.strata]
    names += [each.name for each in (*model.controls, *model.outputs, *model.constraints)]
    bare = {
        base for base in (split_entry(each)[0] for each in names) if label(model, base).text == base
    }
    assert bare <= {"horizon", "burn_in", "epidemic_period"}
    assert all(label(model, state).unit for state in model.states)


def test_labels_reach_a_store_and_change_neither_resuming_nor_reuse(tmp_path, capsys):
    text = builtin_models()["sveitr"].read_text()
    bare = es.parse_model(text.partition("[labels]")[0])
    model = es.parse_model(text.replace('I = "people"', 'I = "days since onset"', 1))
    design, asked = (
        {"beta": [0.4, 0.8], "I_0": 20},
        {"keep": ["I", "force"], "gradients": "v1_baseline"},
    )
    old = es.simulate(bare, design, store=tmp_path / "old.zarr", **asked, **QUIET)
    again = es.simulate(model, design, store=tmp_path / "old.zarr", **asked)
    assert again["I"].attrs == {"long_name": "I"} and "reuse" in capsys.readouterr().err
    new = es.simulate(
        model, design, store=tmp_path / "new.zarr", reuse=tmp_path / "old.zarr", **asked, **QUIET
    )
    assert new.attrs["reused"] == 2
    plain = xr.open_zarr(tmp_path / "new.zarr")
    np.testing.assert_array_equal(plain["I"], old["I"])
    assert plain["force"].attrs == {"long_name": "Force of infection", "units": "per day"}
    assert (plain["beta"].long_name, plain["infections"].units) == ("Transmission rate", "people")
    assert "First-dose vaccination, baseline" in shown(es.plot.tornado(new))


def test_labels_reach_the_analyses_and_their_figures():
    sample = es.simulate("sveitr", es.sample({"beta": (0.3, 1), "rI": (0.1, 0.3)}, 40), **QUIET)
    strategies = es.simulate("sveitr", es.strategies("sveitr", [[], ["v1"], ["v1", "v3"]]), **QUIET)
    counts = es.simulate("sveitr", keep="I", times=12, **QUIET)[["I"]]
    fit = es.fit("sveitr", counts, observe={"I": "prevalence(I)"}, estimate={"beta": (0.1, 2)})
    grid = es.threshold("sveitr", es.grid(beta=[0.3, 0.9], v1_baseline=[0, 0.2]), **QUIET)
    figures = {
        "PRCC with New infections|Recovery rate, untreated": es.plot.tornado(
            es.prcc(sample, "infections")
        ),
        "Transmission rate (per day)|New infections (people)": es.plot.scatter(
            sample, "infections"
        ),
        "New infections averted (people)|v3 = Therapy of the exposed": es.plot.cost_effectiveness(
            strategies
        ),
        "Infectious at the endemic equilibrium (people)": es.plot.surface(grid, "endemic_I"),
        "Transmission rate (per day)|Exposed + Infectious": es.plot.bifurcation(
            es.bifurcation("sveitr", "beta", [0.2, 0.6])
        ),
        "Infectious (people)|simulated": es.plot.fit(fit),
        "T = In treatment": es.plot.flow_diagram("sveitr"),
    }
    for phrases, figure in figures.items():
        assert [each for each in phrases.split("|") if each not in shown(figure)] == []
    assert "observed" not in shown(es.plot.fit(fit))
    assert fit["beta"].units == es.critical_value("sveitr", "beta").units == "per day"
