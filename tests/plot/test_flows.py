import io
from itertools import combinations

import numpy as np
import pytest

import episweep as es
from episweep.plot.flows import find_flows


def model(parameters, definitions=None, **equations):
    lines = ['name = "m"', "horizon = 1", "[states]", *(f"{name} = 1" for name in equations)]
    lines += ["[parameters]", *(f"{name} = 0.5" for name in parameters.split())]
    for table, formulas in (("definitions", definitions or {}), ("equations", equations)):
        lines += [f"[{table}]", *(f'{name} = "{text}"' for name, text in formulas.items())]
    return es.parse_model("\n".join(lines))


def arrows(model):
    return {f"{source or ''}>{target or ''}" for source, target in find_flows(model)}


def test_a_share_that_is_spared_makes_no_arrow_backwards():
    found = arrows(es.load_model("sveitr"))
    deaths = {f"{state}>" for state in "SVEITR"}
    assert found - deaths == {">S", ">V", "S>V", "V>S", "S>E", "E>I", "E>R", "I>T", "I>R", "T>R"}
    assert deaths <= found


def test_splits_merges_and_other_spellings_are_matched():
    flows = find_flows(
        model(
            "beta p k gamma",
            S="-beta*S*(I + A)",
            E="I*S*beta + S*A*beta - k*E",
            I="p*k*E - gamma*I",
            A="(1 - p)*k*E - A*gamma",
            R="gamma*(I + A)",
        )
    )
    assert set(flows) == {("S", "E"), ("E", "I"), ("E", "A"), ("I", "R"), ("A", "R")}
    assert flows["E", "A"] == ["(1 − p) k E"]


def test_births_that_balance_deaths_are_not_flows_between_compartments():
    sir = model("mu b", {"N": "S + I"}, S="mu*N - b*S*I/N - mu*S", I="b*S*I/N - mu*I")
    assert arrows(sir) == {">S", "S>I", "S>", "I>"}


def test_what_arrives_nowhere_leaves_the_model():
    flows = find_flows(model("g", I="-g*I", R="0.75*g*I"))
    assert flows == {("I", "R"): ["0.75 g I"], ("I", None): ["0.25 g I"]}


@pytest.mark.parametrize("seed", range(3))
def test_the_arrows_of_a_random_network_are_recovered_and_its_boxes_do_not_touch(seed):
    generator = np.random.default_rng(seed)
    links = {tuple(generator.choice(7, 2, replace=False)) for _ in range(10)}
    equations = {f"X{k}": "0" for k in range(7)}
    for a, b in links:
        equations[f"X{a}"] += f" - r{a}{b}*X{a}"
        equations[f"X{b}"] += f" + X{a}*r{a}{b}"
    network = model(" ".join(f"r{a}{b}" for a, b in links), **equations)
    assert arrows(network) == {f"X{a}>X{b}" for a, b in links}
    axes = es.plot.flow_diagram(network).axes[0]
    boxes = [patch.get_bbox() for patch in axes.patches[:7]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_definitions_that_double_at_each_level_are_still_drawn():
    doubling = {"d0": "X + Y"} | {f"d{k + 1}": f"d{k}*(d{k} + a)" for k in range(40)}
    growing = model("a", doubling, X="-d40", Y="d40")
    assert arrows(growing) == {"X>Y"}
    es.plot.flow_diagram(growing).savefig(io.BytesIO(), format="svg")
