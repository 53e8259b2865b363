"""Stratified models against twins that are written out in full."""

import numpy as np
import pytest

from episweep import InputError, load_model, parse_model
from episweep_engine import language
from episweep_engine.expressions import evaluate
from episweep_engine.inputs import resolve_inputs
from episweep_engine.model import suffixed

STRATIFIED = """
name = "stratified"
horizon = 50
[strata]
age = ["0-4", "5+"]
place = ["town", "farm"]
[states]
"S[age, place]" = "N[age] - I_0[age, place]"
"I[age, place]" = 0
"I[5+, town]" = 3
[parameters]
"N[age]" = { "5+" = 900, "0-4" = 100 }
"C[age, age]" = [[1, 2], [3, 4]]
"width[age]" = [5, 70]
"move[p in place, q in place]" = "where(p == q, 0, 0.1)"
[controls]
"v[age]" = { max = 0.5 }
"v[5+]" = { max = 0.2 }
u = { max = 1 }
[definitions]
"force[age, place]" = "(1 - u)*sum(C[age, b]*I[b, place]/N[b] for b in age)"
[equations]
"S[age, place]" = '''where(age == '0-4', 7, 0) + S[age - 1, place]/width[age - 1]
    - (force[age, place] + v[age] + 1/width[age])*S[age, place]'''
"I[a in age, p in place]" = "force[a, p]*S[a, p] + sum(move[p, q]*I[a, q] for q in place if q != p)"
[cost]
running = "sum(I) + sum(v[age]^2)"
[epidemic]
infected = ["I"]
new_infections = { "I[age, place]" = "force[age, place]*S[age, place]" }
[outputs]
"left[age]" = "final(sum(S[age, place]))"
[constraints]
"beds[place]" = "sum(I[age, place]) <= 20"
"""
TWIN = """
name = "twin"
horizon = 50
[states]
Syt = 100
Syf = 100
Sot = 897
Sof = 900
Iyt = 0
Iyf = 0
Iot = 3
Iof = 0
[controls]
vy = { max = 0.5 }
vo = { max = 0.2 }
u = { max = 1 }
[definitions]
fyt = "(1 - u)*(1*Iyt/100 + 2*Iot/900)"
fyf = "(1 - u)*(1*Iyf/100 + 2*Iof/900)"
fot = "(1 - u)*(3*Iyt/100 + 4*Iot/900)"
fof = "(1 - u)*(3*Iyf/100 + 4*Iof/900)"
[equations]
Syt = "7 - (fyt + vy + 1/5)*Syt"
Syf = "7 - (fyf + vy + 1/5)*Syf"
Sot = "Syt/5 - (fot + vo + 1/70)*Sot"
Sof = "Syf/5 - (fof + vo + 1/70)*Sof"
Iyt = "fyt*Syt + 0.1*Iyf"
Iyf = "fyf*Syf + 0.1*Iyt"
Iot = "fot*Sot + 0.1*Iof"
Iof = "fof*Sof + 0.1*Iot"
[cost]
running = "Iyt + Iyf + Iot + Iof + vy^2 + vo^2"
[epidemic]
infected = ["Iyt", "Iyf", "Iot", "Iof"]
new_infections = { Iyt = "fyt*Syt", Iyf = "fyf*Syf", Iot = "fot*Sot", Iof = "fof*Sof" }
[outputs]
left_y = "final(Syt + Syf)"
left_o = "final(Sot + Sof)"
[constraints]
beds_t = "Iyt + Iot <= 20"
beds_f = "Iyf + Iof <= 20"
"""


def numbers(model):
    """Every formula of a model at random points, then its initial values and bounds."""
    names = [*model.states, *(control.name for control in model.controls)]
    points = np.random.default_rng(0).random((len(names), 20))
    inputs = resolve_inputs(model, {})
    formulas = [*model.equations.values(), model.running_cost, *model.new_infections.values()]
    formulas += [each.expression for each in (*model.outputs, *model.constraints)]
    values = evaluate(formulas, inputs | dict(zip(names, points, strict=True)))
    values += [inputs[suffixed(name, "0" if name in model.states else "max")] for name in names]
    return np.hstack(values)


