"""The solver's own error is no effect, and a small real effect still is one."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import episweep as es

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# The length of a stay in hospital moves the mesh, and has no bearing on infections.
MODEL = es.parse_model("""name = "lockdown"
horizon = 150
states = { S = 0.999, I = 0.001, H = 0 }
parameters = { beta = 0.3, cut = 0, begin = 40, stay = 10, price = 0 }
definitions = { new = "beta*(1 - where(t >= begin, cut, 0))*S*I" }
equations = { S = "-new", I = "new - 0.1*I", H = "0.005*I - H/stay" }
cost = { running = "price" }
outputs = { infections = "integral(new)" }""")
LOCKDOWN = {"cut": (0.2, 0.8), "begin": (30, 60)}


def run(design, **keywords):
    times = [0, 1, 5, 25, 40, 100]
    return es.simulate(MODEL, design, keep=["I", "H"], times=times, progress=False, **keywords)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("state", ["I", "H"])
def test_a_lockdown_has_no_indices_before_it_can_begin(state, rtol):
    ds = run(es.sample(LOCKDOWN, 64, "saltelli"), rtol=rtol)
    assert np.ptp(ds[state].sel(time=25).values) > 0
    for index in (es.sobol(ds, state)["total"], es.prcc(ds, state)["prcc"]):
        assert index.sel(time=[0, 1, 5, 25]).isnull().all() and index.sel(time=40).notnull().all()


def test_cases_in_which_it_has_not_yet_begun_are_tied():
    ds = run(es.sample(LOCKDOWN, 300)).sel(time=40)
    untouched = ds["I"].isel(sample=ds["begin"].values.argmax()).item()
    exact = ds["I"].where(ds["begin"] < 40, untouched)
    known = es.prcc(xr.Dataset({"I": exact}), "I")
    assert_allclose(es.prcc(ds, "I")["prcc"].sel(input=known["input"]), known["prcc"], atol=2e-3)


def test_an_output_that_only_the_mesh_moves_is_constant():
    ds = run(es.sample({"stay": (1, 10)}, 64, "saltelli"))
    assert np.ptp(ds["infections"].values) > 0
    for analysis in (es.prcc, es.sobol):
        with pytest.raises(es.InputError, match="constant over the sample, to within"):
            analysis(ds, "infections")


@pytest.mark.parametrize(("cut", "rtol"), [(3e-3, 1e-4), (1e-6, 1e-9)])
def test_a_small_effect_is_kept(cut, rtol):
    ds = run(es.sample({"cut": (0, cut), "stay": (1, 10)}, 128, "saltelli"), rtol=rtol)
    assert np.ptp(ds["infections"].values) < cut
    assert es.prcc(ds, "infections")["prcc"].sel(input="cut") < -0.999
    assert_allclose(
        es.sobol(ds, "infections")["total"].sel(input=["cut", "stay"]), [1, 0], atol=0.03
    )


@pytest.mark.parametrize(("price", "is_dominated"), [(100, True), (0, False)])
def test_a_programme_that_averts_nothing_has_no_ratio_and_no_value(price, is_dominated):
    options = es.scenarios({"none": {}, "discharge": {"stay": 2, "price": price}})
    ds = run(xr.merge([options, es.sample({"beta": (0.15, 0.5)}, 100)]))
    assert ds["infections"].diff("scenario").any()
    value = es.cost_effectiveness(ds, dim="scenario", willingness=1e20).sel(scenario="discharge")
    assert (value["dominated"] == is_dominated).all() and value["best"] == "none"
    assert not value[["averted", "evpi", "evppi"]].to_dataarray().any()
    assert value[["icer", "acer", "mean_icer"]].to_dataarray().isnull().all()


@pytest.mark.extended
def test_a_report_finds_no_influence_in_the_error_of_a_rough_run(tmp_path):
    ds = run(es.grid(stay=np.geomspace(0.5, 50, 9)), rtol=1e-2)
    rough = ds.assign(cost=1 + 1e-3 * np.sin(ds["stay"]), infections=ds["infections"] * 0 + 1)
    es.report(rough, tmp_path / "report.html")
    assert "of the variance" not in (tmp_path / "report.html").read_text("utf-8")
