"""Results as other programs get them: netCDF, Parquet, CSV and the standard output."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep as es
from episweep.commands import main
from episweep.report import rows
from episweep.report.export import export
from episweep.store import hindrances
from runs.kit import MODEL, SIR

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWS = {"beta": (0.3, 0.6), "gamma": (0.1, 0.2)}
COUNTS = pd.DataFrame({"t": range(1, 9), "ill": [15, 22, 31, 47, 66, 95, 131, 178]})
ASKED = {"observe": {"ill": "prevalence(I)"}, "estimate": {"beta": (0.1, 1)}}
WORLDS = es.scenarios({"base": {}, "sévère": {"beta": 0.9}, "impossible": {"S_0": -1}})


def strategies():
    return es.optimize(MODEL, xr.merge([es.strategies(MODEL), es.sample(DRAWS, 40)]))


RESULTS = {
    "simulate": lambda: es.simulate(MODEL, WORLDS, keep="I", gradients="beta"),
    "store": lambda: es.optimize(MODEL, WORLDS, keep="u", store="out.zarr", compact=True),
    "lazy": lambda: es.threshold(MODEL, WORLDS, elasticities=True, compute=False),
    "across": lambda: es.optimize(MODEL, es.sample(DRAWS, 4), across="sample"),
    "fit": lambda: es.fit(MODEL, COUNTS, **ASKED),
    "posterior": lambda: es.posterior(MODEL, COUNTS, **ASKED, n=100),
    "prcc": lambda: es.prcc(es.simulate(MODEL, es.sample(DRAWS, 20)), "cost"),
    "sobol": lambda: es.sobol(es.simulate(MODEL, es.sample(DRAWS, 8, method="saltelli")), "cost"),
    "economics": lambda: es.cost_effectiveness(strategies(), effect="left", willingness=[1, 9]),
    "bifurcation": lambda: es.bifurcation("sveitr", "beta", np.linspace(0.05, 1, 5)),
    "critical": lambda: es.critical_value(MODEL, "beta", {"gamma": [0.1, 0.2]}),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_comes_back_from_netcdf(kind):
    result = RESULTS[kind]()
    for engine in (None, "scipy"):
        result.to_netcdf(f"{engine}.nc", engine=engine)
        back = (xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray)(
            f"{engine}.nc"
        )
        xr.testing.assert_equal(back, result)
        assert back.attrs == result.attrs


def test_the_suffix_chooses_the_format_and_all_hold_the_same(monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK_CELLS", 10)
    greek = es.parse_model(SIR.replace("gamma", "γ"))
    design = xr.merge([WORLDS, es.grid(γ=[0.1, 0.7])])
    ds = es.threshold(greek, design, store="out.zarr").compute()
    for name in ("out.csv", "out.parquet", "out.NC"):
        assert main(["export", "out.zarr", "-o", name]) == 0
    xr.testing.assert_equal(xr.load_dataset("out.NC", engine="netcdf4"), ds)
    table, text = (
        pd.read_parquet("out.parquet"),
        pd.read_csv("out.csv"),
    )
    assert list(table) == list(text) and Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    for each in (table, text):
        np.testing.assert_allclose(each["R0"], ds["R0"].values.ravel(), rtol=1e-15)
        assert each["status"].tolist() == ["ok"] * 4 + ["negative_start"] * 2
        assert each["dfe_stable"].isna().tolist() == [False] * 4 + [True] * 2
        assert each["scenario"][2] == "sévère"
    assert main(["export", "out.zarr", "-o", "out.xlsx"]) == 2 and not Path("out.xlsx").exists()


def test_a_slash_in_a_name_does_not_stop_an_export():
    export(es.threshold(MODEL, {"beta": [0.4, 0.5]}).rename(beta="w[HIV/TB]"), "out.nc")
    assert xr.load_dataset("out.nc")["R0"].dims == ("w[HIV-TB]",)


def test_a_file_that_is_open_elsewhere_is_named_and_left(monkeypatch):
    def refusing(*_):
        raise PermissionError(13, "Access denied")

    Path("out.csv").write_text("old")
    Path("taken.csv").mkdir()
    monkeypatch.setattr(hindrances, "_PAUSES", [0])
    monkeypatch.setattr(Path, "replace", refusing)
    for name, remedy in (("out.csv", "Close it"), ("taken.csv", "is a folder")):
        with pytest.raises(es.InputError, match=remedy):
            export(es.threshold(MODEL), name)
    assert Path("out.csv").read_text() == "old" and len([*Path().iterdir()]) == 2


def test_redirected_output_is_utf_8_whatever_the_code_page(monkeypatch):
    Path("m.toml").write_text(SIR.replace("gamma", "γ"), "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    assert main(["check", "m.toml"]) == 0
    assert "γ" in printed.getvalue().decode("utf-8")
