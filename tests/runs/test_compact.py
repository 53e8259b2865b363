"""Compact stores: float32 trajectories, compressed and checked, which plain xarray opens."""

import shutil
from pathlib import Path

import google_crc32c
import numpy as np
import pytest
import xarray as xr

import episweep as es
from runs.kit import MODEL, SIR, assert_same_bits, contents, reference, write_study

FORMAT_2 = Path(__file__).parents[1] / "data" / "format_2.zarr"
DESIGN = es.sample({"beta": (0.2, 0.8), "gamma": (0.1, 0.2)}, n=250)
OPTIONS = {"keep": ["S", "I"], "progress": False}


def trajectory_bytes(store):
    return sum(path.stat().st_size for path in store.glob("[SI]/c*"))


@pytest.mark.filterwarnings("error")
def test_only_trajectories_are_rounded_and_they_shrink(tmp_path, small_blocks):
    full = es.simulate(MODEL, DESIGN, store=tmp_path / "full", **OPTIONS)
    small = es.simulate(MODEL, DESIGN, store=tmp_path / "small", compact=True, **OPTIONS)
    rounded = full.assign({name: full[name].astype("float32") for name in "SI"})
    assert_same_bits(small, rounded)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "small"), rounded)
    xr.testing.assert_identical(small, es.simulate(MODEL, DESIGN, compact=True, **OPTIONS))
    assert trajectory_bytes(tmp_path / "full") > 2.7 * trajectory_bytes(tmp_path / "small")
    assert (full.attrs["episweep_format"], small.attrs["episweep_format"]) == (1, 2)

    options = {"compact": True, "reuse": tmp_path / "full", **OPTIONS}
    assert es.simulate(MODEL, DESIGN, store=tmp_path / "copy", **options).attrs["reused"] == 250
    same = [contents(tmp_path / name) | {"zarr.json": b""} for name in ("copy", "small")]
    assert same[0] == same[1]
    with pytest.warns(UserWarning, match="float32 has too few digits"):
        assert_same_bits(es.simulate(MODEL, DESIGN, reuse=tmp_path / "small", **OPTIONS), full)
    with pytest.raises(es.InputError, match="compact: was True, is now False"):
        es.simulate(MODEL, DESIGN, store=tmp_path / "small", **OPTIONS)


def test_damage_is_found_and_mended(tmp_path, store, command):
    text = 'model = "sir.toml"\ntask = "simulate"\nkeep = "I"\ngrid = { beta = [0.2, 0.4] }'
    assert command("run", write_study(tmp_path, text), "-o", store, "--compact")[0] == 0
    before, chunk = contents(store), store / "I" / "c.0.0"
    cut = chunk.read_bytes()[:40]
    chunk.write_bytes(cut + google_crc32c.value(cut).to_bytes(4, "little"))
    with pytest.raises(es.InputError, match="damaged"):
        es.open_store(store).load()
    chunk.write_bytes(bytes(each ^ (at == 60) for at, each in enumerate(before["I/c.0.0"])))
    for opened in (xr.open_zarr, es.open_store):
        with pytest.raises(ValueError, match="checksum"):
            opened(store).load()
    assert "I/c.0.0" in command("status", store, "--verify")[1]
    assert command("run", write_study(tmp_path, "compact = true\n" + text), "-o", store)[0] == 0
    assert contents(store) == before


def test_a_value_past_float32_is_refused_and_never_infinite():
    huge = es.parse_model(SIR.replace("N = 1000", "N = 1e40"))
    with pytest.raises(es.InputError, match=r"S reaches 1e\+40"):
        es.simulate(huge, compact=True)


def test_with_no_trajectories_the_format_stays_1(store):
    assert es.threshold(MODEL, store=store, compact=True).attrs["episweep_format"] == 1


def test_format_2_still_opens_and_verifies(store, command):
    shutil.copytree(FORMAT_2, store)
    assert "Every chunk is sound" in command("status", store, "--verify")[1]
    for ds in (es.open_store(store), xr.open_zarr(store)):
        case = ds.sel(beta=0.4, time=40)
        assert case["S"].dtype == np.float32
        np.testing.assert_allclose([case["S"], case["cost"]], reference(beta=0.4), rtol=1e-4)