def test_a_stratified_model_equals_its_twin():
    model = parse_model(STRATIFIED)
    np.testing.assert_allclose(numbers(model), numbers(parse_model(TWIN)), rtol=1e-13)
    assert model.infected == ("I[0-4,town]", "I[0-4,farm]", "I[5+,town]", "I[5+,farm]")
    assert (model.shapes["v_max"], model.shapes["beds"]) == (("age",), ("place",))


def test_an_expression_can_use_stratified_definitions():
    model = parse_model(STRATIFIED)
    found = language.parse_expression(model, "force[5+, town]*S[5+, town]", what="test")
    assert found is model.new_infections["I[5+,town]"]


def test_two_lines_may_not_both_claim_an_entry():
    both = '"I[5+, place]" = 3\n"I[age, town]" = 4'
    with pytest.raises(InputError, match=r"both give I\[5\+,town\]"):
        parse_model(STRATIFIED.replace('"I[5+, town]" = 3', both))
    settled = parse_model(STRATIFIED.replace("[parameters]", f"{both}\n[parameters]"))
    assert settled.inputs["I_0[5+,town]"].value == 3


def with_matrix(folder, table):
    (folder / "c.csv").write_text(table, encoding="utf-8")
    (folder / "m.toml").write_text(STRATIFIED.replace("[[1, 2], [3, 4]]", '{ table = "c.csv" }'))
    return load_model(folder / "m.toml")


@pytest.mark.parametrize(
    "table",
    [
        "age,0-4,5+\n0-4,1,2\n5+,3,4\n",
        ",5+,0-4\n5+,4,3\n0-4,2,1\n",
        "Contacts a day\n\n;0 – 4;5+\n0 – 4;1,0;2,0\n5+;3,0;4,0\n",
        '"0-4" "5+"\n"0-4" 1 2\n"5+" 3 4\n',
        "0-4,5+\n1,2\n3,4\n",
        "1\t2\n3\t4\n",
        "from,to,rate\n0-4,0-4,1\n5+,0-4,3\n0-4,5+,2\n5+,5+,4\n",
    ],
)
def test_every_layout_of_a_matrix_gives_the_same_model_with_or_without_files(tmp_path, table):
    model = with_matrix(tmp_path, table)
    assert model.inputs == parse_model(STRATIFIED).inputs
    (tmp_path / "c.csv").unlink()
    assert language.parse_model(model.text, tables=model.tables).inputs == model.inputs


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("age,0-4,5+\n0-4,1,2\n", r"no row for 5\+"),
        ("age,0-4,5+\n0-4,1,2\n0-4,3,4\n", "c.csv:3: the labels repeat"),
        ("age,0-4,5+\n0-4,1,2\n6+,3,4\n", r"c.csv:3: '6\+' is not a label"),
        ("age,0-4,5+\n0-4,1,2\n5+,3,\n", "c.csv:3: the cell in column"),
        ("1,2,3\n4,5,6\n7,8,9\n", "not a label"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        with_matrix(tmp_path, table)


def test_a_stored_model_cannot_read_files(tmp_path):
    model = with_matrix(tmp_path, "1,2\n3,4\n")
    with pytest.raises(InputError, match="not among the tables that were stored"):
        language.parse_model(model.text, folder=tmp_path, tables={})


def test_numbered_groups_with_a_vector_and_a_time_table(tmp_path):
    (tmp_path / "n.csv").write_text("Group,Size,Area\n2,20,0\n1,10,0\n")
    (tmp_path / "b.csv").write_text("time,1,2\n0,0.1,0.2\n5,0.3,0.4\n")
    text = """name = "m"
    horizon = 1
    strata.group = 2
    states."S[group]" = { table = "n.csv", column = "size" }
    parameters."b[group]" = { table = "b.csv", interpolation = "step" }
    equations."S[group]" = "b[group]*S[1]"
    """
    model = language.parse_model(text, folder=tmp_path)
    assert [model.inputs[f"S_0[{n}]"].value for n in (1, 2)] == [10, 20]
    assert model.series["b[2]"].values == (0.2, 0.4)
