"""With compute=False a query gives the bits of a whole run, and solves only what it touches."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr

import episweep as es
from runs.kit import MODEL, STUDY, assert_same_bits, contents, reference, write_study
from runs.test_designs import AGES

pytestmark = pytest.mark.filterwarnings("error", "ignore:The data type", "ignore:.*negative_start")
BILLION = es.grid(
    beta=np.linspace(0.2, 0.8, 1000), gamma=np.linspace(0.1, 0.3, 1000), N=np.arange(501.0, 1501)
)
POINT = {"beta": 0.8, "gamma": 0.1, "N": 1000}


@pytest.mark.parametrize("scheduler", ["threads", "synchronous", "processes", "distributed"])
def test_one_point_of_a_billion_on_any_scheduler(scheduler, request, solved):
    ds = es.simulate(MODEL, BILLION, compute=False)
    assert ds["cost"].size == 10**9 and dask.is_dask_collection(ds["cost"].data) and not solved
    chosen = request.getfixturevalue("client") if scheduler == "distributed" else scheduler
    with dask.config.set(scheduler=chosen, num_workers=1):
        case = ds.sel(POINT).compute()
    np.testing.assert_allclose([case["left"], case["cost"]], reference(**POINT), rtol=1e-4)
    assert solved == ([1] if scheduler in ("threads", "synchronous") else [])


def test_a_derived_array_solves_one_block_once_for_all_variables(solved):
    ds = es.threshold(MODEL, BILLION.isel(N=slice(495, 505)), endemic=False, compute=False)
    case = (2 * ds[["R0", "dfe_S"]]).sel(POINT).compute()
    assert (case["R0"], case["dfe_S"]) == pytest.approx((16, 2000))
    assert len(solved) == 1 and solved[0] < ds["R0"].size / 20


def test_any_selection_equals_that_of_a_whole_run(small_blocks, tmp_path):
    design = xr.merge(
        [
            es.grid(beta=np.linspace(0.1, 1, 17)),
            es.sample({"gamma": (0.1, 0.2), "N": (500, 900)}, n=9),
            es.scenarios({"own": {}, "few": {"S_0": 100}, "bad": {"S_0": -1}}),
        ]
    )
    options = {"keep": "I", "times": 5, "progress": False}
    eager, lazy = (es.simulate(MODEL, design, compute=c, **options) for c in (True, False))
    xr.testing.assert_identical(lazy.compute(), eager)
    assert lazy["cost"].data.npartitions > 1
    keys = [slice(None), slice(1, None), slice(None, None, -2), -1, 1, [2, 0, 2], np.array(0)]
    generator = np.random.default_rng(1)
    for _ in range(12):
        part, wanted = lazy, eager
        for dim in generator.permutation(list(eager.dims)).tolist():
            key = keys[generator.integers(len(keys))]
            part, wanted = part.isel({dim: key}), wanted.isel({dim: key})
        assert_same_bits(part.compute(), wanted)
    points = {dim: xr.DataArray([0, 2], dims="point") for dim in ("beta", "sample")}
    for query in (
        lambda ds: ds.isel(points),
        lambda ds: ds.isel(beta=slice(0)),
        lambda ds: ds.isel(beta=ds["beta"].values > 0.5).isel(beta=[3, 1]).isel(beta=0),
        lambda ds: ds.transpose("time", ...).isel(beta=2),
        lambda ds: ds.assign(twice=2 * ds["cost"]).isel(sample=1),
        lambda ds: pickle.loads(pickle.dumps(ds)).isel(sample=3),
    ):
        assert_same_bits(query(lazy).compute(), query(eager))
    lazy.isel(beta=slice(1, None)).to_zarr(tmp_path / "part", consolidated=False)
    saved = xr.open_zarr(tmp_path / "part", consolidated=False)
    xr.testing.assert_equal(saved, eager.isel(beta=slice(1, None)))
    lazy["cost"][0] = 7.0
    assert lazy["cost"].isel(beta=0, sample=0, scenario=0) == 7


def test_one_case_and_strata():
    eager, lazy = (es.simulate(AGES, times=3, keep="X[old]", compute=c) for c in (True, False))
    assert_same_bits(lazy.compute(), eager)
    assert_same_bits(lazy.sel(age="old", time=1).compute(), eager.sel(age="old", time=1))


def test_with_a_store_the_blocks_that_a_query_solves_are_kept(study, store, clean, solved):
    whole = es.open_store(study.parent / "clean.zarr")
    solved.clear()
    lazy = es.run(study, store, compute=False)
    for _ in range(2):
        assert_same_bits(lazy.isel(beta=-1, gamma=5).compute(), whole.isel(beta=-1, gamma=5))
    assert len(list(store.glob("status/c*"))) == 1
    es.run(study, store, progress=False)
    assert contents(store) == clean and sum(solved) == whole["status"].size


def test_a_lazy_study_file_reuses_too(study, clean, tmp_path, solved, command):
    earlier = f"reuse = ['{study.parent / 'clean.zarr'}']\ncompute = false"
    wider = write_study(tmp_path, earlier + STUDY + "N = [1000, 900]")
    solved.clear()
    lazy = es.run(wider)
    assert lazy.attrs["reused"] == lazy["cost"].size / 2
    assert np.isfinite(lazy["cost"].isel(beta=0, gamma=0)).all() and solved == [1]
    status, text = command("run", wider, "-o", tmp_path / "out")
    assert status == 2 and "compute = false" in text


@pytest.mark.parametrize("compute", [True, False])
def test_a_result_does_not_change_with_its_design(compute):
    design = es.sample({"beta": (0.4, 0.5)}, n=2)
    expected = es.simulate(MODEL, design.copy(deep=True), keep=[])
    result = es.simulate(MODEL, design, keep=[], compute=compute)
    design["beta"].values[:] *= 2
    xr.testing.assert_equal(result.isel(sample=[1]).compute(), expected.isel(sample=[1]))
