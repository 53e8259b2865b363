"""What a store holds, what it refuses, and how damage is found and mended."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.running import resources
from episweep.store import files, provenance
from runs.kit import MODEL, SIR, contents, reference, stamps

FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1.zarr"


def test_a_store_is_plain_zarr_and_equals_the_result_in_memory(store, small_blocks):
    design = xr.merge(
        [
            es.grid(I_0=[0, 1, 2], beta=np.linspace(0.1, 1, 19)),
            es.sample({"gamma": (0.1, 0.2)}, n=7),
            es.scenarios({"β <b>": {"N": 500}, "own": {}}),
        ]
    )
    options = {"keep": "I", "times": 3, "progress": False}
    lazy = es.simulate(MODEL, design, store=store, workers=3, **options)
    assert len(stamps(store, "status")) > 4 and lazy["cost"].chunks
    eager = es.simulate(MODEL, design, workers=1, **options)
    xr.testing.assert_identical(lazy.compute(), eager)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(store)
        xr.testing.assert_equal(plain.compute(), eager)
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False), eager)
    assert set(lazy["cost"].idxmax("scenario").sel(I_0=1).values.flat) == {"own"}
    assert (plain["I"].sel(I_0=0) == 0).all()
    xr.testing.assert_allclose(*(ds["cost"].quantile(0.9, "sample") for ds in (plain, eager)))

    before = stamps(store)
    es.simulate(MODEL, design, store=store, **options)
    assert stamps(store) == before


def test_a_half_finished_store_shows_what_is_pending(study, store, command):
    assert command("run", study, "-o", store, "--part", "2/3")[0] == 0
    ds = xr.open_zarr(store)
    pending = (ds["status"] == 0).compute()
    assert 0 < pending.sum() < pending.size
    assert (ds["cost"].isnull() == pending).all()
    status, text = command("status", store)
    assert status == 0 and f"{int(pending.sum()):,} pending" in text


@pytest.mark.parametrize(
    ("model", "inputs", "keywords", "message"),
    [
        (SIR.replace("gamma = 0.1", "gamma = 0.2"), {}, {}, "gamma: was 0.1, is now 0.2"),
        (SIR, {"beta": [0.1, 0.3]}, {}, "beta: was 0.1, 0.2 along beta, is now 0.1, 0.3"),
        (SIR, {"N": 900}, {}, "input N: was not set"),
        (SIR, {}, {"rtol": 1e-5}, "rtol: was 0.0001"),
        (SIR, {}, {"keep": "I"}, "keep: was"),
    ],
)
def test_a_changed_study_is_refused_with_its_difference(store, model, inputs, keywords, message):
    es.simulate(MODEL, {"beta": [0.1, 0.2]}, store=store)
    before = contents(store)
    with pytest.raises(es.InputError, match=message):
        es.simulate(es.parse_model(model), {"beta": [0.1, 0.2], **inputs}, store=store, **keywords)
    es.simulate(es.parse_model(f"# A comment.\n{SIR}"), {"beta": [0.1, 0.2]}, store=store)
    assert contents(store) == before


def test_one_changed_draw_of_a_sample_is_a_changed_study(store):
    design = es.sample({"beta": (0.1, 0.2)}, n=50)
    es.simulate(MODEL, design, store=store)
    design["beta"][25] += 1e-12
    with pytest.raises(es.InputError, match="input beta"):
        es.simulate(MODEL, design, store=store)


def test_what_is_not_our_store_is_never_touched(tmp_path, command):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.txt").write_text("years of work")
    (tmp_path / "file").write_text("more")
    xr.Dataset({"status": ("x", [1])}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = contents(tmp_path)
    for name in ("papers", "file", "other.zarr"):
        with pytest.raises(es.InputError, match="not an episweep store"):
            es.simulate(MODEL, store=tmp_path / name)
        assert command("status", tmp_path / name, "--verify")[0] == 2
    with pytest.raises(es.InputError, match="Cannot write"):
        es.simulate(MODEL, store=tmp_path / "file" / "below.zarr")
    assert contents(tmp_path) == before


def test_a_run_too_big_for_the_disk_is_refused_at_once(study, store, monkeypatch, command):
    monkeypatch.setattr(files.Folder, "free_bytes", lambda self: 10**6)
    status, text = command("run", study, "-o", store)
    assert status == 2 and "1 MB free" in text and not store.exists()
    assert "would be refused" in command("run", study, "-o", store, "--dry-run")[1]


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "empty": lambda path: path.write_bytes(b""),
    "missing": Path.unlink,
    "flipped": lambda path: path.write_bytes(
        bytes(byte ^ (at == 50) for at, byte in enumerate(path.read_bytes()))
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["cost/c.1.0", "status/c.1.0", "beta/c.0", "cost/zarr.json"])
def test_verify_finds_damage_and_the_next_run_mends_it(study, clean, store, command, damage, name):
    shutil.copytree(study.parent / "clean.zarr", store)
    assert "Every chunk is sound" in command("status", store, "--verify")[1]
    others = {key: each for key, each in stamps(store, "cost").items() if key.name != "c.1.0"}
    DAMAGE[damage](store / name)
    status, text = command("status", store, "--verify")
    assert status == 0
    assert name in text or (name, damage) == ("status/c.1.0", "missing")
    assert ("pending" in text) == name.endswith("c.1.0")
    assert command("run", study, "-o", store)[0] == 0
    assert contents(store) == clean
    assert others.items() <= stamps(store, "cost").items()


def test_a_flipped_bit_never_reads_as_a_number(study, clean, store):
    shutil.copytree(study.parent / "clean.zarr", store)
    DAMAGE["flipped"](store / "cost/c.0.0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store)["cost"].load()


@pytest.mark.parametrize("change", ["codec", "path", "format"])
def test_a_store_that_we_would_not_have_written_is_not_opened(store, change):
    es.simulate(MODEL, store=store)
    root = json.loads((store / "zarr.json").read_text())
    arrays = root["consolidated_metadata"]["metadata"]
    if change == "codec":
        arrays["cost"]["codecs"].append({"name": "numcodecs.pickle", "configuration": {}})
    elif change == "path":
        arrays["../cost"] = arrays["cost"]
    else:
        root["attributes"]["episweep_format"] = 3
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(es.InputError, match="newer" if change == "format" else "edited"):
        es.open_store(store)


def test_format_1_still_opens_and_verifies(store, command):
    shutil.copytree(FORMAT_1, store)
    assert "Every chunk is sound" in command("status", store, "--verify")[1]
    ds = es.open_store(store)
    assert ds["status"].values.tolist() == [[1, 8], [1, 8]]
    case = ds.sel(beta=0.4, scenario="own")
    np.testing.assert_allclose([case["left"], case["cost"]], reference(beta=0.4), rtol=1e-4)
    assert provenance.model_of(ds).states == ("S", "I")
    assert provenance.settings_of(ds).times == (0, 20, 40)
    assert "[scenarios.own]" in provenance.study_text_of(ds)


def test_limits_of_slurm_and_cgroups_are_respected(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text("1000\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    assert resources.allowed_memory() == 0
    (tmp_path / "membership").unlink()
    assert resources.allowed_memory() > 0
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (resources.allowed_memory(), resources.allowed_cpus()) == (0, 1)
