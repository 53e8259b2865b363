"""Sweeps of shared policies: in stores, resumed, reused, lazy, exported and drawn."""

import csv

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import episweep as es
from decisions.kit import EIGHT, PLAIN, SIR, across
from episweep.commands import main
from episweep.order.check import check_order
from episweep.order.sweep import Sweep
from episweep.running.blocks import BlockRunner
from episweep.store import layout

SURFACE = xr.merge([EIGHT, es.grid(w=[0.3, 0.5, 1.0], u_max=[0.05, 0.8])])


@pytest.fixture(scope="module")
def surface():
    return across(PLAIN, SURFACE)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "_SHORTEST_SECONDS", 1e-9)


def test_each_point_is_the_policy_that_it_would_have_alone(surface):
    assert surface["u"].dims == ("w", "u_max", "time") and "I" not in surface
    assert surface["cost"].dims == ("w", "u_max", "sample")
    alone = across(PLAIN, EIGHT.assign(w=1.0, u_max=0.05))
    for name in ("objective", "cost", "u"):
        assert np.array_equal(surface[name].sel(w=1.0, u_max=0.05), alone[name])


def test_any_dimension_can_be_the_draws_and_an_input_can_vary_along_both():
    beta = xr.DataArray([[0.2, 0.3, 0.4], [0.5, 0.3, 0.6]], dims=("region", "guess"))
    for keywords in ({}, {"compute": False}):
        found = across(PLAIN, {"beta": beta}, across="region", **keywords)
        alone = across(PLAIN, {"beta": [0.4, 0.6]}, across="beta")
        assert np.array_equal(found["cost"].isel(guess=2), alone["cost"])


def test_a_store_resumes_to_the_same_numbers(tmp_path, surface, small_blocks, monkeypatch):
    store, solved, call = tmp_path / "out.zarr", [], BlockRunner.__call__
    across(PLAIN, SURFACE, store=store)
    for chunk in sorted((store / "status").glob("c.*"))[::2]:
        chunk.unlink()
    assert (es.open_store(store)["status"] == es.Status.PENDING).sum() == 3
    monkeypatch.setattr(BlockRunner, "__call__", lambda *args: solved.append(1) or call(*args))
    xr.testing.assert_equal(across(PLAIN, SURFACE, store=store).compute(), surface)
    assert len(solved) == 3
    xr.testing.assert_equal(xr.open_zarr(store).compute(), surface)
    with pytest.raises(es.InputError, match=r"risk: was None, is now 0\.5"):
        across(PLAIN, SURFACE, store=store, risk=0.5)


def test_policies_are_reused_only_for_the_same_draws(tmp_path, surface):
    store = tmp_path / "pilot.zarr"
    across(PLAIN, SURFACE.isel(w=[0, 2]), store=store)
    again = across(PLAIN, SURFACE, reuse=store)
    assert again.attrs["reused"] == 4
    xr.testing.assert_equal(again, surface)
    moved = SURFACE.assign(beta=SURFACE["beta"].where(SURFACE["sample"] < 7, 0.7))
    added = SURFACE.assign(I_0=("sample", [0.01] * 7 + [0.02]))
    for design in (moved, added, SURFACE.isel(sample=slice(7))):
        with pytest.warns(UserWarning, match="Nothing is reused"):
            assert across(PLAIN, design, reuse=store).attrs["reused"] == 0


WORLDS = {"base": {}, "mild": {"beta": 0.2}}


