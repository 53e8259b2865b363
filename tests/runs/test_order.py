"""The check that loosening never raises the cost. Most costs are planted, with nothing solved."""

import html
import tracemalloc
import warnings
from itertools import product

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.design.checked import Design
from episweep.order import breaks, chains, columns
from episweep.order.check import check_order
from episweep.order.sweep import Sweep
from episweep.running.plan import make_plan
from episweep.store.catalogue import catalogue_for
from episweep.store.files import files_at
from episweep.store.layout import Layout
from episweep.store.protocol import Store
from episweep_engine.solving import Optimization
from runs.kit import MODEL, SIR, contents, finish, start, write_study

OK, INFEASIBLE = int(es.Status.OK), int(es.Status.INFEASIBLE)
LIMITED = es.parse_model(
    SIR.replace("max = 0.5", 'max = "cap"').replace(
        "N = 1000", "N = 1000\ncap = 0.5\nbeds = 300\ngoal = 1\nshare = 1"
    )
    + '[constraints]\ncapacity = "I <= share*beds"\ntarget = "final(S) >= goal"'
)
STUDY = 'model = "sir.toml"\ntask = "optimize"\n[grid]\nbeta = [0.3, 0.5]\nu_max = [0.3, 0.1, 0.2]'


def planted(design, cost, status=OK, model=LIMITED, store=None, chunks=None, **keywords):
    """A result with these costs, in memory, and in a store too if one is given."""
    plan = make_plan("optimize", Design(model, design), keywords)
    shape = plan.layout.shape
    arrays = {each.name: each.blank(shape) for each in plan.schema.fields}
    arrays["status"][...] = status
    arrays["cost"][...] = np.where(arrays["status"] == OK, cost, np.nan)
    if store:
        layout = Layout(shape, chunks) if chunks else plan.layout
        catalogue = catalogue_for(plan.schema, layout, plan.attrs)
        made = Store.claim(files_at(store), catalogue).furnished(plan.schema.coords)
        for block in range(layout.blocks):
            made.write_block(block, {n: each[layout.region(block)] for n, each in arrays.items()})
    return plan.schema.dataset(arrays, plan.attrs)


def order_of(ds, model=LIMITED):
    return check_order(Sweep.of_dataset(ds, model))


def count(*arguments, model=LIMITED, **keywords):
    order = order_of(planted(*arguments, model=model, **keywords), model)
    return order and order.breaks


def table(**inputs):
    return {name: xr.DataArray(values, dims="case") for name, values in inputs.items()}


def hold_at_most(monkeypatch, values):
    for module in (breaks, chains, columns):
        monkeypatch.setattr(module, "MAX_VALUES", values)


