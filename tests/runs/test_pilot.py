"""A sweep that learns gives the answers of cases solved alone, and gives them again bit for bit."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep as es
from bench.control import PROBLEMS
from bench.designs import along_case, varied
from bench.published.catalogue import load_problems
from bench.tuned import optimize_with
from episweep.running import learning
from episweep.store.protocol import Store
from episweep_engine.runtime.tuning import ByKind, PilotTuning, Tuning
from episweep_engine.solving import Learner
from runs.kit import contents, write_study

QUIET = {"progress": False}
PUBLISHED = Path(__file__).parents[2] / "bench" / "published" / "models"
STUDY = """
model = "sveitr"
task = "optimize"

[grid]
beta = { from = 0.3, to = 1.0, n = 120 }
v1_max = { from = 0.3, to = 0.9, n = 10 }
v4_max = { from = 0.2, to = 0.5, n = 10 }
"""
# With one start, these two cases end in different basins, and the looser in the dearer one.
MISSED = {"beta1": 0.15, "u1_max": 0.8, "u2_max": [0.4, 1.0]}


def record(ds):
    return json.loads(ds.attrs["pilot"])


def assert_agree(ds, alone, names, rtol=1e-4):
    assert (ds["status"] == es.Status.OK).all()
    for name in names:
        np.testing.assert_allclose(ds[name], alone[name], rtol=rtol, err_msg=name)


@pytest.fixture(scope="module")
def learning_study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("learning"), STUDY)


@pytest.fixture(scope="module")
def whole(learning_study):
    store = learning_study.parent / "whole.zarr"
    return es.run(learning_study, store, workers=1, **QUIET).load(), contents(store)


def test_predicted_cases_agree_with_close_searches_in_far_fewer_passes():
    model = es.load_model("sveitr")
    design = along_case(varied(model, 4096, factor=1.3))
    ds = es.optimize(model, design, **QUIET)
    some = design.head(case=200)
    close = es.optimize(model, some, pilot=False, rtol=5e-6, **QUIET)
    assert_agree(ds.head(case=200), close, ["cost", "infections", "final_R"])
    assert record(ds)["basins"] and record(ds)["audited"] and "pilot" not in close.attrs
    assert (ds["error"] <= 1e-4).all()
    assert ds["passes"].mean() < es.optimize(model, some, **QUIET)["passes"].mean() / 2


def test_a_small_sweep_has_the_bits_of_its_cases_alone():
    design = {"beta": np.linspace(0.3, 1.0, 40)}
    ds = es.optimize("sveitr", design, **QUIET)
    xr.testing.assert_equal(ds, es.optimize("sveitr", design, pilot=False, **QUIET))
    assert record(ds)["basins"] == 0 and record(ds)["cases"] < 8


def test_strategies_and_odd_cases_are_solved_as_if_alone():
    model = es.load_model("sveitr")
    beta = np.r_[np.linspace(0.4, 0.9, 254), 5.0, 0.02]
    design = xr.merge([es.strategies(model), es.grid(beta=beta)])
    ds = es.optimize(model, design, **QUIET)
    some = {"beta": [0, 100, 253, 254, 255]}
    close = es.optimize(model, design.isel(some), pilot=False, rtol=5e-6, **QUIET)
    assert record(ds)["basins"]
    assert_agree(ds.isel(some), close, ["cost", "infections"])


def test_a_case_that_no_prediction_settles_goes_the_full_way():
    model = es.load_model("sveitr")
    cases = varied(model, 4096, factor=1.1)
    cases["sigma"][7], cases["beta"][9] = -0.5, 1e300
    with pytest.warns(UserWarning, match="4,094 ok"):
        ds = es.optimize(model, along_case(cases), **QUIET)
        alone = es.optimize(model, along_case(cases).isel(case=[7, 9]), **QUIET)
    xr.testing.assert_equal(ds["status"].isel(case=[7, 9]), alone["status"])
    assert record(ds)["basins"] and ds["cost"][[7, 9]].isnull().all()


@pytest.mark.parametrize("workers", [1, 2])
def test_memory_and_workers_change_no_bit(learning_study, whole, workers):
    xr.testing.assert_identical(es.run(learning_study, workers=workers, **QUIET), whole[0])
    assert record(whole[0])["basins"]


def test_a_lazy_result_learns_the_same_and_a_point_of_it_is_solved_alone(learning_study, whole):
    lazy = es.run(learning_study, compute=False)
    np.testing.assert_array_equal(lazy["cost"], whole[0]["cost"])
    point = lazy.isel(beta=3, v1_max=2, v4_max=1).load()
    inputs = {name: point[name].item() for name in ("beta", "v1_max", "v4_max")}
    assert point["cost"] == es.optimize("sveitr", inputs)["cost"]
    assert point["cost"] == pytest.approx(whole[0]["cost"][3, 2, 1].item(), rel=1e-4)


def test_parts_share_the_pilot_and_a_kill_loses_none_of_it(
    learning_study, whole, store, command, monkeypatch
):
    explored, explore = [], Learner.explore

    def counted(self, request):
        if len(explored) == 2 and not interrupted:
            interrupted.append(True)
            raise KeyboardInterrupt
        explored.append(request.size)
        return explore(self, request)

    interrupted = []
    monkeypatch.setattr(Learner, "explore", counted)
    monkeypatch.setattr(learning, "_MIN_PIECE_SECONDS", 1e-9)
    with pytest.raises(KeyboardInterrupt):
        es.run(learning_study, store, workers=1, **QUIET)
    assert len(list(store.glob("status/piece.*"))) == 2
    for part in "2/2", "1/2":
        assert command("run", learning_study, "-o", store, "--part", part)[0] == 0
    counts = record(whole[0])
    assert sum(explored) == 2 * (counts["cases"] + counts["audited"])
    assert contents(store) == whole[1]
    assert "Audit: 45 more, of which none" in command("status", store)[1]


def test_a_cluster_gives_the_same_store(learning_study, whole, store, client):
    es.run(learning_study, store, client=client, **QUIET)
    assert contents(store) == whole[1]


def test_a_damaged_pilot_is_learnt_again(learning_study, whole, store, command):
    command("run", learning_study, "-o", store, "--part", "1/2")
    kept = store / "status" / "pilot"
    kept.write_bytes(kept.read_bytes()[:-9] + bytes(9))
    es.run(learning_study, store, **QUIET)
    assert contents(store) == whole[1]


def test_reused_cases_keep_their_bits_and_the_rest_agree(learning_study, whole, tmp_path):
    design = whole[0].coords.to_dataset()
    earlier = es.optimize("sveitr", design.head(beta=50), store=tmp_path / "earlier", **QUIET)
    grown = es.optimize("sveitr", design, reuse=tmp_path / "earlier", **QUIET)
    xr.testing.assert_equal(grown.head(beta=50), earlier)
    assert_agree(grown, whole[0], ["cost", "infections"], rtol=2e-4)


def test_a_store_does_not_resume_with_another_pilot_setting(store):
    es.optimize("sveitr", {"beta": [0.4, 0.5]}, store=store, **QUIET)
    with pytest.raises(es.InputError, match="pilot: was True, is now False"):
        es.optimize("sveitr", {"beta": [0.4, 0.5]}, store=store, pilot=False, **QUIET)
    with pytest.raises(es.InputError, match="pilot is 'no'"):
        es.optimize("sveitr", pilot="no")


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_case_out_of_order_is_mended(is_stored, store):
    with warnings.catch_warnings(action="error"):
        ds = es.optimize("two_dose", MISSED, starts=1, store=store if is_stored else None, **QUIET)
    missed = es.optimize("two_dose", MISSED, starts=1, pilot=False, **QUIET)
    best = es.optimize("two_dose", MISSED, **QUIET)
    assert missed["cost"][1] > 1.0002 * missed["cost"][0] and record(ds)["out_of_order"] == 1
    assert_agree(ds, best, ["cost"])
    assert ds["cost"][0] == missed["cost"][0]


def test_a_run_that_dies_while_mending_ends_as_one_that_did_not(store, tmp_path, monkeypatch):
    es.optimize("two_dose", MISSED, starts=1, store=tmp_path / "clean", **QUIET)
    write = Store.write_block

    def dying(self, block, arrays, reused=0):
        if not self.recall("lesson.0"):
            return write(self, block, arrays, reused)
        write(self, block, {name: arrays[name] for name in arrays if name != "cost"})
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "write_block", dying)
        es.optimize("two_dose", MISSED, starts=1, store=store, **QUIET)
    assert contents(store) != contents(tmp_path / "clean")
    es.optimize("two_dose", MISSED, starts=1, store=store, **QUIET)
    assert contents(store) == contents(tmp_path / "clean")


@pytest.fixture(scope="module")
def two_basins():
    """A box on one side of which the epidemic is suppressed, and on the other let run."""
    model = es.load_model(PUBLISHED / "beds_sir_long.toml")

    design = es.sample(load_problems()["beds_sir_long"].box, 1024, "sobol", seed=3)
    return model, design, es.optimize(model, design.head(sample=200), pilot=False, **QUIET)


@pytest.mark.extended
def test_a_box_that_crosses_basins_has_the_best_on_both_sides(two_basins):
    model, design, alone = two_basins
    ds = es.optimize(model, design, **QUIET)
    assert record(ds)["basins"] >= 2
    assert_agree(ds.head(sample=200), alone, ["cost"])


@pytest.mark.extended
def test_an_audit_teaches_a_pilot_that_was_too_small(two_basins):
    model, design, alone = two_basins
    small = PilotTuning(size_factor=0.04, probe_factor=0.2, audit_share=40, pool_factor=400)
    small = small._replace(min_probes=ByKind(0, 0), work_if_missed=np.inf)
    ds = optimize_with(Tuning(pilot=small), model, design)
    assert record(ds)["cases"] == 1 and record(ds)["found"] and record(ds)["audited"] > 40
    assert record(ds)["basins"] >= 2
    excess = ds["cost"].head(sample=200) / alone["cost"] - 1
    assert (excess > 1e-4).mean() <= 0.01


@pytest.mark.extended
@pytest.mark.parametrize("keywords", [{"steps": 100}, {"keep": "v1", "gradients": "beta"}])
def test_predictions_serve_fixed_steps_trajectories_and_gradients(keywords):
    design = es.sample({"beta": (0.4, 0.9), "sigma": (0.2, 0.3)}, 4096, seed=1)
    ds = es.optimize("sveitr", design, **keywords, **QUIET)
    alone = es.optimize("sveitr", design.head(sample=50), pilot=False, **keywords, **QUIET)
    assert record(ds)["basins"]
    ds = ds.head(sample=50)
    assert_agree(ds, alone, ["cost", "infections"])
    for name in {"v1", "cost_gradient"} & set(ds):
        np.testing.assert_allclose(ds[name], alone[name], rtol=0.01, atol=0.005)


@pytest.mark.extended
def test_nothing_is_predicted_where_that_saves_no_work():
    """This plan is nearly linear, and its outputs are loose: some doses hardly matter."""
    model = es.load_model(PROBLEMS / "campaign_ten_ages.toml")
    design = es.sample({"q": (6, 9), "doses": (5e3, 15e3), "capacity": (1500, 3500)}, 512, seed=1)
    ds = optimize_with(Tuning(pilot=PilotTuning(min_work=0)), model, design)
    assert record(ds)["audited"] and not record(ds)["basins"]
    xr.testing.assert_equal(ds, es.optimize(model, design, **QUIET))