@pytest.mark.parametrize(
    ("old_inputs", "change", "new_inputs", "is_same"),
    [
        (WORLDS, ("beta = 0.3", "beta = 0.6"), WORLDS, False),
        (WORLDS, ("beta = 0.3", 'beta = "4*gamma"'), WORLDS, False),
        (WORLDS, ("beta = 0.3", "beta = 0.6"), WORLDS | {"base": {"beta": 0.3}}, True),
        # The formula agrees with the earlier value in the first draw alone.
        (WORLDS, ("w = 0.5", 'w = "0.5*beta/0.3"'), WORLDS, False),
    ],
)
@pytest.mark.parametrize("fixed", [{}, {"w": 0.5}])
@pytest.mark.filterwarnings("ignore:Nothing is reused")
def test_a_policy_is_reused_only_if_every_draw_is_the_same_problem(
    tmp_path, old_inputs, change, new_inputs, is_same, fixed
):
    old, new = es.scenarios(old_inputs).assign(fixed), es.scenarios(new_inputs)
    model, store = es.parse_model(SIR.replace(*change)), tmp_path / "old.zarr"
    across(PLAIN, old, across="scenario", store=store)
    again = across(model, new, across="scenario", reuse=store)
    assert again.attrs["reused"] == is_same
    xr.testing.assert_equal(again, across(model, new, across="scenario"))


def test_a_lazy_selection_of_draws_is_still_under_the_policy_of_all(surface):
    lazy, point = across(PLAIN, SURFACE, compute=False), {"w": 1, "u_max": 1, "sample": [2, 5]}
    assert np.array_equal(lazy["cost"].isel(point), surface["cost"].isel(point))
    assert across(PLAIN, EIGHT, compute=False)["objective"] == surface["objective"][1, 1]


def test_the_order_of_a_sweep_is_that_of_its_objective(surface):
    assert check_order(Sweep.of_dataset(surface, PLAIN)).breaks == 0
    swapped = surface.assign(
        objective=surface["objective"].copy(data=surface["objective"][:, ::-1])
    )
    assert check_order(Sweep.of_dataset(swapped, PLAIN)).breaks == 3


def test_a_study_file_and_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sir.toml").write_text(SIR)
    EIGHT.to_dataframe().to_csv("draws.csv", index=False)
    study = 'model = "sir.toml"\ntask = "optimize"\ncases = "draws.csv"\nacross = "case"\n'
    (tmp_path / "study.toml").write_text(f"risk = 0.75\n{study}[grid]\nw = [0.5, 1]\n")
    for line in (
        "run study.toml --dry-run",
        "run study.toml -o out.zarr",
        "status out.zarr --verify",
        "export out.zarr -o out.csv",
        "report out.zarr -o out.html",
    ):
        assert main(line.split()) == 0, capsys.readouterr().err
    found = es.open_store("out.zarr")
    assert_allclose(found["objective"][0], across(PLAIN, EIGHT, risk=0.75)["objective"])
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [float(row["cost"]) for row in rows] == found["cost"].values.ravel().tolist()
    assert {row["draw_status"] for row in rows} == {"ok"}
    assert "Not drawn" not in (tmp_path / "out.html").read_text()


def test_a_report_counts_policies_and_blames_the_draw_at_fault(tmp_path):
    start = xr.DataArray([[0.01] * 8, [0.01] * 7 + [-1]], dims=("start", "sample"))
    es.report(across(PLAIN, EIGHT.assign(I_0=start), gradients="w"), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<strong>2</strong>cases" in page and "sample = 7" in page and "Not drawn" not in page


def test_plots_show_one_policy_and_a_band_of_outcomes(surface):
    one = across(PLAIN, EIGHT)
    assert np.array_equal(es.plot.controls(one).axes[0].lines[0].get_ydata(), one["u"])
    median = es.plot.bands(one, "I").axes[0].lines[0].get_ydata()
    assert_allclose(median, one["I"].median("sample"))
    cells = es.plot.surface(surface).axes[0].collections[0].get_array()
    assert_allclose(cells, surface["objective"].T)


def test_a_models_own_objective_makes_way():
    model = es.parse_model(SIR + 'outputs = { objective = "final(S)" }')
    found = across(model, EIGHT, steps=50)
    assert found["objective"].dims == ()
    assert_allclose(found["objective_"], found["S"].isel(time=-1))