@pytest.mark.parametrize("seed", range(24))
def test_the_count_is_that_of_brute_force_however_little_is_held(seed, store, monkeypatch):
    random = np.random.default_rng(seed)
    rows = random.integers(0, 6, 11)
    parts = [
        {"cap": random.permutation(4) / 4},
        {"beta": [0.3, 0.5]},
        {"goal": [3, 2, 1]},
        table(beds=rows, u_min=-(rows // 2)) if seed % 2 else table(beds=rows),
    ]
    design = {name: each for at in random.permutation(4) for name, each in parts[at].items()}
    sizes = Design(LIMITED, design).sizes
    shape = tuple(sizes.values())
    cost = random.choice([-2.0, -1.0, 0.0, 1.0, 2.0], shape, p=[0.02, 0.02, 0.8, 0.08, 0.08])
    status = random.choice(
        [OK, INFEASIBLE, 4], shape, p=[0.8, 0.03 * (seed % 3), 0.2 - 0.03 * (seed % 3)]
    )
    chunks = tuple(int(random.integers(2, size + 1)) for size in shape)
    ds = planted(design, cost, status, store=store, chunks=chunks)

    looseness = {"cap": design["cap"], "goal": [-3, -2, -1], "case": rows}
    broken = set()
    for case, (axis, dim) in product(np.ndindex(shape), enumerate(sizes)):
        for at, level in enumerate(looseness.get(dim, ())):
            other = (*case[:axis], at, *case[axis + 1 :])
            is_worse = status[case] == INFEASIBLE or (
                status[case] == OK and cost[case] > cost[other]
            )
            if level < looseness[dim][case[axis]] and status[other] == OK and is_worse:
                broken.add(case)

    whole = order_of(ds)
    assert whole.breaks == len(broken) > 0
    hold_at_most(monkeypatch, (2, 3, 5, 40)[seed // 2 % 4])
    assert order_of(ds) == whole
    assert check_order(Sweep.of_store(Store.existing(store))) == whole
    if seed % 8 == 7:
        assert order_of(es.open_store(store)) == whole


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({"u_max": [0.1, np.inf, 0.2]}, 2),
        ({"u_min": [0.1, 0.2, 0.3]}, 0),
        (table(beds=[1, 2, 3], cap=[0.1, 0.1, 0.2], beta=[0.5] * 3, u_baseline=[0, 1, 0]), 2),
        (table(beds=[1, 2, 3], u_max=[np.inf] * 3, goal=[3, 2, 1]), 2),
        (table(beds=[2, 1, 3], u_max=[np.inf, 1, np.inf]), 1),
        (table(beds=[1, 1, 1], cap=[0.1, 0.1, 0.1]), None),
        (table(beds=[1, 2, 3], goal=[1, 2, 3]), None),
        (table(beds=[1, 2, 3], beta=[0.5, 0.5, 0.6]), None),
        (es.scenarios({"low": {"cap": 0.1}, "usual": {}, "high": {"u_max": 0.9}}), 2),
        ({"beta": [0.1, 0.2, 0.3], "cap": [0.5]}, None),
        ({"cap": [0.1, 0.2, 0.3], "u_max": 0.5}, None),
        ({"share": -1, "beds": [3, 2, 1]}, 2),
        ({"share": [-1, 1], "beta": 0.5, "beds": [-1, 2, 3]}, None),
        ({"beds": xr.DataArray([[1, 2, 3], [4, 5, 6]], dims=("N", "b")), "N": [50, 60]}, 4),
        ({"beds": xr.DataArray([[1, 2, 3], [6, 5, 4]], dims=("N", "b")), "N": [50, 60]}, None),
    ],
)
def test_which_dimensions_are_axes(design, expected):
    if "N" in design:
        design = xr.Dataset({"beds": design["beds"]}, {"N": design["N"]})
    sizes = tuple(Design(LIMITED, design).sizes.values())
    cost = np.array([1.0, 2.0, 3.0]).reshape([3 if size == 3 else 1 for size in sizes])
    assert count(design, cost) == expected


def test_samples_and_strategies():
    one = es.sample({"beds": (1, 2)}, n=50, seed=1)
    assert (count(one, -one["beds"].values), count(one, one["beds"].values)) == (0, 49)
    assert count(es.sample({"beds": (1, 2), "cap": (0, 1)}, n=50, seed=1), 1.0) is None
    model = es.load_model("sveitr")
    assert count(es.strategies(model, [["v1", "v2"], [], ["v1"]]), [2, 3, 1], model=model) == 1
    assert count(es.strategies(model), 1.0, model=model) is None


def test_a_table_that_is_a_chain_only_at_first_is_no_axis():
    beds = np.arange(3000.0)
    assert count(table(beds=beds, cap=beds), beds) == 2999
    assert count(table(beds=beds, cap=np.append(beds[:-1], 0)), beds) is None


def test_stratified_inputs():
    model = es.load_model("measles_ages")
    ages = {"age": ["adult", "school", "preschool"]}
    rising = xr.DataArray([[1, 1, 1], [1, 2, 1], [2, 2, 1]], ages, ("case", "age")) / 100
    for design in ({"v_max": [1, 2, 3]}, {"v_max[adult]": [1, 2, 3]}, {"v_max": rising}):
        assert count(design, [1, 2, 3], model=model) == 2
    crossing = rising.copy(data=np.eye(3))
    assert count({"v_max": crossing}, [1, 2, 3], model=model) is None
    named = {f"v_max[{age}]": 0.1 for age in ages["age"]}
    assert count({"v_max": [1, 2, 3], **named}, [1, 2, 3], model=model) is None
    assert order_of(planted({"v_max": rising}, 1, model=model).sel(age="adult"), model) is None


def test_a_result_that_has_lost_an_input_is_not_judged():
    ds = planted({"share": [-1, -2], "beds": [1, 2]}, [1, 2])
    assert order_of(ds.sel(share=-1)).breaks == 0
    assert order_of(ds.sel(share=-1, drop=True)) is None
    assert order_of(ds.drop_vars("cost")) is None
    assert order_of(ds.assign_attrs(task="simulate")) is None


def test_a_follower_whose_values_are_not_recorded_hides_the_axis(monkeypatch):
    monkeypatch.setattr("episweep.design.checked._MAX_DERIVED_VALUES", 1)
    model = es.parse_model(LIMITED.text.replace("gamma = 0.1", 'gamma = "beds/1000"'))
    design = xr.merge([es.grid(beds=[1, 2]), es.scenarios({"a": {}, "b": {"gamma": 1}})])
    assert count(design, [[1], [2]], model=model) is None


@pytest.mark.parametrize(
    ("costs", "model", "keywords", "expected"),
    [
        ([100, 100.019, 100.021], MODEL, {}, 1),
        ([-100, -99.981, -99.979], MODEL, {}, 1),
        ([100, 100.015, 100.03], MODEL, {}, 1),
        ([100, 100.039, 100.041], LIMITED, {}, 1),
        ([100, 101.9, 102.1], MODEL, {"rtol": 0.01}, 1),
        ([100, 100.0001, 100.001], MODEL, {"rtol": 1e-6}, 1),
        ([100, 100.4, 110], MODEL, {"steps": 20}, 1),
        ([0, 1e-12, 1e-9], MODEL, {}, 0),
        ([0, 1e-3, 1e-3], MODEL, {}, 2),
        ([1e12, 0, 1e-3], MODEL, {}, 0),
    ],
)
def test_only_what_accuracy_cannot_explain_is_counted(costs, model, keywords, expected):
    assert count({"u_max": [0.1, 0.2, 0.3]}, costs, model=model, **keywords) == expected


def test_the_worst_case_is_named_beside_the_best_tighter_one():
    design, cost = {"beta": [0.3, 0.5], "cap": [0.4, 0.3, 0.2, 0.1], "goal": 2}, [9, 7, 6, 8]
    assert order_of(planted(design, [[7, 6, 6, 6], cost])).lines[:2] == [
        "Out of order: 3 cases along cap. Loosening cannot raise the least cost.",
        "The worst, beta=0.5, cap=0.4, costs 9, but with the tighter cap=0.2 it costs 6.",
    ]
    lines = order_of(planted(design, cost, [OK, INFEASIBLE, OK, INFEASIBLE])).lines
    assert "4 cases along cap (2 infeasible)." in lines[0]
    assert "cap=0.3, is infeasible, but with the tighter cap=0.2 it costs 6." in lines[1]
    close = order_of(planted({"cap": [1, 2]}, [1, 1 + 1e-7], rtol=1e-9))
    assert "costs 1.0000001, but" in close.lines[1]


def test_memory_does_not_grow_with_the_store(store, monkeypatch):
    hold_at_most(monkeypatch, 4096)
    design = xr.merge([es.grid(cap=[0.1, 0.2]), es.sample({"beds": (1, 2)}, n=100_000, seed=1)])
    monkeypatch.setattr("episweep.store.catalogue.choose_layout", small_coordinates)
    planted(design, design["beds"].values, store=store, chunks=(1, 10_000), rtol=1e-9)
    sweep = Sweep.of_store(Store.existing(store))
    tracemalloc.start()
    try:
        assert check_order(sweep, LIMITED).breaks == 199_998
        assert tracemalloc.get_traced_memory()[1] < 200_000 * 8 * 0.75
    finally:
        tracemalloc.stop()


def small_coordinates(sizes, **_):
    return Layout(tuple(sizes.values()), tuple(min(size, 10_000) for size in sizes.values()))


def test_status_and_the_report_read_unfinished_and_damaged_stores(store, tmp_path, command):
    hostile = "<img src=x>é"
    design = es.scenarios({"low": {"cap": 0.1}, hostile: {"cap": 0.2}, "high": {"cap": 0.3}})
    planted(design, [1, 3, 2], store=store, chunks=(1,))
    (store / "status" / "c.2").unlink()
    before = contents(store)
    worst = (
        f"The worst, scenario='{hostile}', cap=0.2, costs 3, but with the tighter scenario='low'"
    )
    text = command("status", store)[1]
    assert "1 pending\nOut of order: 1 case along cap." in text and worst in text
    assert command("report", store, "-o", tmp_path / "page.html")[0] == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert worst in html.unescape(page) and hostile not in page
    assert contents(store) == before
    (store / "cost" / "c.0").write_bytes(b"damaged")
    status, text = command("status", store)
    assert status == 0 and "0 cases along cap.\n  Some costs could not be read" in text


def test_a_sound_run_says_so_and_other_designs_say_nothing(tmp_path, store, command):
    study = write_study(tmp_path, STUDY)
    part = command("run", study, "-o", store, "--part", "1/2")[1]
    assert "Out of order" not in part and "episweep status" in part
    for arguments in (("run", study, "-o", store), ("status", store)):
        assert "6 ok\nOut of order: 0 cases along u_max.\n" in command(*arguments)[1]
    report = "import atexit, sys; atexit.register(lambda: print('xarray' in sys.modules))"
    assert finish(start("run", study, "-o", store, prelude=report))[1].endswith("False\n")
    for number, text in enumerate(
        [STUDY.replace("u_max", "gamma"), STUDY.replace("optimize", "simulate")]
    ):
        other = tmp_path / f"{number}.zarr"
        said = command("run", write_study(tmp_path, text), "-o", other)[1]
        assert "Out of order" not in said + command("status", other)[1]


def test_a_run_warns_as_it_does_of_failures(store, monkeypatch, capsys):
    solve = Optimization.solve_guided

    def wrong(self, guide, inputs, count):
        answers = solve(self, guide, inputs, count)
        answers["cost"][inputs["u_max"] == 0.3] = 1e6
        return answers

    monkeypatch.setattr(Optimization, "solve_guided", wrong)
    design = {"u_max": [0.3, 0.1, 0.2]}
    for place in (None, store, store):
        with pytest.warns(
            UserWarning, match=r"(?s)3 ok\n.*Out of order: 1 case along u_max"
        ) as caught:
            told = es.optimize(MODEL, design, store=place)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        alone = es.optimize(MODEL, design, pilot=False, progress=False)
        xr.testing.assert_equal(alone, told)
        es.optimize(MODEL, {"u_max": [0.1, 0.2]})
    assert capsys.readouterr().err == ""


def test_the_advice_mends_a_case_that_missed_the_best_policy():
    fixed = {"beta1": 0.15, "u1_max": 0.8}
    design = fixed | {"u2_max": [0.4, 1.0]}
    with pytest.warns(UserWarning, match=r"(?s)u2_max=1, costs .* tighter u2_max=0.4 .*starts=32"):
        missed = es.optimize("two_dose", design, starts=1, pilot=False)
    least = 1.0002 * float(missed["cost"][0])
    tighter = es.optimize("two_dose", fixed | {"u2_max": 0.4}, starts=1)
    assert es.optimize("two_dose", fixed | {"u2_max": 1}, starts=1, guess=tighter)["cost"] < least
    assert es.optimize("two_dose", design, starts=32)["cost"][1] < least
